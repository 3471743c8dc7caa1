//! The endpoints for browsers and partners, and their pages. Knows nothing of proxying.

mod account;
mod admit;
mod artifact_consumer;
mod assertion_guard;
mod back_channel;
mod cookies;
mod entry;
mod form;
mod pages;
mod password;
mod post_to_target;
mod receiver;
mod target;
mod transfer;
mod visit;

use std::sync::Arc;

use http::Method;

pub use assertion_guard::{guard_assertion, is_guarded};
pub use pages::Pages;
pub use visit::Visit;

use crate::config::{Config, Partner};
use crate::net::{Request, Response};
use crate::offload::offload;
use crate::refusal::{Code, Refusal};
use crate::store::Store;
use form::Form;

const LOGIN_PATH: &str = "/_sso/login";
const LOGOUT_PATH: &str = "/_sso/logout";
const WHOAMI_PATH: &str = "/_sso/whoami";

type Answer = Result<Response, Refusal>;

pub struct Sso {
    pub config: Arc<Config>,
    pub store: Arc<Store>,
    pub pages: Pages,
}

impl Sso {
    pub fn new(config: Arc<Config>, store: Arc<Store>) -> Self {
        Self { pages: Pages::new(), config, store }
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
            (LOGIN_PATH, false) => self.login_page(&Form::of_query(&uri), visit),
            (LOGIN_PATH, true) => self.check_password(request, visit).await,
            (LOGOUT_PATH, _) => self.log_out(request, visit).await,
            (WHOAMI_PATH, false) => self.whoami(&request, visit),
            (path, _) if path == site.artifact_url.path() => {
                let form = Form::read(request, form::SMALL).await?;
                if form.has(&site.artifact_parameter) {
                    self.consume_artifacts(&form, visit).await
                } else {
                    self.transfer(&form, visit).await
                }
            }
            (path, true) if path == site.soap_url.path() => {
                Ok(self.receive_soap(request, visit).await)
            }
            (path, _) if path == WHOAMI_PATH || path == site.soap_url.path() => {
                Err(Code::WrongMethod.because(format!("{} is not taken here", request.method())))
            }
            _ => Err(Code::NotFound.because("the gateway has no such endpoint")),
        }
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
