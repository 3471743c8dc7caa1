//! One person's login in one browser.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::identity::Identity;

const MAX_PREDECESSORS: usize = 16;

/// The secret in the cookie. It is never stored.
pub struct Token([u8; 32]);

impl Token {
    pub fn generate() -> Self {
        Self(crate::random::bytes())
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut bytes = [0; 32];
        (URL_SAFE_NO_PAD.decode_slice(text, &mut bytes).ok()? == bytes.len()).then_some(Self(bytes))
    }

    pub fn encode(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.0)
    }

    pub fn id(&self) -> SessionId {
        let mut hash = openssl::sha::Sha256::new();
        hash.update(&self.0);
        let hash = hash.finish();
        SessionId(hash.first_chunk().copied().unwrap_or_default())
    }
}

/// A hash of the token: it names a session, and cannot be used to enter it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SessionId([u8; 20]);

pub struct SessionData {
    pub identity: Identity,
    /// Names the message that opened the session, so that reloading it can be told from a replay.
    pub opened_by: String,
    /// This person's earlier sessions in this browser. Other tabs may still be using them, so they
    /// live on, and end along with this one.
    pub predecessors: Vec<SessionId>,
}

impl SessionData {
    pub fn new(identity: Identity, opened_by: String, previous: Option<&Session>) -> Self {
        let mut predecessors = previous.map(Session::with_predecessors).unwrap_or_default();
        predecessors.truncate(MAX_PREDECESSORS);
        Self { identity, opened_by, predecessors }
    }
}

pub struct Session {
    pub id: SessionId,
    pub expires: Timestamp,
    data: Arc<SessionData>,
    last_used: AtomicI64,
}

impl Session {
    pub fn new(id: SessionId, data: SessionData, now: Timestamp, expires: Timestamp) -> Self {
        Self { id, expires, data: Arc::new(data), last_used: now.as_millisecond().into() }
    }

    pub fn data(&self) -> Arc<SessionData> {
        Arc::clone(&self.data)
    }

    /// This session and its predecessors, the newest first.
    pub fn with_predecessors(&self) -> Vec<SessionId> {
        std::iter::once(self.id).chain(self.data().predecessors.iter().copied()).collect()
    }

    pub fn touch(&self, now: Timestamp) {
        self.last_used.fetch_max(now.as_millisecond(), Ordering::Relaxed);
    }

    pub(super) fn is_live(&self, now: Timestamp, idle_timeout: SignedDuration) -> bool {
        let idle = now.as_millisecond() - self.last_used.load(Ordering::Relaxed);
        now < self.expires && i128::from(idle) < idle_timeout.as_millis()
    }
}
