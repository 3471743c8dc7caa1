//! What the endpoints share, under one configuration.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use dashmap::DashMap;
use tokio::sync::{Mutex, Semaphore};

use crate::config::Config;
use crate::crypto::seal::Sealer;
use crate::net::Resolver;
use crate::store::Store;
use crate::web::pages::Pages;

/// A clone is for work that outlives a request.
#[derive(Clone)]
pub struct Services {
    pub config: Arc<Config>,
    pub store: Store,
    pub pages: Arc<Pages>,
    pub(super) resolver: Arc<Resolver>,
    pub(super) refreshes: Arc<MetadataRefreshTimes>,
    pub(super) calls: Arc<BackChannelLimits>,
    /// When a provider's keys were last fetched for a signature that they did not verify, by partner
    /// and by whether anyone could have sent it.
    pub(super) key_fetches_in_vain: Arc<DashMap<(String, bool), std::time::Instant>>,
    /// Tells this configuration from earlier ones.
    pub(super) generation: u64,
    pub(super) keeps_assertions: bool,
    pub seal: Sealer,
    /// `None` until a cluster's node has the shared secret.
    pub jwt_keys: Option<serde_json::Value>,
}

impl Services {
    pub fn new(
        config: Arc<Config>,
        store: Store,
        seal: Sealer,
        jwt_keys: Option<serde_json::Value>,
    ) -> Self {
        static NEXT_GENERATION: AtomicU64 = AtomicU64::new(1);
        Self {
            pages: Arc::new(Pages::new(&config.branding)),
            seal,
            jwt_keys,
            resolver: Arc::default(),
            calls: Arc::new(BackChannelLimits::new(&config)),
            key_fetches_in_vain: Arc::default(),
            generation: NEXT_GENERATION.fetch_add(1, Ordering::Relaxed),
            keeps_assertions: config.passes_assertions_on(),
            refreshes: Arc::new(MetadataRefreshTimes::new(&config)),
            config,
            store,
        }
    }
}

/// For each partner with metadata, when a bad signature last made us fetch it.
pub struct MetadataRefreshTimes(pub HashMap<String, Arc<Mutex<Option<Instant>>>>);

impl MetadataRefreshTimes {
    pub fn new(config: &Config) -> Self {
        let described = config.partners.all().iter().filter(|partner| partner.metadata.is_some());
        Self(described.map(|partner| (partner.name.clone(), Arc::default())).collect())
    }
}

/// The calls that each partner may have under way, so that one which hangs holds up no other.
pub struct BackChannelLimits(pub HashMap<String, Semaphore>);

impl BackChannelLimits {
    pub fn new(config: &Config) -> Self {
        let room = || Semaphore::new(config.limits.backchannel_calls.get().into());
        Self(config.partners.sources().map(|(partner, _)| (partner.name.clone(), room())).collect())
    }
}
