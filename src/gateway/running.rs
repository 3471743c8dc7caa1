//! What lasts for as long as the gateway runs, whatever is reloaded.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};

use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::task::JoinSet;

use super::Gateway;
use crate::config::Config;
use crate::net::{
    ChallengeLookup, ConnectionLimiter, ListenerSettings, ServerCertificate, Workers, server_config,
};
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
    pub(super) acme_certificates: ArcSwap<Vec<AcmeCertificate>>,
    pub(super) acme_challenges: OnceLock<ChallengeLookup>,
    pub(super) _folder: StateDir,
}

#[derive(PartialEq)]
pub struct AcmeCertificate {
    pub name: String,
    pub certificate: ServerCertificate,
    pub expires: Timestamp,
}

impl Running {
    /// Gives new connections the present certificates and limits.
    pub(super) fn update_listeners(&self) {
        let gateway = self.current.load();
        let Config { server, limits, .. } = &*gateway.config;
        let issued = self.acme_certificates.load();
        let issued = issued.iter().map(|issued| &issued.certificate);
        let certificates: Vec<_> = issued.chain(&server.certificates).cloned().collect();
        let is_tls = server.acme.is_some() || !server.certificates.is_empty();
        self.limiter.settings.store(Arc::new(ListenerSettings {
            tls: is_tls.then(|| server_config(&certificates)),
            acme_challenges: server.acme.as_ref().and(self.acme_challenges.get().cloned()),
            back_channel_tls: server.soap_listener.as_ref().map(|(_, tls)| Arc::clone(tls)),
            connections: limits.connections.get() as usize,
            header_bytes: limits.header_bytes,
            header_timeout: limits.header_timeout.unsigned_abs(),
            slow_reader_timeout: limits.slow_reader_timeout.unsigned_abs(),
        }));
    }
}
