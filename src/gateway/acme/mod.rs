//! Certificates by ACME (RFC 8555).

mod client;
mod stored;

mod challenge;

mod order;

mod renewal;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::Gateway;
use super::running::{AcmeCertificate, Running};
use crate::config::Config;
use crate::net::BoxError;
use renewal::Renewal;

pub use challenge::{HttpChallenges, tls_alpn_lookup};

const TICK: Duration = Duration::from_secs(1);

/// It outlives reloads, so that none breaks off an order or forgets a certificate.
pub struct Renewals {
    running: Arc<Running>,
    config: Option<Arc<Config>>,
    all: Vec<Renewal>,
}

impl Renewals {
    /// Puts the stored certificates to use.
    pub async fn load(running: Arc<Running>) -> Self {
        let mut renewals = Self { running, config: None, all: Vec::new() };
        renewals.compare_with_store(Timestamp::now()).await;
        renewals
    }

    pub async fn run(mut self) {
        loop {
            self.order_what_is_due().await;
            tokio::time::sleep(TICK).await;
            self.compare_with_store(Timestamp::now()).await;
        }
    }

    async fn compare_with_store(&mut self, now: Timestamp) {
        let gateway = self.running.current.load_full();
        if !self.config.as_ref().is_some_and(|known| Arc::ptr_eq(known, &gateway.config)) {
            self.follow(&gateway.config);
        }
        if let Some(acme) =
            gateway.config.server.acme.as_ref().filter(|_| gateway.has_final_secret())
        {
            for renewal in &mut self.all {
                log_failure(renewal.compare_with_store(acme, &gateway, now).await, &gateway);
            }
        }
        self.publish();
    }

    async fn order_what_is_due(&mut self) {
        for index in 0..self.all.len() {
            let gateway = self.running.current.load_full();
            let acme = gateway.config.server.acme.as_ref().filter(|_| gateway.has_final_secret());
            let (Some(acme), Some(renewal)) = (acme, self.all.get_mut(index)) else { return };
            log_failure(renewal.order_if_due(acme, &gateway, Timestamp::now()).await, &gateway);
            self.publish();
        }
    }

    fn follow(&mut self, config: &Arc<Config>) {
        let mut earlier = std::mem::take(&mut self.all);
        for name in config.acme_names() {
            let known = earlier.iter().position(|renewal| renewal.name == name);
            let mut renewal =
                known.map_or_else(|| Renewal::new(name), |at| earlier.swap_remove(at));
            renewal.retry_at_once();
            self.all.push(renewal);
        }
        self.config = Some(Arc::clone(config));
    }

    fn publish(&self) {
        let issued = self.all.iter().filter_map(|renewal| {
            let issued = renewal.current.as_ref()?;
            Some(AcmeCertificate {
                name: renewal.name.clone(),
                certificate: issued.certificate.clone(),
                expires: issued.expires,
            })
        });
        let issued: Vec<_> = issued.collect();
        if issued != **self.running.acme_certificates.load() {
            self.running.acme_certificates.store(Arc::new(issued));
            self.running.update_listeners();
        }
    }
}

/// A store that is down has said so already.
fn log_failure(outcome: Result<(), BoxError>, gateway: &Gateway) {
    if let Err(error) = outcome
        && gateway.services.store.health().is_ok()
    {
        tracing::warn!(cause = error.to_string(), "ACME cannot use the store");
    }
}
