//! Calls between the instances behind one load balancer, sealed under their shared secret.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{Method, StatusCode};
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::config::{Instance, Instances, Site};
use crate::crypto::random;
use crate::crypto::seal::Sealer;
use crate::net::{Request, full, read_body};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::web::Answer;
use crate::web::pages::respond;
use crate::xml;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 16 << 20;
/// Instances of different releases must agree on it.
const PURPOSE: &str = "errand 1";

/// Names the variant of the receiver's `InstanceRequest`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum CallKind {
    Answer,
    UseUp,
    End,
    Logout,
    OidcLogout,
}

/// What the other instance found, or why it declined.
pub type Outcome<T> = Result<Vec<T>, String>;

#[derive(Serialize, Deserialize)]
pub struct Call<R> {
    /// The answer is sealed for this, so it fits no other call.
    nonce: String,
    sent: Timestamp,
    #[serde(rename = "task")]
    pub request: R,
}

/// With a shared store, each instance knows all that the others do.
pub fn instances_to_ask(services: &Services) -> Option<&Instances> {
    if services.store.is_shared() { None } else { services.config.site.instances.as_ref() }
}

pub async fn call<T: DeserializeOwned>(
    all: &Instances,
    other: &Instance,
    kind: CallKind,
    request: &impl Serialize,
    now: Timestamp,
) -> Result<Outcome<T>, Refusal> {
    let failed = |problem: String| {
        Code::InstanceUnreachable
            .because(format!("instance {} at {}: {problem}", other.id, other.endpoint.url))
    };
    let call =
        Call { nonce: random::hex::<16>(), sent: now, request: BTreeMap::from([(kind, request)]) };
    let mut request = Request::new(full(all.seal.seal(PURPOSE, &call)?));
    *request.method_mut() = Method::POST;
    let response = other.endpoint.call(request, TIMEOUT, MAX_ANSWER_BYTES).await;
    let response = response.map_err(|error| failed(error.to_string()))?;
    let outcome: Outcome<T> = all.seal.open(&call.nonce, response.body()).ok_or_else(|| {
        let status = response.status();
        failed(format!(
            "HTTP {status} and no sealed answer; see its log, and compare instance_secret"
        ))
    })?;
    Ok(outcome.map_err(|cause| format!("instance {}: {cause}", other.id)))
}

/// Calls all the others at once, so that one which is down holds up none of the rest.
pub async fn call_all(
    services: &Services,
    kind: CallKind,
    request: &impl Serialize,
    now: Timestamp,
) -> Vec<Result<Outcome<()>, Refusal>> {
    let Some(all) = instances_to_ask(services) else { return Vec::new() };
    let calls = all.others.iter().map(|other| call(all, other, kind, request, now));
    futures_util::future::join_all(calls).await
}

/// Fails unless every other instance has done it. `code` is for one that declines.
pub async fn require_of_all(
    services: &Services,
    kind: CallKind,
    request: &impl Serialize,
    code: Code,
    now: Timestamp,
) -> Result<(), Refusal> {
    for outcome in call_all(services, kind, request, now).await {
        outcome?.map_err(|cause| code.because(cause))?;
    }
    Ok(())
}

/// The other end of [`call`].
pub async fn receive<R: DeserializeOwned>(
    site: &Site,
    request: Request,
    now: Timestamp,
) -> Result<Call<R>, Refusal> {
    let seal = shared_seal(site)?;
    let body = read_body(request.into_body(), xml::MAX_BYTES).await?;
    let call: Call<R> = seal.open(PURPOSE, &body).ok_or_else(|| {
        Code::UnknownCaller
            .because("the call was not sealed with our instance_secret, or is from a newer release")
    })?;
    if now.duration_since(call.sent).abs() > site.clock_skew + site.assertion_timeout {
        let cause = format!("the other instance's clock says {:.0}; ours, {now:.0}", call.sent);
        return Err(Code::Expired.because(cause));
    }
    Ok(call)
}

impl<R> Call<R> {
    pub fn answer(&self, site: &Site, outcome: &Outcome<impl Serialize>) -> Answer {
        let sealed = shared_seal(site)?.seal(&self.nonce, outcome)?;
        Ok(respond(StatusCode::OK, "application/octet-stream", sealed))
    }
}

fn shared_seal(site: &Site) -> Result<&Sealer, Refusal> {
    let all = site
        .instances
        .as_ref()
        .ok_or_else(|| Code::NotFound.because("there is no [[site.instance]]"))?;
    Ok(&all.seal)
}
