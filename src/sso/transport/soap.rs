//! Calls a partner's SOAP responder, and answers a partner's call with a fault.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode};
use tokio::sync::Semaphore;

use super::verify::{offload_for, verify};
use crate::config::{BackChannel, Config, Message, Partner};
use crate::net::{BodyError, CallError, Request, Response, full};
use crate::offload::is_logout;
use crate::protocol::soap::{self, Blame};
use crate::protocol::{Checks, new_id};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::telemetry::metrics::METRICS;
use crate::web::context::Visit;
use crate::web::pages::respond;
use crate::xml::{self, Node};

/// Sends what `ask` writes and gives the answer to `accept`. Both are told the request's ID.
/// CAS wants the `service` in the URL.
pub async fn converse<T: Send + 'static>(
    services: &Services,
    partner: &Arc<Partner>,
    channel: &BackChannel,
    service: Option<&str>,
    ask: impl FnOnce(&Config, &Partner, &str) -> Result<String, Refusal> + Send + 'static,
    accept: impl Fn(&Config, Node, &str, &mut Checks) -> Result<T, Refusal> + Send + Sync + 'static,
) -> Result<T, Refusal> {
    let quota = if is_logout() { None } else { services.calls.0.get(&partner.name) };
    let place = quota.map(Semaphore::try_acquire).transpose().map_err(|_| {
        Code::Unavailable.because(format!(
            "{} calls to this partner are under way (limits.backchannel_calls)",
            services.config.limits.backchannel_calls
        ))
    })?;
    let write = |config: &Config, partner: &Partner| {
        let id = new_id();
        Ok((ask(config, partner, &id)?, id))
    };
    let (request, id) = if partner.signer(Message::Request, &services.config.site).is_none() {
        write(&services.config, partner)?
    } else {
        offload_for(services, partner, write).await?
    };
    let timer = METRICS.backchannel_seconds.with_label_values(&[&partner.name]).start_timer();
    let answer = call(channel, service, request).await?;
    drop((timer, place));
    verify(services, partner, move |config, _, checks| {
        accept(
            config,
            soap::unwrap(xml::parse(&xml::decode(&answer)?)?.root_element())?,
            &id,
            checks,
        )
    })
    .await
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

pub fn fault(refusal: &Refusal, visit: &Visit) -> Response {
    visit.log_refusal(refusal);
    let (status, blame) = match refusal.code {
        Code::BadCredentials => (StatusCode::UNAUTHORIZED, Blame::Client),
        Code::UnknownCaller
        | Code::BadSignature
        | Code::LegacyCrypto
        | Code::Unsigned
        | Code::Expired => (StatusCode::FORBIDDEN, Blame::Client),
        Code::Internal | Code::Unavailable => (StatusCode::INTERNAL_SERVER_ERROR, Blame::Server),
        _ => (StatusCode::INTERNAL_SERVER_ERROR, Blame::Client),
    };
    let mut response = respond(
        status,
        soap::CONTENT_TYPE,
        soap::fault(blame, &format!("{} (reference {})", refusal.code, visit.id)),
    );
    if status == StatusCode::UNAUTHORIZED {
        response
            .headers_mut()
            .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"SAML\""));
    }
    response
}
