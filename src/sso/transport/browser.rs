//! A SAML 2.0 message that comes or goes through the browser, by the Redirect or the POST binding.

use std::sync::Arc;

use super::verify::{Incoming, offload_for};
use crate::config::{Config, Message, Partner, Site};
use crate::crypto::base64;
use crate::net::Request;
use crate::protocol::Checks;
use crate::protocol::metadata::Service;
use crate::protocol::saml2::{self, Binding, Draft};
use crate::refusal::Refusal;
use crate::sso::Services;
use crate::web::form::Form;
use crate::web::pages::redirect;
use crate::web::{Answer, form};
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

/// A partner's message, as yet unverified.
pub struct Received {
    pub form: Form,
    /// SAMLRequest or SAMLResponse.
    pub field: &'static str,
    pub incoming: Incoming,
    pub redirect_query: Option<RedirectQuery>,
}

/// Under the Redirect binding, it is the query that is signed (SAML 2.0 Bindings, section 3.4.4.1).
#[derive(Clone)]
pub struct RedirectQuery {
    query: String,
    field: &'static str,
}

impl Received {
    pub async fn read(request: Request) -> Result<Self, Refusal> {
        let is_redirect = request.method() == http::Method::GET;
        let query = request.uri().query().unwrap_or_default().to_owned();
        let form = Form::read(request, form::WITH_MESSAGE).await?;
        let field = if form.has("SAMLResponse") { "SAMLResponse" } else { "SAMLRequest" };
        let text = if is_redirect {
            Arc::new(saml2::redirect::inflate(form.required(field)?)?)
        } else {
            form.base64_xml(field).await?.text
        };
        Ok(Self {
            form,
            field,
            incoming: Incoming::Xml(text),
            redirect_query: is_redirect.then_some(RedirectQuery { query, field }),
        })
    }
}

pub fn is_query_signed(redirect: Option<&RedirectQuery>, checks: &Checks) -> Result<bool, Refusal> {
    redirect.map_or(Ok(false), |RedirectQuery { query, field }| {
        saml2::redirect::verify(query, field, &checks.expected.verifier)
    })
}
