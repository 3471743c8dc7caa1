//! What listeners share while they run: their present settings, a count of connections, and the end.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::Notify;

use super::tls::accept::ChallengeLookup;

/// What a new connection gets. It keeps them for as long as it lasts.
pub struct ListenerSettings {
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub acme_challenges: Option<ChallengeLookup>,
    pub back_channel_tls: Option<Arc<rustls::ServerConfig>>,
    pub connections: usize,
    pub header_bytes: u32,
    pub header_timeout: Duration,
    pub slow_reader_timeout: Duration,
}

impl Default for ListenerSettings {
    /// For a small plain listener.
    fn default() -> Self {
        let minute = Duration::from_secs(60);
        Self {
            tls: None,
            acme_challenges: None,
            back_channel_tls: None,
            connections: 256,
            header_bytes: 1 << 20,
            header_timeout: minute,
            slow_reader_timeout: minute,
        }
    }
}

#[derive(Default)]
pub struct ConnectionLimiter {
    pub settings: ArcSwap<ListenerSettings>,
    open: AtomicUsize,
    is_closing: AtomicBool,
    closing: Notify,
    emptied: Notify,
}

/// One connection's permit. It travels with the socket, so a WebSocket keeps it.
pub struct ConnectionPermit(Arc<ConnectionLimiter>);

impl ConnectionLimiter {
    pub fn connections(&self) -> usize {
        self.open.load(SeqCst)
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(SeqCst)
    }

    /// Takes no more connections, and returns when the last has finished what it was doing.
    pub async fn drain(&self) {
        self.is_closing.store(true, SeqCst);
        self.closing.notify_waiters();
        // Lets the listeners take in what the kernel has already accepted.
        tokio::task::yield_now().await;
        while self.connections() > 0 {
            self.emptied.notified().await;
        }
    }

    pub async fn closing(&self) {
        let closing = self.closing.notified();
        if !self.is_closing() {
            closing.await;
        }
    }

    pub fn try_acquire(self: &Arc<Self>, limit: usize) -> Option<ConnectionPermit> {
        let permit = ConnectionPermit(Arc::clone(self));
        (self.open.fetch_add(1, SeqCst) < limit).then_some(permit)
    }
}

impl ConnectionPermit {
    pub fn is_draining(&self) -> bool {
        self.0.is_closing()
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        if self.0.open.fetch_sub(1, SeqCst) == 1 {
            self.0.emptied.notify_one();
        }
    }
}
