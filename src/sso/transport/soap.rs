//! Calls a partner's SOAP responder, and answers a partner's call with a fault.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode};

use super::back_channel::{PartnerCall, call_partner};
use super::browser::new_message;
use super::verify::{Incoming, offload_for};
use crate::config::{BackChannel, Config, Message, Partner};
use crate::identity::Subject;
use crate::net::{Request, Response, full};
use crate::protocol::new_id;
use crate::protocol::saml2::Status;
use crate::protocol::soap::{self, FaultCode};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::web::Answer;
use crate::web::context::RequestContext;
use crate::web::pages::respond;
use crate::xml;

/// Writes a request for `partner`, off the forwarding threads if it is to be signed.
pub async fn build_request(
    services: &Services,
    partner: &Arc<Partner>,
    write: impl FnOnce(&Config, &Partner) -> Result<String, Refusal> + Send + 'static,
) -> Result<String, Refusal> {
    if partner.signer(Message::Request, &services.config.site).is_some() {
        offload_for(services, partner, write).await
    } else {
        write(&services.config, partner)
    }
}

/// Sends `request`, and returns the answer unverified. CAS wants the `service` in the URL.
pub async fn soap_call(
    services: &Services,
    partner: &Partner,
    channel: &BackChannel,
    service: Option<&str>,
    message: String,
) -> Result<Incoming, Refusal> {
    let mut request = Request::new(full(soap::wrap(message)));
    *request.method_mut() = Method::POST;
    request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(soap::CONTENT_TYPE));
    request.headers_mut().insert("soapaction", HeaderValue::from_static(soap::ACTION));
    let query: Vec<_> = service.map(|service| ("TARGET", service)).into_iter().collect();
    fetch_xml(services, partner, channel, &query, request).await.map(Incoming::Soap)
}

/// Sends `request` with `query` added to the channel's URL.
pub async fn fetch_xml(
    services: &Services,
    partner: &Partner,
    channel: &BackChannel,
    query: &[(&str, &str)],
    mut request: Request,
) -> Result<Bytes, Refusal> {
    let url = &channel.endpoint.url;
    if !query.is_empty() {
        let mut whole = url.clone();
        whole.query_pairs_mut().extend_pairs(query);
        *request.uri_mut() = whole[url::Position::BeforePath..]
            .parse()
            .map_err(|error| Code::Internal.because(error))?;
    }
    request
        .headers_mut()
        .extend(channel.basic.iter().filter_map(|basic| Some((AUTHORIZATION, basic.header()?))));
    let call = PartnerCall {
        endpoint: &channel.endpoint,
        timeout: channel.timeout,
        timeout_key: "soap_timeout",
    };
    let response = call_partner(services, partner, call, request).await?;
    if response.status() != StatusCode::OK {
        let fault =
            fault_in(response.body()).map(|fault| format!(" and {fault}")).unwrap_or_default();
        return Err(
            Code::PartnerFault.because(format!("{url} answered HTTP {}{fault}", response.status()))
        );
    }
    Ok(response.into_body())
}

/// Our answer to a LogoutRequest that came by SOAP.
pub async fn logout_response(
    services: &Services,
    partner: &Arc<Partner>,
    request_id: String,
    status: Status,
) -> Answer {
    let answer = offload_for(services, partner, move |config, partner| {
        let id = new_id();
        let draft = new_message(config, partner, &id, None, Message::Response);
        draft.enveloped(draft.logout_response(&request_id, status))
    });
    Ok(respond(StatusCode::OK, soap::CONTENT_TYPE, soap::wrap(answer.await?)))
}

/// Sends a LogoutRequest. Returns its ID, and the answer unverified.
pub async fn request_logout(
    services: &Services,
    partner: &Arc<Partner>,
    channel: &BackChannel,
    subject: Subject,
    index: Option<String>,
) -> Result<(String, Incoming), Refusal> {
    let id = new_id();
    let request_id = id.clone();
    let url = channel.endpoint.url.clone();
    let request = build_request(services, partner, move |config, partner| {
        let draft = new_message(config, partner, &request_id, Some(&url), Message::Request);
        draft.enveloped(draft.logout_request(&subject, index.as_deref()))
    });
    Ok((id, soap_call(services, partner, channel, None, request.await?).await?))
}

fn fault_in(body: &[u8]) -> Option<String> {
    let text = xml::decode(body.get(..64 * 1024).unwrap_or(body)).ok()?;
    let refusal = soap::unwrap(xml::parse(&text).ok()?.root_element()).err()?;
    (refusal.code == Code::PartnerFault).then_some(refusal.cause)
}

pub fn fault(refusal: &Refusal, context: &RequestContext) -> Response {
    context.log_refusal(refusal);
    let (status, fault_code) = match refusal.code {
        Code::BadCredentials => (StatusCode::UNAUTHORIZED, FaultCode::Client),
        Code::UnknownCaller
        | Code::BadSignature
        | Code::LegacyCrypto
        | Code::Unsigned
        | Code::Expired => (StatusCode::FORBIDDEN, FaultCode::Client),
        Code::Internal | Code::Unavailable => {
            (StatusCode::INTERNAL_SERVER_ERROR, FaultCode::Server)
        }
        _ => (StatusCode::INTERNAL_SERVER_ERROR, FaultCode::Client),
    };
    let mut response = respond(
        status,
        soap::CONTENT_TYPE,
        soap::fault(fault_code, &format!("{} (reference {})", refusal.code, context.id)),
    );
    if status == StatusCode::UNAUTHORIZED {
        response
            .headers_mut()
            .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"SAML\""));
    }
    response
}
