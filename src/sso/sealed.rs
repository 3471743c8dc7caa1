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
    Ok(services.store.put(Key::new(Kind::Sent, &[purpose, name]), &sealed, until).await?)
}

pub async fn get_sealed<T: DeserializeOwned>(
    services: &Services,
    purpose: &str,
    name: &str,
) -> Result<Option<T>, Refusal> {
    let now = Timestamp::now();
    let sealed: Option<String> =
        services.store.get(Key::new(Kind::Sent, &[purpose, name]), now).await?;
    Ok(sealed.and_then(|sealed| services.seal.open_at(purpose, &sealed, now)))
}

pub async fn take_sealed<T: DeserializeOwned>(
    services: &Services,
    purpose: &str,
    name: &str,
) -> Result<Option<T>, Refusal> {
    let now = Timestamp::now();
    let sealed: Option<String> =
        services.store.take(Key::new(Kind::Sent, &[purpose, name]), now).await?;
    Ok(sealed.and_then(|sealed| services.seal.open_at(purpose, &sealed, now)))
}
