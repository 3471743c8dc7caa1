//! Verifies a partner's message, and keeps the partner's keys up to date.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use crate::config::{Config, Partner};
use crate::offload::offload;
use crate::protocol::{Checks, Expected, Protocol};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;

/// A stranger can send a bad signature, so that must not cause a fetch each time.
const SOONEST_AGAIN: Duration = Duration::from_secs(60);
/// How long a login waits for a fetch, which goes on without it.
const PATIENCE: Duration = Duration::from_secs(10);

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

/// The checks for a login from `partner`.
pub fn checks_for<'a>(
    config: &'a Config,
    partner: &'a Partner,
    now: Timestamp,
) -> Result<Checks<'a>, Refusal> {
    let (site, source, remote) = (&config.site, partner.as_source()?, partner.remote());
    if let Some(end) = remote.valid_until.filter(|end| *end <= now) {
        return Err(
            Code::MetadataExpired.because(format!("the metadata's validUntil was {end:.0}"))
        );
    }
    let mut audiences = vec![site.issuer.clone()];
    if source.protocol == Protocol::Saml1 {
        audiences.extend([&site.artifact_url, &site.post_url].map(ToString::to_string));
    }
    audiences.extend(
        site.instances.iter().flat_map(|all| &all.others).map(|other| other.issuer.clone()),
    );
    audiences.extend(source.audiences.iter().cloned());
    Ok(Checks::new(Expected {
        protocol: source.protocol,
        issuers: &partner.issuers,
        verifier: remote.verifier.clone(),
        require_signature: partner.require_signature,
        keys: &site.keys,
        audiences,
        require_audience: source.require_audience,
        scopes: remote.scopes.clone(),
        now,
        clock_skew: site.clock_skew,
        default_lifetime: site.assertion_timeout,
    }))
}
