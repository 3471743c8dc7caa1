//! The replay check: a message is taken once, by all instances together.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::protocol::ReplayId;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::transport::instances::{CallKind, call_all};

#[derive(Serialize, Deserialize)]
pub struct ReplayRecord {
    issuer: String,
    id: String,
    until: Timestamp,
}

/// Every instance is told, so that one which is down takes no knowledge with it.
pub async fn check(
    services: &Services,
    issuer: &str,
    used: &ReplayId,
    now: Timestamp,
) -> Result<(), Refusal> {
    let record = ReplayRecord {
        issuer: issuer.to_owned(),
        id: used.id.clone(),
        until: used.remembered_until(),
    };
    check_here(services, &record, now).await?;
    for outcome in call_all(services, CallKind::UseUp, &record, now).await {
        match outcome {
            Ok(Ok(_)) => {}
            Ok(Err(cause)) => return Err(Code::Replayed.because(cause)),
            Err(Refusal { cause, .. }) => {
                tracing::warn!(cause, "an instance was not told that an assertion is used")
            }
        }
    }
    Ok(())
}

pub async fn check_here(
    services: &Services,
    record: &ReplayRecord,
    now: Timestamp,
) -> Result<(), Refusal> {
    let ReplayRecord { issuer, id, until } = record;
    if services.store.use_once(&["assertion", issuer, id], now, *until).await? {
        Ok(())
    } else {
        Err(Code::Replayed.because(format!("the assertion {id:?} was used before")))
    }
}
