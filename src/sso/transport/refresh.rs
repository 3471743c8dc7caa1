//! Keeps partners' metadata up to date.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use crate::config::Partner;
use crate::sso::Services;

/// A stranger can send a bad signature, so that must not cause a fetch each time.
const SOONEST_AGAIN: Duration = Duration::from_secs(60);

/// How long a login waits for a fetch, which goes on without it.
const FETCH_WAIT: Duration = Duration::from_secs(10);

/// Runs for as long as this configuration is in use.
pub async fn keep_metadata_fresh(partner: Arc<Partner>) {
    let Some(interval) = partner.metadata.as_ref().map(|source| source.refresh) else { return };
    loop {
        let is_fresh = refresh(Arc::clone(&partner)).await;
        tokio::time::sleep(if is_fresh { interval } else { interval.min(SOONEST_AGAIN * 5) }).await;
    }
}

/// Fetches the partner's metadata now, unless a bad signature has just caused that.
pub async fn refresh_early(services: &Services, partner: &Arc<Partner>) {
    let Some(last) = services.refreshes.0.get(&partner.name).cloned() else { return };
    let partner = Arc::clone(partner);
    let fetching = tokio::spawn(async move {
        let mut last = last.lock().await;
        if last.is_none_or(|at| at.elapsed() > SOONEST_AGAIN) {
            refresh(partner).await;
            *last = Some(Instant::now());
        }
    });
    let _ = tokio::time::timeout(FETCH_WAIT, fetching).await;
}

async fn refresh(partner: Arc<Partner>) -> bool {
    // An aggregate takes much memory while it is checked.
    static FEW_AT_A_TIME: Semaphore = Semaphore::const_new(2);
    let permit = FEW_AT_A_TIME.acquire().await;
    let fetching = tokio::task::spawn_blocking(move || {
        // A reload drops this future, but cannot stop the download.
        let _permit = permit;
        let outcome = fetch_and_keep(&partner);
        let partner = &partner.name;
        match &outcome {
            Ok(()) => tracing::info!(partner, "metadata refreshed"),
            Err(cause) => tracing::warn!(
                partner,
                cause,
                "metadata was not refreshed; the last good copy stays in use"
            ),
        }
        outcome.is_ok()
    });
    fetching.await.unwrap_or(false)
}

fn fetch_and_keep(partner: &Partner) -> Result<(), String> {
    let Some(source) = &partner.metadata else { return Ok(()) };
    source
        .keep(partner.refresh_metadata(source)?)
        .map_err(|error| format!("it is in use, but no copy could be kept: {error}"))
}
