//! Verifies a partner's message.

use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;

use super::refresh::refresh_early;
use crate::config::{Config, Partner, Site, SourceProtocol};
use crate::offload::offload;
use crate::protocol::saml2::Logout;
use crate::protocol::{Checks, Expected, Protocol, soap};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::xml::{self, Node};

/// A partner's message, as it arrived.
#[derive(Clone)]
pub enum Incoming {
    Xml(Arc<String>),
    Soap(Bytes),
}

impl Incoming {
    /// The issuer that a SAML 2.0 message names, which selects a partner and proves nothing.
    pub async fn claimed_issuer(&self) -> Result<String, Refusal> {
        let incoming = self.clone();
        offload(move || incoming.read(Logout::claimed_issuer)).await
    }

    /// Gives `read` the message itself, without any envelope.
    pub fn read<T>(&self, read: impl FnOnce(Node) -> Result<T, Refusal>) -> Result<T, Refusal> {
        match self {
            Self::Xml(text) => read(xml::parse(text)?.root_element()),
            Self::Soap(bytes) => {
                read(soap::unwrap(xml::parse(&xml::decode(bytes)?)?.root_element())?)
            }
        }
    }
}

/// Runs `check` on a message from `partner`. If the signature is unknown, the partner may have
/// changed its key unannounced, so its metadata is fetched and `check` runs once more.
pub async fn verify<T: Send + 'static>(
    services: &Services,
    partner: &Arc<Partner>,
    incoming: Incoming,
    check: impl Fn(&Site, Node, &mut Checks) -> Result<T, Refusal> + Clone + Send + 'static,
) -> Result<T, Refusal> {
    verify_under(checks_for, services, partner, incoming, check).await
}

/// The same for a message from a SAML 2.0 destination.
pub async fn verify_destinations<T: Send + 'static>(
    services: &Services,
    partner: &Arc<Partner>,
    incoming: Incoming,
    check: impl Fn(&Site, Node, &mut Checks) -> Result<T, Refusal> + Clone + Send + 'static,
) -> Result<T, Refusal> {
    verify_under(checks_for_destination, services, partner, incoming, check).await
}

type NewChecks = for<'a> fn(&'a Config, &'a Partner, Timestamp) -> Result<Checks<'a>, Refusal>;

async fn verify_under<T: Send + 'static>(
    new_checks: NewChecks,
    services: &Services,
    partner: &Arc<Partner>,
    incoming: Incoming,
    check: impl Fn(&Site, Node, &mut Checks) -> Result<T, Refusal> + Clone + Send + 'static,
) -> Result<T, Refusal> {
    let job = move |config: &Config, partner: &Partner| {
        let mut checks = new_checks(config, partner, Timestamp::now())?;
        let accepted = incoming.read(|message| check(&config.site, message, &mut checks))?;
        if !checks.dropped.is_empty() {
            let values = checks.dropped;
            tracing::warn!(
                partner = partner.name,
                ?values,
                "values outside the partner's scopes were dropped"
            );
        }
        Ok(accepted)
    };
    let keys_before = partner.remote();
    let refusal = match offload_for(services, partner, job.clone()).await {
        Err(refusal) if matches!(refusal.code, Code::BadSignature | Code::Undecryptable) => refusal,
        outcome => return outcome,
    };
    refresh_early(services, partner).await;
    if Arc::ptr_eq(&keys_before, &partner.remote()) {
        return Err(refusal);
    }
    offload_for(services, partner, job).await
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

fn checks_for_destination<'a>(
    config: &'a Config,
    partner: &'a Partner,
    now: Timestamp,
) -> Result<Checks<'a>, Refusal> {
    let remote = partner.remote();
    remote.check_valid(now)?;
    Ok(Checks::new(Expected {
        protocol: Protocol::Saml2,
        issuers: &partner.issuers,
        verifier: remote.required_service_provider()?.verifier.clone(),
        require_signature: partner.require_signature,
        keys: &config.site.keys,
        now,
        clock_skew: config.site.clock_skew,
        default_lifetime: config.site.assertion_timeout,
        ..Expected::default()
    }))
}

/// The checks for a login from `partner`.
pub fn checks_for<'a>(
    config: &'a Config,
    partner: &'a Partner,
    now: Timestamp,
) -> Result<Checks<'a>, Refusal> {
    let site = &config.site;
    let source = partner.as_source()?;
    let remote = partner.remote();
    remote.check_valid(now)?;
    let mut audiences = vec![site.issuer.clone()];
    match source.protocol {
        // Old sites name a destination by its consumer's URL.
        SourceProtocol::Saml1(_) => {
            audiences.extend([&site.artifact_url, &site.post_url].map(ToString::to_string))
        }
        SourceProtocol::Saml2(_)
        | SourceProtocol::Cas(_)
        | SourceProtocol::Wsfed(_)
        | SourceProtocol::Oidc(_) => {}
    }
    audiences.extend(
        site.instances.iter().flat_map(|all| &all.others).map(|other| other.issuer.clone()),
    );
    audiences.extend(source.audiences.iter().cloned());
    Ok(Checks::new(Expected {
        protocol: source.protocol.name(),
        issuers: &partner.issuers,
        verifier: remote.verifier.clone(),
        require_signature: partner.require_signature,
        keys: &site.keys,
        audiences,
        require_audience: source.require_audience,
        scopes: remote.scopes.clone(),
        wants_assertions: config.passes_assertions_on() || !source.post_to_target.is_empty(),
        now,
        clock_skew: site.clock_skew,
        default_lifetime: site.assertion_timeout,
    }))
}
