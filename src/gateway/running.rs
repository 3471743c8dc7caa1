//! What lasts for as long as the gateway runs, whatever is reloaded.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use tokio::task::JoinSet;

use super::Gateway;
use crate::net::{ConnectionLimiter, Workers};
use crate::store::StateDir;

/// A gateway that serves for as long as the runtime that started it.
pub struct Running {
    pub(super) current: ArcSwap<Gateway>,
    pub(super) limiter: Arc<ConnectionLimiter>,
    pub(super) workers: Arc<Workers>,
    /// Those of the present configuration.
    pub(super) tasks: Mutex<JoinSet<()>>,
    /// Whether the store may hold sessions of partners or users who are gone.
    pub(super) purge_pending: AtomicBool,
    pub(super) is_stopping: AtomicBool,
    pub(super) _folder: StateDir,
}
