//! Tells the sites that can be called, all at once, and finds which others the browser can visit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use url::Url;

use super::visits::{SessionThere, Visit, take_visits};
use crate::config::{BackChannel, LogoutChannel, Partner};
use crate::identity::Subject;
use crate::net::{Endpoint, Request, full};
use crate::offload::as_logout;
use crate::protocol::saml2::{self, Logout};
use crate::protocol::{Channel, cas};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::sealed::{get_sealed, put_sealed, take_sealed};
use crate::sso::transport::back_channel::{PartnerCall, call_partner};
use crate::sso::transport::soap::request_logout;
use crate::sso::transport::verify::verify_destinations;
use crate::store::LookupKey;
use crate::web::state::FLOW_LIFETIME;

const PURPOSE: &str = "sites left";
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// A person waits no longer. The call goes on without them.
const PATIENCE: Duration = Duration::from_secs(2);
const FAMILIES_AT_ONCE: usize = 16;
/// It outlasts the slowest call.
const LOCK_LEASE: SignedDuration = SignedDuration::from_secs(12);

#[derive(Default, Serialize, Deserialize)]
pub struct SitesLeft {
    /// Those that only the browser can tell.
    pub waiting: Vec<Visit>,
    /// The names of those that may still have a session.
    pub missed: BTreeSet<String>,
    /// The families under which a copy is still kept.
    #[serde(default)]
    kept_for: Vec<LookupKey>,
}

impl SitesLeft {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.missed.is_empty()
    }

    pub fn log_waiting(&self) {
        for visit in &self.waiting {
            log_miss(&visit.partner, "it takes a logout only through the browser");
        }
    }

    pub fn add(&mut self, other: Self) {
        self.waiting.extend(other.waiting);
        self.missed.extend(other.missed);
        self.kept_for.extend(other.kept_for);
    }

    /// Once the browser has shown that it is on its way to them.
    pub async fn drop_kept_copies(&mut self, services: &Services) -> Result<(), Refusal> {
        for family in std::mem::take(&mut self.kept_for) {
            take_sites_left(services, family).await?;
        }
        Ok(())
    }
}

enum Reach {
    Told,
    /// By its protocol or its settings, which is no news for the log.
    Never,
    ByBrowser,
}

/// For a family whose browser is here. What remains is kept.
pub async fn tell_sites(services: &Services, family: LookupKey) -> Result<(), Refusal> {
    tell_and_keep(services, family, PATIENCE).await.map(drop)
}

/// It goes on if the browser leaves, and a second caller waits for it, as after a double click.
async fn tell_and_keep(
    services: &Services,
    family: LookupKey,
    patience: Duration,
) -> Result<SitesLeft, Refusal> {
    let work = {
        let services = services.clone();
        async move {
            let left = tell_all(&services, take_visits(&services, family).await?, patience).await;
            keep_sites_left(&services, family, &left).await.map(|()| left)
        }
    };
    let name = [PURPOSE, &family.to_text()];
    let outcome = services.store.with_lock(&name, LOCK_LEASE, LOCK_LEASE, work).await?;
    outcome.ok_or_else(|| Code::Unavailable.because("this logout is still being passed on"))?
}

/// For the family's browser, whenever it comes to log out or in.
pub async fn keep_sites_left(
    services: &Services,
    family: LookupKey,
    left: &SitesLeft,
) -> Result<(), Refusal> {
    if left.is_empty() {
        return Ok(());
    }
    put_sealed(services, PURPOSE, &family.to_text(), left, Timestamp::now() + FLOW_LIFETIME).await
}

/// The copy stays, since the answer to this request may never reach the browser.
pub async fn read_sites_left(
    services: &Services,
    family: LookupKey,
) -> Result<Option<SitesLeft>, Refusal> {
    let left = get_sealed(services, PURPOSE, &family.to_text()).await?;
    Ok(left.map(|left| SitesLeft { kept_for: vec![family], ..left }))
}

pub async fn take_sites_left(
    services: &Services,
    family: LookupKey,
) -> Result<Option<SitesLeft>, Refusal> {
    take_sealed(services, PURPOSE, &family.to_text()).await
}

/// For families that have ended with no browser at hand.
pub fn tell_sites_later(services: &Services, families: Vec<LookupKey>) {
    if services.config.partners.destinations().next().is_none() {
        return;
    }
    let services = services.clone();
    tokio::spawn(async move {
        let tell = async |family| match tell_and_keep(&services, family, CALL_TIMEOUT).await {
            Ok(left) => left.log_waiting(),
            Err(Refusal { cause, .. }) => tracing::warn!(cause, "a logout was not passed on"),
        };
        stream::iter(families).for_each_concurrent(FAMILIES_AT_ONCE, &tell).await;
    });
}

pub(super) fn log_miss(partner: &str, cause: &str) {
    tracing::warn!(partner, cause, "a logout was not passed on");
}

async fn tell_all(services: &Services, visits: Vec<Visit>, patience: Duration) -> SitesLeft {
    let calls = visits.iter().map(|visit| {
        let services = services.clone();
        let visit = visit.clone();
        let call = tokio::spawn(as_logout(async move {
            tell(&services, &visit)
                .await
                .inspect_err(|refusal| log_miss(&visit.partner, &refusal.cause))
        }));
        tokio::time::timeout(patience, call)
    });
    let outcomes = join_all(calls.collect::<Vec<_>>()).await;
    let mut left = SitesLeft::default();
    for (visit, outcome) in visits.into_iter().zip(outcomes) {
        match outcome {
            Ok(Ok(Ok(Reach::Told))) => {}
            Ok(Ok(Ok(Reach::ByBrowser))) => left.waiting.push(visit),
            _ => {
                left.missed.insert(visit.partner);
            }
        }
    }
    left
}

async fn tell(services: &Services, visit: &Visit) -> Result<Reach, Refusal> {
    let partner = services.config.partners.require(&visit.partner)?;
    let no_way = || Code::UnknownPartner.because("the site has no logout that we can use");
    let remote = partner.remote();
    match (&visit.session, partner.as_destination()?.logout) {
        (SessionThere::Saml1, _)
        | (_, LogoutChannel::None)
        | (SessionThere::Cas { .. }, LogoutChannel::Browser) => Ok(Reach::Never),
        (SessionThere::Wsfed { .. }, _) | (SessionThere::Saml2 { .. }, LogoutChannel::Browser) => {
            Ok(Reach::ByBrowser)
        }
        (SessionThere::Cas { service, ticket }, LogoutChannel::Auto) => {
            tell_cas_client(services, partner, service, ticket).await.map(|()| Reach::Told)
        }
        (SessionThere::Saml2 { subject, index }, LogoutChannel::Auto) => {
            let provider = remote.required_service_provider()?;
            if let Some(url) = &provider.soap_logout {
                match tell_by_soap(services, partner, url, subject.clone(), index.clone()).await {
                    Ok(()) => return Ok(Reach::Told),
                    Err(refusal) if provider.logout.is_none() => return Err(refusal),
                    Err(Refusal { cause, .. }) => {
                        tracing::info!(partner = partner.name, cause, "a logout by SOAP failed")
                    }
                }
            }
            check_answers(services, partner, &provider.logout.as_ref().ok_or_else(no_way)?.url)
                .await?;
            Ok(Reach::ByBrowser)
        }
    }
}

/// CAS protocol 3.0, section 2.3.3. Clients answer with anything, most often a redirect.
async fn tell_cas_client(
    services: &Services,
    partner: &Partner,
    service: &str,
    ticket: &str,
) -> Result<(), Refusal> {
    let (.., url) = crate::web::return_url::cas_service(&services.config, service)?;
    let message = cas::logout_request(ticket, Timestamp::now());
    let form = form_urlencoded::Serializer::new(String::new())
        .append_pair("logoutRequest", &message)
        .finish();
    let mut request = Request::new(full(form));
    *request.method_mut() = Method::POST;
    request
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
    let status = call(services, partner, &url, request).await?;
    if status.is_client_error() || status.is_server_error() {
        return Err(Code::PartnerFault.because(format!("it answered HTTP {status}")));
    }
    Ok(())
}

async fn tell_by_soap(
    services: &Services,
    partner: &Arc<Partner>,
    url: &Url,
    subject: Subject,
    index: String,
) -> Result<(), Refusal> {
    let channel = BackChannel {
        endpoint: endpoint_at(services, partner, url)?,
        timeout: CALL_TIMEOUT,
        channel: Channel::Untrusted,
        basic: None,
    };
    let (id, answer) = request_logout(services, partner, &channel, subject, Some(index)).await?;
    let response = verify_destinations(services, partner, answer, |site, message, checks| {
        // It is the answer to our own call, and at worst hides that a logout failed.
        checks.expected.require_signature = false;
        saml2::read_logout(message, false, &site.idp_slo_url, checks)
    });
    match response.await? {
        Logout::Response { in_response_to, is_done: true } if in_response_to == id => Ok(()),
        _ => Err(Code::PartnerRefused.because("its LogoutResponse does not report success")),
    }
}

/// A browser that is sent to a site which is down never comes back to finish the logout.
async fn check_answers(services: &Services, partner: &Partner, url: &Url) -> Result<(), Refusal> {
    let mut request = Request::default();
    *request.method_mut() = Method::HEAD;
    let root = url.join("/").map_err(|error| Code::Internal.because(error))?;
    match call(services, partner, &root, request).await?.as_u16() {
        status @ 502..=504 => {
            Err(Code::PartnerUnreachable.because(format!("{root} answers HTTP {status}")))
        }
        _ => Ok(()),
    }
}

async fn call(
    services: &Services,
    partner: &Partner,
    url: &Url,
    request: Request,
) -> Result<http::StatusCode, Refusal> {
    let endpoint = endpoint_at(services, partner, url)?;
    let call = PartnerCall {
        endpoint: &endpoint,
        timeout: CALL_TIMEOUT,
        timeout_key: "the limit for a logout",
    };
    Ok(call_partner(services, partner, call, request).await?.status())
}

fn endpoint_at(services: &Services, partner: &Partner, url: &Url) -> Result<Endpoint, Refusal> {
    let endpoint = Endpoint::new(url.clone(), &partner.as_destination()?.logout_tls);
    let endpoint = endpoint.map_err(|error| Code::PartnerUnreachable.because(error))?;
    Ok(endpoint.through(services.config.server.outbound_proxy.as_ref()))
}
