//! Keeps partners' metadata up to date.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::Services;
use super::admit::checks_for;
use crate::config::{Config, Partner};
use crate::offload::offload;
use crate::protocol::Checks;
use crate::refusal::{Code, Refusal};

/// A stranger can send a bad signature, so that must not cause a fetch each time.
const SOONEST_AGAIN: Duration = Duration::from_secs(60);
/// How long a login waits for a fetch, which goes on without it.
const PATIENCE: Duration = Duration::from_secs(10);

/// For each partner with metadata, when a bad signature last made us fetch it.
pub struct Refreshes(HashMap<String, Arc<Mutex<Option<Instant>>>>);

impl Refreshes {
    pub fn new(config: &Config) -> Self {
        let described = config.partners.all().iter().filter(|partner| partner.metadata.is_some());
        Self(described.map(|partner| (partner.name.clone(), Arc::default())).collect())
    }
}

/// Runs for as long as this configuration is in use.
pub async fn keep_metadata_fresh(config: Arc<Config>, name: String) {
    let Some(interval) =
        config.partners.named(&name).and_then(|partner| Some(partner.metadata.as_ref()?.refresh))
    else {
        return;
    };
    loop {
        let is_fresh = refresh(Arc::clone(&config), name.clone()).await;
        tokio::time::sleep(if is_fresh { interval } else { interval.min(SOONEST_AGAIN * 5) }).await;
    }
}

/// Runs `accept` on a message from `partner`. If the signature is unknown, the partner may have
/// changed its key unannounced, so its metadata is fetched and `accept` runs once more.
pub async fn verify<T: Send + 'static>(
    services: &Services,
    partner: &Arc<Partner>,
    accept: impl Fn(&Config, &Partner, &mut Checks) -> Result<T, Refusal> + Send + Sync + 'static,
) -> Result<T, Refusal> {
    let accept = Arc::new(accept);
    let attempt = || {
        let accept = Arc::clone(&accept);
        offload_for(services, partner, move |config, partner| {
            let mut checks = checks_for(config, partner, jiff::Timestamp::now())?;
            let accepted = accept(config, partner, &mut checks)?;
            if !checks.dropped.is_empty() {
                tracing::warn!(partner = partner.name, values = ?checks.dropped, "values outside the partner's scopes were dropped");
            }
            Ok(accepted)
        })
    };
    let before = partner.remote();
    match (attempt().await, services.refreshes.0.get(&partner.name)) {
        (Err(refusal), Some(last))
            if matches!(refusal.code, Code::BadSignature | Code::Undecryptable) =>
        {
            let (last, config, name) =
                (Arc::clone(last), Arc::clone(&services.config), partner.name.clone());
            let fetching = tokio::spawn(async move {
                let mut last = last.lock().await;
                if last.is_none_or(|at| at.elapsed() > SOONEST_AGAIN) {
                    refresh(config, name).await;
                    *last = Some(Instant::now());
                }
            });
            let _ = tokio::time::timeout(PATIENCE, fetching).await;
            if Arc::ptr_eq(&before, &partner.remote()) { Err(refusal) } else { attempt().await }
        }
        (outcome, _) => outcome,
    }
}

async fn refresh(config: Arc<Config>, name: String) -> bool {
    let fetch = move || {
        let partner = config.partners.named(&name)?;
        let source = partner.metadata.as_ref()?;
        let outcome = source.fetch().and_then(|fetched| {
            partner.adopt(&fetched)?;
            source
                .keep(&fetched)
                .map_err(|error| format!("it is in use, but no copy could be kept: {error}"))
        });
        match &outcome {
            Ok(()) => tracing::info!(partner = name, "metadata refreshed"),
            Err(cause) => tracing::warn!(
                partner = name,
                cause,
                "metadata was not refreshed; the last good copy stays in use"
            ),
        }
        outcome.ok()
    };
    // An aggregate takes much memory while it is checked.
    static FEW_AT_A_TIME: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(2);
    let _turn = FEW_AT_A_TIME.acquire().await;
    matches!(tokio::task::spawn_blocking(fetch).await, Ok(Some(())))
}

/// Runs a job that signs, verifies or maps for `partner`, off the forwarding threads.
pub async fn offload_for<T: Send + 'static>(
    services: &Services,
    partner: &Arc<Partner>,
    job: impl FnOnce(&Config, &Partner) -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    let config = Arc::clone(&services.config);
    let partner = Arc::clone(partner);
    offload(move || job(&config, &partner)).await
}
