//! Keeps a provider's keys up to date, and runs checks with them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use crate::config::{OidcSource, Partner};
use crate::protocol::Checks;
use crate::protocol::oidc::{ClaimedOrigin, Provider, TokenVerifier};
use crate::refusal::{Code, Refusal};
use crate::sso::services::Services;
use crate::sso::transport::verify::checks_for;

const FETCH_INTERVAL: Duration = Duration::from_secs(60 * 60);
/// After a fetch that failed, or that did not help.
const SOONEST_AGAIN: Duration = Duration::from_secs(60);

/// Who handed us a token. Strangers' bad signatures must not use up the fetch that a login needs.
#[derive(Clone, Copy, PartialEq)]
pub enum Sender {
    Provider,
    Anyone,
}

pub fn settings_of(partner: &Partner) -> Result<&OidcSource, Refusal> {
    partner.oidc().ok_or_else(|| {
        Code::UnknownPartner.because(format!("`{}` does not speak oidc", partner.name))
    })
}

pub async fn provider_of(source: &OidcSource) -> Result<Arc<Provider>, Refusal> {
    match source.provider.current() {
        Some(provider) => Ok(provider),
        None => {
            source.provider.fetch().await.map_err(|cause| Code::PartnerUnreachable.because(cause))
        }
    }
}

/// Runs for as long as this configuration is in use.
pub async fn keep_keys_fresh(partner: Arc<Partner>) {
    let Some(source) = partner.oidc() else { return };
    loop {
        let outcome = source.provider.fetch().await;
        match &outcome {
            Ok(_) => tracing::info!(partner = partner.name, "keys refreshed"),
            Err(cause) => tracing::warn!(
                partner = partner.name,
                cause,
                "the provider's keys were not refreshed"
            ),
        }
        tokio::time::sleep(if outcome.is_ok() { FETCH_INTERVAL } else { SOONEST_AGAIN }).await;
    }
}

/// If the signature is unknown, the keys are fetched again and `check` runs once more.
pub async fn verify_token<T>(
    services: &Services,
    partner: &Partner,
    from: Sender,
    check: impl Fn(TokenVerifier, &mut Checks) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let source = settings_of(partner)?;
    let run = |provider: &Provider| {
        check(
            source.verifier(provider),
            &mut checks_for(&services.config, partner, Timestamp::now())?,
        )
    };
    let is_unknown = |outcome: &Result<T, Refusal>| {
        outcome.as_ref().is_err_and(|refusal| refusal.code == Code::BadSignature)
    };
    let outcome = run(&*provider_of(source).await?);
    let key = (partner.name.clone(), from == Sender::Anyone);
    let was_in_vain =
        services.key_fetches_in_vain.get(&key).is_some_and(|at| at.elapsed() < SOONEST_AGAIN);
    if !is_unknown(&outcome) || was_in_vain {
        return outcome;
    }
    let fetched =
        source.provider.fetch().await.map_err(|cause| Code::PartnerUnreachable.because(cause));
    let must_wait = fetched.is_err() && from == Sender::Anyone;
    let outcome = fetched.and_then(|provider| run(&provider));
    if must_wait || is_unknown(&outcome) {
        services.key_fetches_in_vain.insert(key, Instant::now());
    }
    outcome
}

/// The partner that a token says it is from, and for whose client it says it is.
pub fn claimed_sender<'c>(
    sources: impl Iterator<Item = (&'c Arc<Partner>, &'c OidcSource)>,
    token: &str,
) -> Result<&'c Arc<Partner>, Refusal> {
    let claimed = ClaimedOrigin::of(token)?;
    let is_named = |(partner, source): &(&Arc<Partner>, &OidcSource)| {
        source.provider.may_be(&claimed.issuer) || partner.issuers.contains(&claimed.issuer)
    };
    let candidates: Vec<_> = sources.filter(is_named).collect();
    let addressed = candidates
        .iter()
        .find(|(_, source)| claimed.audiences.contains(&source.registration.client_id));
    addressed.or(candidates.first()).map(|(partner, _)| *partner).ok_or_else(|| {
        Code::UnknownPartner
            .because(format!("no source has protocol = \"oidc\" and issuer = {:?}", claimed.issuer))
    })
}
