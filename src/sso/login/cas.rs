//! `/_sso/cas`: tickets from a CAS server, and its back-channel logout.

use http::StatusCode;
use url::Url;

use super::finish::complete;
use super::pending::{find_pending, resume_at_home};
use super::saml1::request::saml1_request;
use crate::config::{Config, Partner};
use crate::crypto::digest::fingerprint;
use crate::net::Request;
use crate::protocol::saml2::Logout;
use crate::protocol::{Protocol, saml1};
use crate::refusal::Code;
use crate::sso::Services;
use crate::sso::session::end::{Ending, end_everywhere};
use crate::sso::transport::soap::converse;
use crate::store::Handle;
use crate::web::context::Visit;
use crate::web::form::{self, Form};
use crate::web::pages::respond;
use crate::web::repost::{needs_repost, repost};
use crate::web::{Answer, fetch};

pub const CAS_PATH: &str = "/_sso/cas";
const MAX_TICKET_BYTES: usize = 512;

/// The ticket is all that a logout names, and only the server, the browser and we have seen it.
pub fn handle_of(ticket: &str) -> Handle {
    Handle::new(&["cas ticket", ticket])
}

/// A ticket is good for one service URL, so the flow's ID in it binds the ticket to the browser.
pub fn cas_service(services: &Services, flow: &str) -> Url {
    let mut url = services.config.hosts.main.url_of(CAS_PATH);
    url.query_pairs_mut().append_pair("flow", flow);
    url
}

pub async fn consume_cas(services: &Services, request: Request, visit: &Visit<'_>) -> Answer {
    let is_foreign_post = fetch::is_foreign_post(&request, visit.host);
    let form = Form::read(request, form::SMALL).await?;
    if form.has("logoutRequest") {
        let ticket = form.plain_xml("logoutRequest").await?.peek(Logout::cas_ticket).await?;
        end_everywhere(services, Ending::Handle(handle_of(&ticket)), visit).await?;
        return Ok(respond(StatusCode::OK, "text/plain", ""));
    }
    if is_foreign_post && needs_repost(&form, form.optional("flow")?, visit) {
        let url = services.config.hosts.main.url_of(CAS_PATH);
        return repost(&services.pages, &form, &["flow", "ticket", "SAMLart"], &url).await;
    }
    let ticket =
        form.optional("SAMLart")?.map_or_else(|| form.required("ticket"), Ok)?.trim().to_owned();
    if ticket.is_empty() || ticket.len() > MAX_TICKET_BYTES {
        return Err(Code::BadArtifact.because(format!("the ticket has {} bytes", ticket.len())));
    }
    let message = fingerprint(&ticket);
    if let Some(answer) = resume_at_home(services, &message, visit) {
        return answer;
    }
    let flow = form.required("flow")?;
    let pending = find_pending(services, Protocol::Cas, flow, visit).await?;
    let (remote, service) = (pending.partner.remote(), cas_service(services, flow));
    let responder = remote.required_responder(None)?;
    let (asked, channel, audience) = (ticket.clone(), responder.channel, service.to_string());
    let ask = move |config: &Config, partner: &Partner, id: &str| {
        saml1::RequestDraft { signer: None, ..saml1_request(config, partner, id)? }
            .resolve(std::slice::from_ref(&asked))
    };
    let login = converse(
        services,
        pending.partner,
        responder,
        Some(service.as_str()),
        ask,
        move |_, answer, id, checks| {
            checks.expected.audiences = vec![audience.clone()];
            saml1::accept_artifact_response(answer, id, 1, channel, checks)
        },
    );
    let mut login = login.await.map_err(|refusal| refusal.without(&ticket))?;
    login.session_index = Some(ticket.clone());
    complete(services, pending, login, message, visit).await
}
