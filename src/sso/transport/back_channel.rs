//! A call to a partner, within its quota, and with its outcome in the metrics.

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Semaphore;

use crate::config::Partner;
use crate::net::{BodyError, CallError, Endpoint, Request};
use crate::offload::is_logout;
use crate::refusal::{Code, Refusal};
use crate::sso::services::Services;
use crate::telemetry::metrics::METRICS;
use crate::xml;

#[derive(Clone, Copy)]
pub struct PartnerCall<'a> {
    pub endpoint: &'a Endpoint,
    pub timeout: Duration,
    /// The setting to name if it runs out.
    pub timeout_key: &'static str,
}

/// Any status counts as an answer.
pub async fn call_partner(
    services: &Services,
    partner: &Partner,
    call: PartnerCall<'_>,
    request: Request,
) -> Result<http::Response<Bytes>, Refusal> {
    let quota = if is_logout() { None } else { services.calls.0.get(&partner.name) };
    let _permit = quota.map(Semaphore::try_acquire).transpose().map_err(|_| {
        let limit = services.config.limits.backchannel_calls;
        Code::Unavailable.because(format!(
            "{limit} calls to this partner are under way (limits.backchannel_calls)"
        ))
    })?;
    let _timer = METRICS.backchannel_seconds.with_label_values(&[&partner.name]).start_timer();
    let url = &call.endpoint.url;
    let answer =
        call.endpoint.call(request, call.timeout, xml::MAX_BYTES).await.map_err(
            |error| match error {
                CallError::Timeout(_) => {
                    Code::PartnerTimeout.because(format!("{url}: {error} ({})", call.timeout_key))
                }
                CallError::Body(BodyError::TooLarge(_)) => {
                    Code::PartnerFault.because(format!("{url}: {error}"))
                }
                _ => Code::PartnerUnreachable.because(format!("{url}: {error}")),
            },
        );
    let code = answer.as_ref().err().map(|refusal| refusal.code);
    partner.health.set_up(!matches!(code, Some(Code::PartnerTimeout | Code::PartnerUnreachable)));
    let response = answer?;
    tracing::debug!(
        url = &url[url::Position::BeforeHost..url::Position::AfterPath],
        status = u64::from(response.status().as_u16()),
        bytes = response.body().len(),
        "back-channel call"
    );
    Ok(response)
}
