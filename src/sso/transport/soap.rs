//! Calls a partner's SOAP responder, and answers a partner's call with a fault.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode};
use tokio::sync::Semaphore;

use super::verify::{Incoming, offload_for};
use crate::config::{BackChannel, Config, Message, Partner};
use crate::net::{BodyError, CallError, Request, Response, full};
use crate::offload::is_logout;
use crate::protocol::soap::{self, FaultCode};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::telemetry::metrics::METRICS;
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
    request: String,
) -> Result<Incoming, Refusal> {
    let quota = if is_logout() { None } else { services.calls.0.get(&partner.name) };
    let _permit = quota.map(Semaphore::try_acquire).transpose().map_err(|_| {
        let limit = services.config.limits.backchannel_calls;
        Code::Unavailable.because(format!(
            "{limit} calls to this partner are under way (limits.backchannel_calls)"
        ))
    })?;
    let _timer = METRICS.backchannel_seconds.with_label_values(&[&partner.name]).start_timer();
    let answer = call(channel, service, request).await;
    let code = answer.as_ref().err().map(|refusal| refusal.code);
    partner.health.set_up(!matches!(code, Some(Code::PartnerTimeout | Code::PartnerUnreachable)));
    answer.map(Incoming::Soap)
}

async fn call(
    channel: &BackChannel,
    service: Option<&str>,
    message: String,
) -> Result<Bytes, Refusal> {
    let mut request = Request::new(full(soap::wrap(message)));
    *request.method_mut() = Method::POST;
    if let Some(service) = service {
        let mut url = channel.endpoint.url.clone();
        url.query_pairs_mut().append_pair("TARGET", service);
        *request.uri_mut() = url[url::Position::BeforePath..]
            .parse()
            .map_err(|error| Code::Internal.because(error))?;
    }
    request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(soap::CONTENT_TYPE));
    request.headers_mut().insert("soapaction", HeaderValue::from_static(soap::ACTION));
    request
        .headers_mut()
        .extend(channel.basic.iter().filter_map(|basic| Some((AUTHORIZATION, basic.header()?))));

    let url = &channel.endpoint.url;
    let response =
        channel.endpoint.call(request, channel.timeout, xml::MAX_BYTES).await.map_err(|error| {
            match error {
                CallError::Timeout(_) => {
                    Code::PartnerTimeout.because(format!("{url}: {error} (soap_timeout)"))
                }
                CallError::Body(BodyError::TooLarge(_)) => {
                    Code::PartnerFault.because(format!("{url}: {error}"))
                }
                _ => Code::PartnerUnreachable.because(format!("{url}: {error}")),
            }
        })?;
    tracing::debug!(
        url = &url[url::Position::BeforeHost..url::Position::AfterPath],
        status = u64::from(response.status().as_u16()),
        bytes = response.body().len(),
        "back-channel call"
    );
    if response.status() != StatusCode::OK {
        let fault =
            fault_in(response.body()).map(|fault| format!(" and {fault}")).unwrap_or_default();
        return Err(
            Code::PartnerFault.because(format!("{url} answered HTTP {}{fault}", response.status()))
        );
    }
    Ok(response.into_body())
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
