//! Keeps one host name's certificate current.

use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use super::order::order;
use super::stored::{AcmeStore, Issued};
use crate::config::Acme;
use crate::gateway::Gateway;
use crate::net::BoxError;
use crate::store::{Key, Kind, Store};
use crate::telemetry::dependency::Dependency;

const ORDER_TIMEOUT: Duration = Duration::from_secs(4 * 60);
/// How long other nodes wait for one that died during its order.
const LEASE: SignedDuration = SignedDuration::from_secs(15);
/// How often a certificate that is not due is compared with the store's.
const COMPARE_EVERY: SignedDuration = SignedDuration::from_secs(60);
const FIRST_PAUSE: SignedDuration = SignedDuration::from_secs(2);
/// CAs allow only a few failed validations an hour.
const FIRST_PAUSE_AFTER_REFUSAL: SignedDuration = SignedDuration::from_mins(5);
const LONGEST_PAUSE: SignedDuration = SignedDuration::from_hours(1);

pub struct Renewal {
    pub name: String,
    pub current: Option<Issued>,
    /// Where `current` is from. That of another CA is served only until the new one has issued.
    directory: String,
    compared_at: Timestamp,
    next_order: Timestamp,
    pause: SignedDuration,
    health: Arc<Dependency>,
}

impl Renewal {
    pub fn new(name: &str) -> Self {
        let health = Dependency::register("acme", name);
        health.set_up(false);
        Self {
            name: name.to_owned(),
            current: None,
            directory: String::new(),
            compared_at: Timestamp::MIN,
            next_order: Timestamp::MIN,
            pause: SignedDuration::ZERO,
            health,
        }
    }

    /// After a reload, which may have mended the cause of a failure.
    pub fn retry_at_once(&mut self) {
        self.compared_at = Timestamp::MIN;
        self.next_order = Timestamp::MIN;
        self.pause = SignedDuration::ZERO;
    }

    /// Takes a newer certificate from the store, or puts back one that the store has lost.
    pub async fn compare_with_store(
        &mut self,
        acme: &Acme,
        gateway: &Gateway,
        now: Timestamp,
    ) -> Result<(), BoxError> {
        if !self.is_due(acme, now) && now.duration_since(self.compared_at) < COMPARE_EVERY {
            return Ok(());
        }
        let store = AcmeStore::of(gateway);
        let stored = store.get(&self.entry_name(acme)).await?.and_then(|pem| Issued::new(pem).ok());
        match (stored, self.current_from(acme)) {
            (Some(stored), Some(own)) if stored.pem.chain == own.pem.chain => {}
            (Some(stored), own) if own.is_none_or(|own| stored.valid_from >= own.valid_from) => {
                self.adopt(stored, acme)
            }
            (_, Some(own)) => store.set(&self.entry_name(acme), &own.pem).await?,
            (_, None) => {}
        }
        self.compared_at = now;
        Ok(())
    }

    pub async fn order_if_due(
        &mut self,
        acme: &Acme,
        gateway: &Gateway,
        now: Timestamp,
    ) -> Result<(), BoxError> {
        if !self.is_due(acme, now) || now < self.next_order {
            return Ok(());
        }
        let store = &gateway.services.store;
        let lease = Key::new(Kind::Attempts, &["acme order", &self.name]);
        if store.count(lease, 1, now, now + LEASE).await? > 1 {
            return Ok(());
        }
        let outcome = tokio::select! {
            outcome = self.order_under_lease(acme, gateway, now) => outcome,
            never = keep_lease(store, lease) => match never {},
        };
        store.take::<i64>(lease, now).await?;
        outcome
    }

    async fn order_under_lease(
        &mut self,
        acme: &Acme,
        gateway: &Gateway,
        now: Timestamp,
    ) -> Result<(), BoxError> {
        // Another node may have finished between the last look and the lease.
        self.compare_with_store(acme, gateway, now).await?;
        if !self.is_due(acme, now) {
            return Ok(());
        }
        let store = AcmeStore::of(gateway);
        let ordering = tokio::time::timeout(
            ORDER_TIMEOUT,
            order(acme, &gateway.config.server, &store, &self.name),
        );
        match ordering.await.unwrap_or_else(|_| Err("the order took too long".into())) {
            Ok(issued) => {
                tracing::info!(name = self.name, expires = %issued.expires, "certificate issued");
                let pem = issued.pem.clone();
                self.adopt(issued, acme);
                if self.is_due(acme, Timestamp::now()) {
                    self.back_off("the new certificate is due already; check the clock".into());
                }
                // If this fails, the next comparison writes it.
                self.compared_at = Timestamp::MIN;
                store.set(&self.entry_name(acme), &pem).await?;
            }
            Err(error) => self.back_off(error),
        }
        Ok(())
    }

    fn adopt(&mut self, issued: Issued, acme: &Acme) {
        if !issued.is_due(Timestamp::now()) {
            self.pause = SignedDuration::ZERO;
            self.health.set_up(true);
        }
        self.current = Some(issued);
        self.directory = acme.directory.to_string();
    }

    fn back_off(&mut self, error: BoxError) {
        let first = if is_refusal(&error) { FIRST_PAUSE_AFTER_REFUSAL } else { FIRST_PAUSE };
        self.pause = (self.pause * 2).clamp(first, LONGEST_PAUSE);
        self.next_order = Timestamp::now() + self.pause;
        self.health.set_up(false);
        tracing::warn!(
            name = self.name,
            cause = error.to_string(),
            retry_in = format!("{:#}", self.pause),
            "no certificate was issued"
        );
    }

    fn is_due(&self, acme: &Acme, now: Timestamp) -> bool {
        self.current_from(acme).is_none_or(|issued| issued.is_due(now))
    }

    fn current_from(&self, acme: &Acme) -> Option<&Issued> {
        self.current.as_ref().filter(|_| self.directory == acme.directory.as_str())
    }

    fn entry_name(&self, acme: &Acme) -> String {
        format!("certificate {} {}", acme.directory, self.name)
    }
}

async fn keep_lease(store: &Store, lease: Key) -> std::convert::Infallible {
    loop {
        tokio::time::sleep((LEASE / 3).unsigned_abs()).await;
        let _ = store.put(lease, &1, Timestamp::now() + LEASE).await;
    }
}

/// Whether the CA said no, as opposed to being away or in trouble itself.
fn is_refusal(error: &BoxError) -> bool {
    let Some(instant_acme::Error::Api(problem)) = error.downcast_ref() else { return false };
    let is_bad_nonce = problem.r#type.as_deref().is_some_and(|kind| kind.ends_with(":badNonce"));
    !is_bad_nonce && problem.status.is_none_or(|status| status < 500)
}
