//! The endpoints for browsers and partners, and their pages. Knows nothing of proxying.

mod admit;
mod artifact_consumer;
mod assertion_guard;
mod back_channel;
mod callers;
mod cas_login;
mod cas_server;
mod challenge;
mod cookies;
mod ending;
mod entry;
mod hand_off;
mod held_form;
mod instances;
mod issued;
mod logged_out;
mod logout;
mod loops;
mod own_metadata;
mod password;
mod pending;
mod post_consumer;
mod post_to_target;
mod queries;
mod receiver;
mod refresh;
mod rehearsal;
mod repost;
mod saml2_login;
mod single_logout;
mod transfer;
mod whoami;
mod wsfed_login;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use http::Method;

use crate::config::{Config, Destination, INSTANCE_PATH, Partner, Source};
use crate::crypto::seal::Seal;
use crate::net::{Request, Resolver};
use crate::offload::offload;
use crate::protocol::Protocol;
use crate::protocol::saml1::Confirmation;
use crate::refusal::{Code, Refusal};
use crate::store::Store;
use crate::web::Answer;
use crate::web::context::Visit;
use crate::web::form::Form;
use crate::web::pages::{self, Pages};
use crate::web::paths::{CAS_LOGIN_PATH, HAND_OFF_PATH, LOGIN_PATH, LOGOUT_PATH, WHOAMI_PATH};

pub use assertion_guard::{guard_assertion, is_guarded};
pub use challenge::login_needed;
pub use held_form::not_held;
pub use logout::log_logout;
pub use rehearsal::{Arrival, Rehearsal, rehearse};

/// The longest entity ID (SAML 2.0 Core, section 8.3.6).
const MAX_ISSUER_CHARACTERS: usize = 1024;

pub struct Sso {
    pub config: Arc<Config>,
    pub store: Store,
    pub pages: Arc<Pages>,
    resolver: Resolver,
    refreshes: refresh::Refreshes,
    calls: back_channel::Calls,
    /// Tells this configuration from earlier ones.
    generation: u64,
    keeps_assertions: bool,
    seal: Seal,
    jwt_keys: serde_json::Value,
}

impl Sso {
    pub fn new(config: Arc<Config>, store: Store, seal: Seal, jwt_keys: serde_json::Value) -> Self {
        static NEXT_GENERATION: AtomicU64 = AtomicU64::new(1);
        Self {
            pages: Arc::new(Pages::new(&config.branding)),
            seal,
            jwt_keys,
            resolver: Resolver::default(),
            calls: back_channel::Calls::new(&config),
            generation: NEXT_GENERATION.fetch_add(1, Ordering::Relaxed),
            keeps_assertions: config.passes_assertions_on(),
            refreshes: refresh::Refreshes::new(&config),
            config,
            store,
        }
    }

    pub async fn serve(&self, request: Request, visit: &Visit<'_>) -> Answer {
        let site = &self.config.site;
        let uri = request.uri().clone();
        let is_post = match *request.method() {
            Method::GET => false,
            Method::POST => true,
            // HEAD too, or a link checker would use up an artifact.
            ref other => {
                return Err(Code::WrongMethod.because(format!("{other} is not taken here")));
            }
        };
        match (uri.path(), is_post) {
            (path, true) if path == site.soap_url.path() => {
                Ok(self.receive_soap(request, visit).await)
            }
            (INSTANCE_PATH, true) => self.run_errand(request, visit).await,
            _ if visit.connection.is_back_channel => {
                Err(Code::NotFound.because("soap_listen serves only the back channel"))
            }
            (LOGIN_PATH, false) => self.login_page(&Form::of_query(&uri)?, visit).await,
            (HAND_OFF_PATH, false) => self.hand_off(&Form::of_query(&uri)?, visit).await,
            ("/_sso/jwks", false) => Ok(pages::json(&self.jwt_keys)),
            (LOGOUT_PATH | cas_server::LOGOUT_PATH, _) => self.log_out(request, visit).await,
            (WHOAMI_PATH, false) => self.whoami(&request, visit),
            // Sessions open only where the main host can see them.
            _ if !visit.host.shares_session => {
                let mut main = self.config.hosts.main.url_of(uri.path());
                main.set_query(uri.query());
                pages::redirect(&main)
            }
            (own_metadata::METADATA_PATH, false) => Ok(self.own_metadata()),
            (path, _) if path == site.acs_url.path() => self.consume_saml2(request, visit).await,
            (path, _) if path == site.slo_url.path() => self.single_logout(request, visit).await,
            (path, _) if path == site.wsfed_url.path() => self.consume_wsfed(request, visit).await,
            (cas_login::CAS_PATH, _) => self.consume_cas(request, visit).await,
            (CAS_LOGIN_PATH, false) => self.cas_login(&Form::of_query(&uri)?, visit).await,
            (cas_server::VALIDATE_PATH, true) => Ok(self.cas_validate(request, visit).await),
            (LOGIN_PATH, true) => self.check_password(request, visit).await,
            (path, _) if path == site.artifact_url.path() => {
                self.at_artifact_url(request, visit).await
            }
            (path, true) if path == site.post_url.path() => self.consume_post(request, visit).await,
            (path, false) if path == site.post_url.path() => {
                self.transfer(&Form::of_query(&uri)?, Confirmation::Bearer, visit).await
            }
            (path, _) if path == WHOAMI_PATH || path == site.soap_url.path() => {
                Err(Code::WrongMethod.because(format!("{} is not taken here", request.method())))
            }
            _ => Err(Code::NotFound.because("the gateway has no such endpoint")),
        }
    }

    fn partner(&self, name: &str) -> Result<&Partner, Refusal> {
        self.config
            .partners
            .named(name)
            .ok_or_else(|| Code::UnknownPartner.because(format!("there is no partner {name:?}")))
    }

    /// The source that has this issuer and speaks this protocol. No other protocol will do, or a
    /// partner's weakest would be the one that counts.
    fn issuing(&self, protocol: Protocol, issuer: &str) -> Result<&Partner, Refusal> {
        let mut candidates =
            self.config.partners.with_issuer(issuer).filter(|partner| partner.speaks(protocol));
        let partner = candidates
            .clone()
            .find(|partner| !partner.remote().verifier.keys.is_empty())
            .or(candidates.next());
        partner.ok_or_else(|| {
            let issuer: String = issuer.chars().take(MAX_ISSUER_CHARACTERS).collect();
            Code::UnknownPartner
                .because(format!("no source has protocol = \"{protocol}\" and issuer = {issuer:?}"))
        })
    }

    /// Runs a job that signs, verifies or maps for `partner`, off the forwarding threads.
    async fn compute<T: Send + 'static>(
        &self,
        partner: &Partner,
        job: impl FnOnce(&Config, &Partner) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (config, name) = (Arc::clone(&self.config), partner.name.clone());
        offload(move || {
            job(
                &config,
                config
                    .partners
                    .named(&name)
                    .ok_or_else(|| Code::Internal.because("no such partner"))?,
            )
        })
        .await
    }
}

fn source_of(partner: &Partner) -> Result<&Source, Refusal> {
    partner.source.as_ref().ok_or_else(|| {
        Code::UnknownPartner.because(format!("`{}` has no [partner.source]", partner.name))
    })
}

fn destination_of(partner: &Partner) -> Result<&Destination, Refusal> {
    partner.destination.as_ref().ok_or_else(|| {
        Code::UnknownPartner.because(format!("`{}` has no [partner.destination]", partner.name))
    })
}
