//! Short-lived entries that are encrypted in the store, since a ticket or a token may be in them.

use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Services;
use crate::refusal::Refusal;
use crate::store::{Key, Kind};

pub async fn put_sealed(
    services: &Services,
    purpose: &str,
    name: &str,
    value: &impl Serialize,
    until: Timestamp,
) -> Result<(), Refusal> {
    let sealed = services.seal.seal_until(purpose, value, until)?;
    Ok(services.store.put(key(purpose, name), &sealed, until).await?)
}

pub async fn get_sealed<T: DeserializeOwned>(
    services: &Services,
    purpose: &str,
    name: &str,
) -> Result<Option<T>, Refusal> {
    let sealed = services.store.get(key(purpose, name), Timestamp::now()).await?;
    Ok(open(services, purpose, sealed))
}

pub async fn take_sealed<T: DeserializeOwned>(
    services: &Services,
    purpose: &str,
    name: &str,
) -> Result<Option<T>, Refusal> {
    let sealed = services.store.take(key(purpose, name), Timestamp::now()).await?;
    Ok(open(services, purpose, sealed))
}

fn key(purpose: &str, name: &str) -> Key {
    Key::new(Kind::Sent, &[purpose, name])
}

fn open<T: DeserializeOwned>(
    services: &Services,
    purpose: &str,
    sealed: Option<String>,
) -> Option<T> {
    services.seal.open_at(purpose, &sealed?, Timestamp::now())
}
