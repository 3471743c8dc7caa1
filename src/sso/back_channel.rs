//! Calls a partner's SOAP responder.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, StatusCode};
use jiff::Timestamp;
use tokio::sync::Semaphore;

use super::Services;
use super::refresh::{offload_for, verify};
use crate::config::{BackChannel, Config, Message, Partner};
use crate::net::{BodyError, CallError, Request, full};
use crate::offload::is_logout;
use crate::protocol::saml1::{self, RequestDraft};
use crate::protocol::{Checks, Verified, new_id, soap};
use crate::refusal::{Code, Refusal};
use crate::telemetry::metrics::METRICS;
use crate::xml::{self, Node};

/// The calls that each partner may have under way, so that one which hangs holds up no other.
pub struct Calls(HashMap<String, Semaphore>);

impl Calls {
    pub fn new(config: &Config) -> Self {
        let room = || Semaphore::new(config.limits.backchannel_calls.get().into());
        Self(config.partners.sources().map(|(partner, _)| (partner.name.clone(), room())).collect())
    }
}

pub async fn resolve_artifacts(
    services: &Services,
    partner: &Arc<Partner>,
    artifacts: Vec<String>,
) -> Result<Verified, Refusal> {
    let remote = partner.remote();
    let responder = remote.required_responder(None)?;
    let (count, channel) = (artifacts.len(), responder.channel);
    let ask = move |config: &Config, partner: &Partner, id: &str| {
        saml1_request(config, partner, id)?.resolve(&artifacts)
    };
    converse(services, partner, responder, None, ask, move |_, answer, id, checks| {
        saml1::accept_artifact_response(answer, id, count, channel, checks)
    })
    .await
}

pub async fn fetch_attributes(
    services: &Services,
    partner: &Arc<Partner>,
    authority: &BackChannel,
    login: Verified,
) -> Result<Verified, Refusal> {
    let (subject, channel) = (login.subject().clone(), authority.channel);
    let ask = move |config: &Config, partner: &Partner, id: &str| {
        saml1_request(config, partner, id)?.attributes_of(&subject, &config.site.issuer)
    };
    let answer = converse(services, partner, authority, None, ask, move |_, answer, id, checks| {
        saml1::accept_attributes(answer, id, channel, login.clone(), checks)
    });
    answer
        .await
        .map_err(|Refusal { code, cause }| code.because(format!("the attribute query: {cause}")))
}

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

pub fn saml1_request<'a>(
    config: &'a Config,
    partner: &Partner,
    id: &'a str,
) -> Result<RequestDraft<'a>, Refusal> {
    let signer = partner.signer(Message::Request, &config.site);
    Ok(RequestDraft { id, version: partner.as_source()?.version, issued: Timestamp::now(), signer })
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
