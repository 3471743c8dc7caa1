//! One person's login in one browser.

use std::any::Any;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, Mutex};

use jiff::{SignedDuration, Timestamp};
use tokio::sync::Notify;

use super::SessionId;
use crate::identity::Identity;
use crate::protocol::Subject;

/// A name that some sessions share. A hash, like every name in the store.
#[derive(Clone, Copy, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Handle(pub(super) [u8; 20]);

impl Handle {
    pub fn new(parts: &[&str]) -> Self {
        Self(super::hash(parts).first_chunk().copied().unwrap_or_default())
    }
}

pub struct SessionData {
    pub identity: Identity,
    /// Names the message that opened the session, so that reloading it can be told from a replay.
    pub opened_by: String,
    /// Shared by this person's sessions in this browser.
    pub lineage: Handle,
    /// The name by which the partner can end it.
    pub handle: Option<Handle>,
    /// What the partner calls the person and this login, for asking it to end that too.
    pub at_partner: Option<(Subject, Option<String>)>,
    derived: Mutex<Vec<Derived>>,
}

struct Derived {
    key: u64,
    until: Timestamp,
    value: Arc<dyn Any + Send + Sync>,
}

impl SessionData {
    pub fn new(identity: Identity, opened_by: String) -> Self {
        Self {
            identity,
            opened_by,
            lineage: Handle::default(),
            handle: None,
            at_partner: None,
            derived: Mutex::default(),
        }
    }

    /// Something that follows from this session, made once and kept for a while.
    pub fn derived<T: Any + Send + Sync, E>(
        &self,
        key: u64,
        now: Timestamp,
        kept: SignedDuration,
        make: impl FnOnce() -> Result<T, E>,
    ) -> Result<Arc<T>, E> {
        let mut all = self.derived.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        let known = all.iter().find(|known| known.key == key && now < known.until);
        if let Some(Ok(value)) = known.map(|known| Arc::clone(&known.value).downcast()) {
            return Ok(value);
        }
        let value = Arc::new(make()?);
        all.retain(|known| now < known.until);
        all.push(Derived { key, until: now + kept, value: Arc::clone(&value) as _ });
        Ok(value)
    }
}

pub struct Session {
    pub id: SessionId,
    pub opened: Timestamp,
    pub expires: Timestamp,
    data: Arc<SessionData>,
    /// In milliseconds. Zero until the cookie first comes back.
    last_used: AtomicI64,
    has_ended: AtomicBool,
    ending: Notify,
}

impl Session {
    pub fn new(id: SessionId, data: SessionData, opened: Timestamp, expires: Timestamp) -> Self {
        Self {
            id,
            opened,
            expires,
            data: Arc::new(data),
            last_used: 0.into(),
            has_ended: false.into(),
            ending: Notify::new(),
        }
    }

    pub fn data(&self) -> Arc<SessionData> {
        Arc::clone(&self.data)
    }

    pub fn touch(&self, now: Timestamp) {
        self.last_used.fetch_max(now.as_millisecond(), Ordering::Relaxed);
    }

    pub fn was_used(&self) -> bool {
        self.last_used.load(Ordering::Relaxed) != 0
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::SeqCst)
    }

    /// Returns when the session ends or expires. Until then it counts as being in use.
    pub async fn in_use_until_ended(self: Arc<Self>, idle_timeout: SignedDuration) {
        loop {
            let (ending, now) = (self.ending.notified(), Timestamp::now());
            if self.has_ended() || now >= self.expires {
                return;
            }
            self.touch(now);
            let pause = (idle_timeout / 2).min(self.expires.duration_since(now));
            let _ = tokio::time::timeout(pause.unsigned_abs(), ending).await;
        }
    }

    pub(super) fn end(&self) {
        self.has_ended.store(true, Ordering::SeqCst);
        self.ending.notify_waiters();
    }

    pub(super) fn is_live(&self, now: Timestamp, idle_timeout: SignedDuration) -> bool {
        let idle = now.as_millisecond()
            - self.last_used.load(Ordering::Relaxed).max(self.opened.as_millisecond());
        now < self.expires && i128::from(idle) < idle_timeout.as_millis()
    }
}
