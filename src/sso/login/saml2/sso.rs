//! SAML 2.0 logins: the request, and the assertion consumer service.

use std::sync::Arc;

use crate::config::{Config, Message, Partner};
use crate::crypto::digest::fingerprint;
use crate::identity::Wishes;
use crate::net::Request;
use crate::protocol::Protocol;
use crate::protocol::metadata::Service;
use crate::protocol::saml1::Origin;
use crate::protocol::saml2::{self, Artifact, Delivery};
use crate::refusal::Code;
use crate::sso::Services;
use crate::sso::login::finish::complete;
use crate::sso::login::pending::{Pending, find_pending, has_pending, resume_at_home, unsolicited};
use crate::sso::transport::browser::{Outgoing, new_message, send_by_browser};
use crate::sso::transport::soap::converse;
use crate::sso::transport::verify::verify;
use crate::web::context::Visit;
use crate::web::form::{self, Form};
use crate::web::repost::{needs_repost, repost};
use crate::web::{Answer, fetch};
use crate::xml;

pub async fn request_saml2_login(
    services: &Services,
    partner: &Arc<Partner>,
    service: Service,
    flow: String,
    wishes: Wishes,
) -> Answer {
    let outgoing =
        Outgoing { id: format!("_{flow}"), service, is_request: true, relay_state: Some(flow) };
    send_by_browser(services, partner, outgoing, move |config, partner, draft| {
        let source = partner.as_source()?;
        Ok(draft.authn_request(
            &config.site.acs_url,
            source.binding,
            source.name_id_format.as_deref(),
            &wishes,
        ))
    })
    .await
}

pub async fn consume_saml2(services: &Services, request: Request, visit: &Visit<'_>) -> Answer {
    let is_foreign_post = fetch::is_foreign_post(&request, visit.host);
    let form = Form::read(request, form::WITH_MESSAGE).await?;
    let relay_state = form.optional("RelayState")?;
    if is_foreign_post && needs_repost(&form, relay_state, visit) {
        let fields = ["SAMLResponse", "SAMLart", "RelayState"];
        return repost(&services.pages, &form, &fields, &services.config.site.acs_url).await;
    }
    if let Some(artifact) = form.optional("SAMLart")? {
        return consume_saml2_artifact(services, Artifact::parse(artifact)?, relay_state, visit)
            .await;
    }
    let posted = form.base64_xml("SAMLResponse").await?;
    if let Some(answer) = resume_at_home(services, &posted.fingerprint, visit) {
        return answer;
    }
    let (issuer, in_response_to) = posted.peek(saml2::claimed).await?;
    let pending = match in_response_to
        .as_deref()
        .map(|id| id.trim_start_matches('_'))
        .or(relay_state.filter(|id| has_pending(services, id, visit)))
    {
        Some(id) => find_pending(services, Protocol::Saml2, id, visit).await?,
        None => unsolicited(
            services,
            services.config.partners.idp_by_issuer(Protocol::Saml2, &issuer)?,
            relay_state,
            visit,
        )?,
    };
    let (request_id, checked) = (request_id(&pending), posted.text);
    let login = verify(services, pending.partner, move |config, _, checks| {
        let delivery =
            Delivery { consumer: &config.site.acs_url, request_id: request_id.as_deref() };
        saml2::accept_response(xml::parse(&checked)?.root_element(), delivery, checks)
    });
    let login = login.await?;
    complete(services, pending, login, posted.fingerprint, visit).await
}

async fn consume_saml2_artifact(
    services: &Services,
    artifact: Artifact,
    relay_state: Option<&str>,
    visit: &Visit<'_>,
) -> Answer {
    let message = fingerprint(&artifact.text);
    if let Some(answer) = resume_at_home(services, &message, visit) {
        return answer;
    }
    let partner =
        services.config.partners.source_of(Protocol::Saml2, &Origin::Source(artifact.source));
    let partner = partner.ok_or_else(|| {
        Code::UnknownPartner.because(format!(
            "no SAML 2.0 partner has an issuer whose SHA-1 is {}",
            artifact.source
        ))
    })?;
    let pending = match relay_state.filter(|id| has_pending(services, id, visit)) {
        Some(id) => find_pending(services, Protocol::Saml2, id, visit).await?,
        None => unsolicited(services, partner, relay_state, visit)?,
    };
    if pending.partner.name != partner.name {
        return Err(Code::WrongIssuer.because(format!(
            "the artifact is from `{}`; the login was begun with `{}`",
            partner.name, pending.partner.name
        )));
    }
    let remote = partner.remote();
    let responder = remote.required_responder(Some(artifact.index))?;
    let (text, url, channel, request_id) = (
        artifact.text.clone(),
        responder.endpoint.url.clone(),
        responder.channel,
        request_id(&pending),
    );
    let ask = move |config: &Config, partner: &Partner, id: &str| {
        let draft = new_message(config, partner, id, Some(&url), Message::Request);
        draft.enveloped(draft.artifact_resolve(&text))
    };
    let login =
        converse(services, partner, responder, None, ask, move |config, answer, id, checks| {
            let delivery =
                Delivery { consumer: &config.site.acs_url, request_id: request_id.as_deref() };
            saml2::accept_artifact_response(answer, id, channel, delivery, checks)
        });
    let login = login.await.map_err(|refusal| refusal.without(&artifact.text))?;
    complete(services, pending, login, message, visit).await
}

fn request_id(pending: &Pending) -> Option<String> {
    pending.flow.as_ref().map(|flow| format!("_{flow}"))
}
