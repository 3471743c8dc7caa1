//! Calls a partner's SOAP responder.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, StatusCode};

use crate::config::BackChannel;
use crate::net::{BodyError, CallError, Request, full};
use crate::protocol::soap;
use crate::refusal::{Code, Refusal};
use crate::xml;

pub async fn call(channel: &BackChannel, message: String) -> Result<Bytes, Refusal> {
    let mut request = Request::new(full(soap::wrap(message)));
    *request.method_mut() = Method::POST;
    request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(soap::CONTENT_TYPE));
    request.headers_mut().insert("soapaction", HeaderValue::from_static(soap::ACTION));

    let url = &channel.endpoint.url;
    let response =
        channel.endpoint.call(request, channel.timeout, xml::MAX_BYTES).await.map_err(|error| {
            match error {
                CallError::Timeout(_) | CallError::Body(BodyError::Slow) => {
                    Code::PartnerTimeout.because(format!("{url}: {error} (soap_timeout)"))
                }
                CallError::Body(BodyError::TooLarge(_)) => {
                    Code::PartnerFault.because(format!("{url}: {error}"))
                }
                _ => Code::PartnerUnreachable.because(format!("{url}: {error}")),
            }
        })?;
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
