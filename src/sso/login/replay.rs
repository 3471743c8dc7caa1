//! The replay check: a message is taken once, by all instances together.

use jiff::Timestamp;

use crate::protocol::Use;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::transport::instances::{Task, instances_to_ask, send};

/// Every instance is told, so that one which is down takes no knowledge with it.
pub async fn use_up(
    services: &Services,
    issuer: &str,
    used: &Use,
    now: Timestamp,
) -> Result<(), Refusal> {
    use_up_here(services, issuer, &used.id, used.remembered_until(), now).await?;
    let Some(all) = instances_to_ask(services) else {
        return Ok(());
    };
    for other in &all.others {
        match send(
            all,
            other,
            Task::UseUp {
                issuer: issuer.to_owned(),
                id: used.id.clone(),
                until: used.remembered_until(),
            },
            now,
        )
        .await
        {
            Ok(outcome) => drop(outcome.map_err(|cause| {
                Code::Replayed.because(format!("instance {}: {cause}", other.id))
            })?),
            Err(refusal) => tracing::warn!(
                cause = refusal.cause,
                "an instance was not told that an assertion is used"
            ),
        }
    }
    Ok(())
}

pub async fn use_up_here(
    services: &Services,
    issuer: &str,
    id: &str,
    until: Timestamp,
    now: Timestamp,
) -> Result<(), Refusal> {
    match services.store.use_once(&["assertion", issuer, id], now, until).await? {
        true => Ok(()),
        false => Err(Code::Replayed.because(format!("the assertion {id:?} was used before"))),
    }
}
