//! What the endpoints share, under one configuration.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::back_channel::Calls;
use super::refresh::Refreshes;
use crate::config::Config;
use crate::crypto::seal::Seal;
use crate::net::Resolver;
use crate::store::Store;
use crate::web::pages::Pages;

pub struct Services {
    pub config: Arc<Config>,
    pub store: Store,
    pub pages: Arc<Pages>,
    pub(super) resolver: Resolver,
    pub(super) refreshes: Refreshes,
    pub(super) calls: Calls,
    /// Tells this configuration from earlier ones.
    pub(super) generation: u64,
    pub(super) keeps_assertions: bool,
    pub(super) seal: Seal,
    pub(super) jwt_keys: serde_json::Value,
}

impl Services {
    pub fn new(config: Arc<Config>, store: Store, seal: Seal, jwt_keys: serde_json::Value) -> Self {
        static NEXT_GENERATION: AtomicU64 = AtomicU64::new(1);
        Self {
            pages: Arc::new(Pages::new(&config.branding)),
            seal,
            jwt_keys,
            resolver: Resolver::default(),
            calls: Calls::new(&config),
            generation: NEXT_GENERATION.fetch_add(1, Ordering::Relaxed),
            keeps_assertions: config.passes_assertions_on(),
            refreshes: Refreshes::new(&config),
            config,
            store,
        }
    }
}
