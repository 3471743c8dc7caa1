//! Sends a SAML 2.0 message through the browser, by the Redirect or the POST binding.

use std::sync::Arc;

use super::verify::offload_for;
use crate::config::{Config, Message, Partner, Site};
use crate::crypto::base64;
use crate::protocol::metadata::Service;
use crate::protocol::saml2::{Binding, Draft};
use crate::sso::Services;
use crate::web::Answer;
use crate::web::pages::redirect;
use crate::xml::Element;

/// A message on its way to a partner through the browser.
pub struct Outgoing {
    pub id: String,
    pub service: Service,
    pub is_request: bool,
    pub relay_state: Option<String>,
}

pub async fn send_by_browser(
    services: &Services,
    partner: &Arc<Partner>,
    outgoing: Outgoing,
    write: impl FnOnce(&Site, &Draft) -> Element + Send + 'static,
) -> Answer {
    let (field, kind) = if outgoing.is_request {
        ("SAMLRequest", Message::Request)
    } else {
        ("SAMLResponse", Message::Response)
    };
    let (url, fields) = offload_for(services, partner, move |config, partner| {
        let Outgoing { id, service, is_request, relay_state } = outgoing;
        let destination =
            if is_request { service.url } else { service.response_url.unwrap_or(service.url) };
        let draft = new_message(config, partner, &id, Some(&destination), kind);
        let message = write(&config.site, &draft);
        if service.binding == Binding::Redirect {
            return Ok((
                draft.redirect(&destination, field, &message, relay_state.as_deref())?,
                Vec::new(),
            ));
        }
        let posted = (field, base64::encode(draft.enveloped(message)?.as_bytes()));
        Ok((
            destination,
            std::iter::once(posted).chain(relay_state.map(|state| ("RelayState", state))).collect(),
        ))
    })
    .await?;
    if fields.is_empty() {
        redirect(&url)
    } else {
        services.pages.self_submitting(url.as_str(), fields)
    }
}

pub fn new_message<'a>(
    config: &'a Config,
    partner: &Partner,
    id: &'a str,
    destination: Option<&'a url::Url>,
    kind: Message,
) -> Draft<'a> {
    Draft {
        id,
        issuer: &config.site.issuer,
        issued: jiff::Timestamp::now(),
        destination,
        signer: partner.signer(kind, &config.site),
    }
}
