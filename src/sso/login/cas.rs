//! `/_sso/cas`: tickets from a CAS server, and its back-channel logout.

use std::sync::Arc;

use http::StatusCode;
use jiff::Timestamp;
use url::Url;

use super::pending::{
    Pending, expect_login, find_pending, finish_pending, has_pending, resume_at_default_app,
};
use crate::config::{CasSource, Config, Partner, SourceProtocol};
use crate::crypto::digest::fingerprint;
use crate::net::Request;
use crate::protocol::saml2::Logout;
use crate::protocol::{Channel, Checks, Protocol, Verified, cas, new_id, saml1};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::session::end::{Revocation, revoke_everywhere};
use crate::sso::session::open::LogoutRef;
use crate::sso::transport::soap::{fetch_xml, soap_call};
use crate::sso::transport::verify::{Incoming, verify};
use crate::store::LookupKey;
use crate::web::context::RequestContext;
use crate::web::form::{self, Form};
use crate::web::pages::{redirect, respond};
use crate::web::repost::{needs_repost, repost};
use crate::web::{Answer, fetch};
use crate::xml::{self, Node, Read};

pub const CAS_PATH: &str = "/_sso/cas";
const MAX_TICKET_BYTES: usize = 512;

/// The ticket is all that a logout names, and only the server, the browser and we have seen it.
fn ticket_key(ticket: &str) -> LookupKey {
    LookupKey::new(&["cas ticket", ticket])
}

pub async fn start(
    services: &Services,
    partner: &Arc<Partner>,
    mut url: Url,
    target: &str,
    context: &RequestContext<'_>,
) -> Answer {
    let (flow, requirements) = expect_login(services, partner, target, context).await?;
    url.query_pairs_mut()
        .append_pair("service", service_url(&services.config, &flow).as_str())
        .extend_pairs(requirements.wants_fresh_login().then_some(("renew", "true")))
        .extend_pairs(requirements.is_passive.then_some(("gateway", "true")));
    redirect(&url)
}

pub fn logout(partner: &Partner, back: &Url) -> Option<Answer> {
    let mut url = partner.remote().logout.clone()?.url;
    url.query_pairs_mut().append_pair("service", back.as_str());
    Some(redirect(&url))
}

pub async fn consume_cas(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    let is_foreign_post = fetch::is_foreign_post(&request, context.host);
    let form = Form::read(request, form::SMALL).await?;
    if form.has("logoutRequest") {
        let ticket = form.plain_xml("logoutRequest").await?.peek(Logout::cas_ticket).await?;
        revoke_everywhere(services, Revocation::LookupKey(ticket_key(&ticket)), context).await?;
        return Ok(respond(StatusCode::OK, "text/plain", ""));
    }
    if is_foreign_post && needs_repost(&form, form.optional("flow")?, context) {
        let url = services.config.hosts.main.url_of(CAS_PATH);
        return repost(&services.pages, &form, &["flow", "ticket", "SAMLart"], &url).await;
    }
    // With `gateway`, the server sends back whoever has no session (CAS 3.0, section 2.1.1).
    if !form.has("ticket")
        && !form.has("SAMLart")
        && let Some(flow) =
            form.optional("flow")?.filter(|flow| has_pending(services, flow, context))
        && find_pending(services, Protocol::Cas, flow, context)
            .await?
            .target
            .requirements()
            .is_passive
    {
        return Err(Code::PartnerRefused.because("the server has no session for this browser"));
    }
    let ticket =
        form.optional("SAMLart")?.map_or_else(|| form.required("ticket"), Ok)?.trim().to_owned();
    if ticket.is_empty() || ticket.len() > MAX_TICKET_BYTES {
        return Err(Code::BadArtifact.because(format!("the ticket has {} bytes", ticket.len())));
    }
    let message = fingerprint(&ticket);
    if let Some(answer) = resume_at_default_app(services, &message, context) {
        return answer;
    }
    let flow = form.required("flow")?;
    let pending = find_pending(services, Protocol::Cas, flow, context).await?;
    let service = service_url(&services.config, flow);
    let verified = if settings_of(pending.partner)?.uses_service_validate {
        service_validate(services, &pending, &service, &ticket).await
    } else {
        saml_validate(services, pending.partner, &service, &ticket).await
    };
    let verified = verified.map_err(|refusal| refusal.without(&ticket))?;
    let logout_ref =
        LogoutRef { key: ticket_key(&ticket), idp_session: None, provider_tokens: None };
    finish_pending(services, pending, verified, Some(logout_ref), message, context).await
}

/// `/serviceValidate` or `/p3/serviceValidate` (CAS protocol 3.0, section 2.5).
async fn service_validate(
    services: &Services,
    pending: &Pending<'_>,
    service: &Url,
    ticket: &str,
) -> Result<Verified, Refusal> {
    let remote = pending.partner.remote();
    let responder = remote.required_responder(None)?;
    // Said again here, since the user could have taken it out of the login URL.
    let renew = pending.target.requirements().wants_fresh_login();
    let mut query = vec![("service", service.as_str()), ("ticket", ticket)];
    query.extend(renew.then_some(("renew", "true")));
    let answer =
        fetch_xml(services, pending.partner, responder, &query, Request::default()).await?;
    refuse_web_page(&answer, "check validate_url")?;
    let incoming = Incoming::Xml(Arc::new(xml::decode(&answer)?));
    let channel = responder.channel;
    verify(services, pending.partner, incoming, move |_, message, checks| {
        cas::accept(message, channel, renew, checks)
    })
    .await
}

/// A server that lacks the endpoint often shows its login page.
fn refuse_web_page(answer: &[u8], advice: &str) -> Result<(), Refusal> {
    let start =
        answer.trim_ascii_start().iter().take(14).map(u8::to_ascii_lowercase).collect::<Vec<_>>();
    if start.starts_with(b"<!doctype html") || start.starts_with(b"<html") {
        return Err(
            Code::PartnerFault.because(format!("the server answered with a web page; {advice}"))
        );
    }
    Ok(())
}

/// `/samlValidate` (CAS protocol 3.0, section 4.2).
async fn saml_validate(
    services: &Services,
    partner: &Arc<Partner>,
    service: &Url,
    ticket: &str,
) -> Result<Verified, Refusal> {
    let remote = partner.remote();
    let responder = remote.required_responder(None)?;
    let id = new_id();
    let draft = saml1::RequestDraft {
        id: &id,
        version: settings_of(partner)?.version,
        issued: Timestamp::now(),
        signer: None,
    };
    let request = draft.resolve(&[ticket.to_owned()])?;
    let answer = soap_call(services, partner, responder, Some(service.as_str()), request).await?;
    if let Incoming::Soap(bytes) = &answer {
        refuse_web_page(
            bytes,
            "if it has no samlValidate, set validate_url to its /p3/serviceValidate",
        )?;
    }
    let validation =
        Validation { request_id: id, service: service.to_string(), channel: responder.channel };
    verify(services, partner, answer, move |_, message, checks| validation.verify(message, checks))
        .await
}

/// What the server's answer must fit. Its checks use no store or network, so `inspect` runs them too.
#[derive(Clone)]
pub struct Validation {
    request_id: String,
    service: String,
    channel: Channel,
}

impl Validation {
    /// For a dry run, with the message's own word for what only the live exchange knows.
    pub fn of_captured(config: &Config, message: Node, channel: Channel) -> Self {
        let ours = config.hosts.main.url_of(CAS_PATH).to_string();
        let audiences = message.descendants().filter(|node| node.local_name() == "Audience");
        let with_flow =
            audiences.map(Read::content).find(|url| url.split('?').next() == Some(&ours));
        let request_id = message.attr("InResponseTo").unwrap_or_default().to_owned();
        Self { request_id, service: with_flow.unwrap_or(ours), channel }
    }

    pub fn verify(&self, message: Node, checks: &mut Checks) -> Result<Verified, Refusal> {
        checks.expected.audiences = vec![self.service.clone()];
        saml1::accept_artifact_response(message, &self.request_id, 1, self.channel, checks)
    }
}

/// A ticket is good for one service URL, so the flow's ID in it binds the ticket to the browser.
fn service_url(config: &Config, flow: &str) -> Url {
    let mut url = config.hosts.main.url_of(CAS_PATH);
    url.query_pairs_mut().append_pair("flow", flow);
    url
}

fn settings_of(partner: &Partner) -> Result<&CasSource, Refusal> {
    let SourceProtocol::Cas(source) = &partner.as_source()?.protocol else {
        return Err(Code::UnknownPartner.because(format!("`{}` does not speak cas", partner.name)));
    };
    Ok(source)
}
