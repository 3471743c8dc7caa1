//! Takes the browser to the sites that are left, then to the provider, and then to the end.
//!
//! SAML 2.0 sites are visited in turn, since a frame would come without their cookies. A browser
//! that is stranded at one goes on from there at its next visit to the logout page.

use std::sync::Arc;

use http::{HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};
use url::Url;

use super::back_channel::{SitesLeft, log_miss};
use super::visits::{SessionThere, Visit};
use crate::config::{DestinationProtocol, Partner};
use crate::net::{Response, full, read_body};
use crate::offload::as_logout;
use crate::protocol::saml2::Status;
use crate::protocol::{new_id, wsfed};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::sealed::{put_sealed, take_sealed};

use crate::sso::transport::browser::{Outgoing, send_by_browser};
use crate::web::Answer;
use crate::web::context::RequestContext;
use crate::web::pages::{Link, SitesMissed, redirect};
use crate::web::paths::LOGOUT_PATH;
use crate::web::state::FLOW_LIFETIME;

const PURPOSE: &str = "logout under way";
const COOKIE: &str = ".logout";
/// Carries the logout from an app's own host to the main one.
pub const STEP: &str = "step";

#[derive(Serialize, Deserialize)]
pub struct LogoutUnderWay {
    left: SitesLeft,
    /// The site at which the browser is.
    asked: Option<String>,
    /// Made while the session was still at hand.
    to_provider: Option<SavedResponse>,
    ending: Ending,
}

#[derive(Serialize, Deserialize)]
pub enum Ending {
    /// `text` says how it went at the provider.
    Page {
        text: String,
        target: Option<String>,
    },
    Answer(LogoutAnswer),
    /// Someone has logged in, and goes on from there.
    Login(SavedResponse),
}

/// The LogoutResponse that a partner is waiting for.
#[derive(Serialize, Deserialize)]
pub struct LogoutAnswer {
    pub partner: String,
    pub is_source: bool,
    pub request_id: String,
    pub relay_state: Option<String>,
    pub is_done_here: bool,
    /// Whether the session's own provider is known not to have ended its own.
    pub is_provider_missed: bool,
}

#[derive(Serialize, Deserialize)]
pub struct SavedResponse {
    status: u16,
    headers: Vec<(String, String)>,
    body: String,
}

impl LogoutUnderWay {
    /// `to_provider` must lead back to the logout page.
    pub async fn begin(
        services: &Services,
        left: SitesLeft,
        to_provider: Option<Response>,
        ending: Ending,
        context: &RequestContext<'_>,
    ) -> Answer {
        let to_provider = match to_provider {
            Some(response) => Some(SavedResponse::of(response).await?),
            None => None,
        };
        let logout = Self { left, asked: None, to_provider, ending };
        if context.host.shares_session {
            return logout.go_on(services, context).await;
        }
        let mut main = services.config.hosts.main.url_of(LOGOUT_PATH);
        let step = logout.save(services, context).await?;
        main.query_pairs_mut().append_pair(STEP, &step);
        redirect(&main)
    }

    /// The one that `step` names, or else this browser's.
    pub async fn take(
        services: &Services,
        step: Option<&str>,
        context: &RequestContext<'_>,
    ) -> Result<Option<Self>, Refusal> {
        let Some(id) = step.or(context.cookie(COOKIE)) else { return Ok(None) };
        let Some(mut logout) = take_sealed::<Self>(services, PURPOSE, id).await? else {
            return Ok(None);
        };
        logout.left.drop_kept_copies(services).await?;
        Ok(Some(logout))
    }

    pub fn confirm(&mut self, partner: &str) {
        self.asked.take_if(|asked| asked == partner);
    }

    pub async fn go_on(mut self, services: &Services, context: &RequestContext<'_>) -> Answer {
        if let Some(partner) = self.asked.take() {
            log_miss(&partner, "it did not confirm the logout");
            self.left.missed.insert(partner);
        }
        // These first, since they cannot strand the browser.
        let cleanups = self.take_cleanups();
        if !cleanups.is_empty() {
            let step = self.save(services, context).await?;
            return services.pages.clean_up(&cleanups, LOGOUT_PATH, vec![(STEP, step)]);
        }
        while let Some(Visit { partner: name, session }) = self.left.waiting.pop() {
            let partner = services.config.partners.named(&name);
            let service = partner
                .and_then(|partner| partner.remote().service_provider.as_ref()?.logout.clone());
            let (Some(partner), Some(service), SessionThere::Saml2 { subject, index }) =
                (partner, service, session)
            else {
                self.left.missed.insert(name);
                continue;
            };
            self.asked = Some(name);
            let id = self.save(services, context).await?;
            let outgoing = Outgoing { relay_state: None, id, service, is_request: true };
            let sending = send_by_browser(services, partner, outgoing, move |_, draft| {
                draft.logout_request(&subject, Some(&index))
            });
            return as_logout(sending).await;
        }
        if let Some(saved) = self.to_provider.take() {
            self.save(services, context).await?;
            return saved.restore();
        }
        context.remove_cookie(COOKIE);
        self.finish(services).await
    }

    /// WS-Federation has no way to confirm them.
    fn take_cleanups(&mut self) -> Vec<Url> {
        let mut urls = Vec::new();
        self.left.waiting.retain(|visit| {
            let SessionThere::Wsfed { reply_url } = &visit.session else { return true };
            urls.extend(Url::parse(reply_url).map(|url| wsfed::clean_up_url(&url)));
            self.left.missed.insert(visit.partner.clone());
            false
        });
        urls
    }

    async fn save(
        &self,
        services: &Services,
        context: &RequestContext<'_>,
    ) -> Result<String, Refusal> {
        let id = new_id();
        put_sealed(services, PURPOSE, &id, self, context.now + FLOW_LIFETIME).await?;
        context.set_cookie(COOKIE, &id, Some(FLOW_LIFETIME));
        Ok(id)
    }

    async fn finish(self, services: &Services) -> Answer {
        let missed = &self.left.missed;
        let (text, target) = match self.ending {
            Ending::Page { text, target } => (text, target),
            Ending::Login(saved) => return saved.restore(),
            Ending::Answer(answer) => match answer.send(services, missed.is_empty()).await {
                Some(sent) => return sent,
                None => ("You are logged out here.".to_owned(), None),
            },
        };
        // Logouts from CAS and SAML 1.x sites have always gone on to their target.
        let stops_here = |name: &String| {
            let destination = services
                .config
                .partners
                .named(name)
                .and_then(|partner| partner.destination.as_ref());
            destination
                .is_some_and(|destination| destination.protocol != DestinationProtocol::Saml1)
        };
        let link = match target.and_then(|target| Url::parse(&target).ok()) {
            Some(target) if !missed.iter().any(stops_here) => return redirect(&target),
            Some(target) => Link { text: "Continue".to_owned(), url: target.into() },
            None => Link::log_in_again(&services.config),
        };
        let label = |name: &String| {
            services.config.partners.named(name).map_or(name, |partner| &partner.label).clone()
        };
        services.pages.show(
            "You are logged out",
            &SitesMissed { text: &text, sites: missed.iter().map(label).collect(), link },
        )
    }
}

impl LogoutAnswer {
    /// `None` if the partner has nowhere to take it.
    async fn send(self, services: &Services, is_complete: bool) -> Option<Answer> {
        let partner: &Arc<Partner> = services.config.partners.named(&self.partner)?;
        let remote = partner.remote();
        let service =
            if self.is_source { &remote.logout } else { &remote.service_provider.as_ref()?.logout };
        let status = match (self.is_done_here, is_complete && !self.is_provider_missed) {
            (false, _) => Status::Responder,
            (true, false) => Status::PartialLogout,
            (true, true) => Status::Success,
        };
        let outgoing = Outgoing {
            id: new_id(),
            service: service.clone()?,
            is_request: false,
            relay_state: self.relay_state,
        };
        Some(
            send_by_browser(services, partner, outgoing, move |_, draft| {
                draft.logout_response(&self.request_id, status)
            })
            .await,
        )
    }
}

impl SavedResponse {
    pub async fn of(response: Response) -> Result<Self, Refusal> {
        let (head, body) = response.into_parts();
        let body = read_body(body, 1 << 20).await.map_err(|error| Code::Internal.because(error))?;
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let headers =
            head.headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes())));
        Ok(Self { status: head.status.as_u16(), headers: headers.collect(), body: text(&body) })
    }

    fn restore(self) -> Answer {
        let mut response = Response::new(full(self.body));
        *response.status_mut() =
            StatusCode::from_u16(self.status).map_err(|error| Code::Internal.because(error))?;
        let header = |(name, value): (String, String)| {
            HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok())
        };
        response.headers_mut().extend(self.headers.into_iter().filter_map(header));
        Ok(response)
    }
}
