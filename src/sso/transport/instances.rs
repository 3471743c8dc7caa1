//! Calls between the instances behind one load balancer.
//!
//! Instances tell each other who the caller is, under a shared key, and the one that holds the
//! assertion decides whether that caller may have it.

use std::time::Duration;

use http::Method;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::config::{Instance, Instances};
use crate::crypto::random;
use crate::net::{Request, full};
use crate::protocol::saml1::{Inquiry, Version};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::issue::issued::Issued;
use crate::sso::session::end::Ending;

pub const TIMEOUT: Duration = Duration::from_secs(5);
pub const MAX_BYTES: usize = 16 << 20;
pub const ERRAND: &str = "errand 1";

#[derive(Serialize, Deserialize)]
pub struct Errand {
    /// The answer is sealed for this, so it fits no other errand.
    pub nonce: String,
    pub sent: Timestamp,
    pub task: Task,
}

#[derive(Serialize, Deserialize)]
pub enum Task {
    Answer {
        callers: Vec<String>,
        inquiry: Inquiry,
        version: Version,
    },
    /// Marks an assertion as used, and fails if it was.
    UseUp {
        issuer: String,
        id: String,
        until: Timestamp,
    },
    End(Ending),
}

/// The assertions, or why there are none.
pub type Outcome = Result<Vec<Issued>, String>;

/// With a shared store, each instance knows all that the others do.
pub fn instances_to_ask(services: &Services) -> Option<&Instances> {
    services.config.site.instances.as_ref().filter(|_| !services.store.is_shared())
}

pub async fn send(
    all: &Instances,
    other: &Instance,
    task: Task,
    sent: Timestamp,
) -> Result<Outcome, Refusal> {
    let errand = Errand { nonce: random::hex::<16>(), sent, task };
    let mut request = Request::new(full(all.seal.close(ERRAND, &errand)?));
    *request.method_mut() = Method::POST;
    let failed = |problem: String| {
        Code::InstanceUnreachable
            .because(format!("instance {} at {}: {problem}", other.id, other.endpoint.url))
    };
    let response = other
        .endpoint
        .call(request, TIMEOUT, MAX_BYTES)
        .await
        .map_err(|error| failed(error.to_string()))?;
    let outcome = all.seal.open(&errand.nonce, response.body());
    outcome.ok_or_else(|| {
        failed(format!(
            "HTTP {} and no sealed answer; see its log, and compare instance_secret",
            response.status()
        ))
    })
}
