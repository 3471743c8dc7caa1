//! The Web Browser SSO profile (SAML 2.0 Profiles, section 4.1): our request, and the ACS.

use std::sync::Arc;

use super::logged_out::refuse_if_logged_out;
use super::logout::name_id_key;
use super::verify::{Exchange, Resolution};
use crate::config::{Message, Partner, Saml2Source};
use crate::crypto::digest::fingerprint;
use crate::net::Request;
use crate::protocol::metadata::Service;
use crate::protocol::saml1::Origin;
use crate::protocol::saml2::{self, Artifact};
use crate::protocol::{Protocol, Verified, new_id};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::login::pending::{
    Pending, expect_login, find_pending, finish_pending, has_pending, resume_at_default_app,
    unsolicited,
};
use crate::sso::session::open::LogoutRef;
use crate::sso::transport::browser::{Outgoing, new_message, send_by_browser};
use crate::sso::transport::soap::{build_request, soap_call};
use crate::sso::transport::verify::{Incoming, verify};
use crate::web::context::RequestContext;
use crate::web::form::{self, Form, PostedXml};
use crate::web::paths::is_flow_id;
use crate::web::repost::{needs_repost, repost};
use crate::web::{Answer, fetch};

pub async fn start(
    services: &Services,
    partner: &Arc<Partner>,
    source: &Saml2Source,
    service: Service,
    target: &str,
    context: &RequestContext<'_>,
) -> Answer {
    let (flow, requirements) = expect_login(services, partner, target, context).await?;
    let outgoing =
        Outgoing { id: request_id(&flow), service, is_request: true, relay_state: Some(flow) };
    let binding = source.binding;
    let name_id_format = source.name_id_format.clone();
    send_by_browser(services, partner, outgoing, move |site, draft| {
        draft.authn_request(&site.acs_url, binding, name_id_format.as_deref(), &requirements)
    })
    .await
}

pub async fn consume_saml2(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    let is_foreign_post = fetch::is_foreign_post(&request, context.host);
    let form = Form::read(request, form::WITH_MESSAGE).await?;
    let relay_state = form.optional("RelayState")?;
    if is_foreign_post && needs_repost(&form, relay_state, context) {
        let fields = ["SAMLResponse", "SAMLart", "RelayState"];
        return repost(&services.pages, &form, &fields, &services.config.site.acs_url).await;
    }
    match form.optional("SAMLart")? {
        Some(artifact) => {
            consume_artifact(services, Artifact::parse(artifact)?, relay_state, context).await
        }
        None => {
            consume_response(services, form.base64_xml("SAMLResponse").await?, relay_state, context)
                .await
        }
    }
}

async fn consume_response(
    services: &Services,
    posted: PostedXml,
    relay_state: Option<&str>,
    context: &RequestContext<'_>,
) -> Answer {
    if let Some(answer) = resume_at_default_app(services, &posted.fingerprint, context) {
        return answer;
    }
    let claimed = posted.peek(saml2::claimed).await?;
    let outcome = accept_posted(services, posted, &claimed, relay_state, context).await;
    outcome.map_err(|mut refusal| {
        // A provider that declines is often careless with the rest of its message.
        if let Some(status) = claimed.failure.filter(|_| refusal.code != Code::PartnerRefused) {
            refusal.cause = format!("its unverified status is {status}; {}", refusal.cause);
        }
        refusal
    })
}

async fn accept_posted(
    services: &Services,
    posted: PostedXml,
    claimed: &saml2::Claimed,
    relay_state: Option<&str>,
    context: &RequestContext<'_>,
) -> Answer {
    let saml2::Claimed { issuer, in_response_to, .. } = claimed;
    let flow = match in_response_to {
        Some(id) => Some(id.trim_start_matches('_')),
        None => relay_state.filter(|id| has_pending(services, id, context)),
    };
    let pending = match flow {
        Some(id) => find_pending(services, Protocol::Saml2, id, context).await?,
        None => {
            let partner = services.config.partners.idp_by_issuer(Protocol::Saml2, issuer)?;
            unsolicited(services, partner, relay_state, context)?
        }
    };
    let verified = verify_response(services, &pending, None, Incoming::Xml(posted.text)).await?;
    finish(services, pending, verified, posted.fingerprint, context).await
}

async fn consume_artifact(
    services: &Services,
    artifact: Artifact,
    relay_state: Option<&str>,
    context: &RequestContext<'_>,
) -> Answer {
    let message = fingerprint(&artifact.text);
    if let Some(answer) = resume_at_default_app(services, &message, context) {
        return answer;
    }
    let source = artifact.source;
    let partner = services.config.partners.source_of(Protocol::Saml2, &Origin::Source(source));
    let partner = partner.ok_or_else(|| {
        Code::UnknownPartner
            .because(format!("no SAML 2.0 partner has an issuer whose SHA-1 is {source}"))
    })?;
    let pending = match relay_state.filter(|id| is_ours(services, partner, id, context)) {
        Some(id) => find_pending(services, Protocol::Saml2, id, context).await?,
        None => unsolicited(services, partner, relay_state, context)?,
    };
    if pending.partner.name != partner.name {
        return Err(Code::WrongIssuer.because(format!(
            "the artifact is from `{}`; the login was begun with `{}`",
            partner.name, pending.partner.name
        )));
    }
    let verified = resolve(services, &pending, &artifact).await;
    let verified = verified.map_err(|refusal| refusal.without(&artifact.text))?;
    finish(services, pending, verified, message, context).await
}

/// The Artifact Resolution protocol (SAML 2.0 Core, section 3.5).
async fn resolve(
    services: &Services,
    pending: &Pending<'_>,
    artifact: &Artifact,
) -> Result<Verified, Refusal> {
    let partner = pending.partner;
    let remote = partner.remote();
    let responder = remote.required_responder(Some(artifact.index))?;
    let id = new_id();
    let resolution = Resolution { request_id: id.clone(), channel: responder.channel };
    let text = artifact.text.clone();
    let url = responder.endpoint.url.clone();
    let request = build_request(services, partner, move |config, partner| {
        let draft = new_message(config, partner, &id, Some(&url), Message::Request);
        draft.enveloped(draft.artifact_resolve(&text))
    });
    let answer = soap_call(services, partner, responder, None, request.await?).await?;
    verify_response(services, pending, Some(resolution), answer).await
}

async fn verify_response(
    services: &Services,
    pending: &Pending<'_>,
    resolution: Option<Resolution>,
    incoming: Incoming,
) -> Result<Verified, Refusal> {
    let exchange = Exchange { request_id: pending.flow.as_deref().map(request_id), resolution };
    verify(services, pending.partner, incoming, move |site, message, checks| {
        exchange.verify(site, message, checks)
    })
    .await
}

async fn finish(
    services: &Services,
    pending: Pending<'_>,
    verified: Verified,
    message: String,
    context: &RequestContext<'_>,
) -> Answer {
    let partner = &pending.partner.name;
    refuse_if_logged_out(services, partner, &verified, pending.asked, context.now).await?;
    let subject = verified.subject();
    let logout_ref = (!subject.name.is_empty()).then(|| LogoutRef {
        key: name_id_key(partner, &subject.name),
        idp_session: Some((subject.clone(), verified.session_index.clone())),
        provider_tokens: None,
    });
    finish_pending(services, pending, verified, logout_ref, message, context).await
}

/// An XML ID may not begin with a digit.
fn request_id(flow: &str) -> String {
    format!("_{flow}")
}

/// Whether the RelayState beside an artifact names a login that we began.
fn is_ours(
    services: &Services,
    partner: &Partner,
    relay_state: &str,
    context: &RequestContext,
) -> bool {
    let must_be_asked =
        partner.source.as_ref().is_some_and(|source| !source.protocol.allows_unsolicited());
    has_pending(services, relay_state, context) || (must_be_asked && is_flow_id(relay_state))
}
