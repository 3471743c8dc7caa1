//! One person's login in one browser.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use jiff::{SignedDuration, Timestamp};
use tokio::sync::Notify;

use super::data::SessionData;
use super::lookup_key::LookupKey;
use super::{Error, SessionId, lock, packed};

/// How long a session stays unpacked after its last use.
const KEPT_UNPACKED_MILLISECONDS: i64 = 120_000;
/// Its use is written down once that has moved on by this part of the idle timeout.
const SAVES_PER_IDLE_TIMEOUT: i32 = 20;

pub struct Session {
    pub id: SessionId,
    pub opened: Timestamp,
    pub expires: Timestamp,
    /// As it is stored, which takes a fraction of the room.
    pub(super) packed: Box<[u8]>,
    unpacked: Mutex<Option<Arc<SessionData>>>,
    /// In milliseconds. Zero until the cookie first comes back.
    last_used: AtomicI64,
    saved_use: AtomicI64,
    /// For a cached copy, the epoch of unbroken contact with Redis in which it was last seen there.
    pub(super) confirmed_in: AtomicU64,
    has_ended: AtomicBool,
    open_streams: AtomicU32,
    ending: Notify,
}

impl Session {
    pub fn new(
        id: SessionId,
        data: &SessionData,
        opened: Timestamp,
        expires: Timestamp,
    ) -> Result<Self, Error> {
        Self::from_packed(id, packed::pack(data, opened, expires)?.into())
    }

    pub(super) fn from_packed(id: SessionId, packed: Box<[u8]>) -> Result<Self, Error> {
        let (opened, expires) = packed::times(&packed)?;
        Ok(Self {
            id,
            opened,
            expires,
            packed,
            unpacked: Mutex::default(),
            last_used: 0.into(),
            saved_use: 0.into(),
            confirmed_in: 0.into(),
            has_ended: false.into(),
            open_streams: 0.into(),
            ending: Notify::new(),
        })
    }

    pub fn data(&self) -> Result<Arc<SessionData>, Error> {
        let mut unpacked = lock(&self.unpacked);
        match &*unpacked {
            Some(data) => Ok(Arc::clone(data)),
            None => Ok(Arc::clone(unpacked.insert(Arc::new(self.peek()?)))),
        }
    }

    /// The same, for a pass over many sessions: nothing is kept.
    pub fn peek(&self) -> Result<SessionData, Error> {
        packed::unpack(&self.packed)
    }

    pub fn last_used(&self) -> Timestamp {
        Timestamp::from_millisecond(self.last_active()).unwrap_or(self.opened)
    }

    pub fn was_used(&self) -> bool {
        self.last_used.load(Ordering::Relaxed) != 0
    }

    /// Whether it was ended, or has reached the end of its lifetime.
    pub fn is_over(&self, now: Timestamp) -> bool {
        self.has_ended() || now >= self.expires
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::SeqCst)
    }

    /// Returns when the session ends or expires. Until then it counts as being in use.
    pub async fn in_use_until_ended(self: Arc<Self>, idle_timeout: SignedDuration) {
        let _open = OpenStream::of(&self);
        loop {
            let ending = self.ending.notified();
            let now = Timestamp::now();
            if self.is_over(now) {
                return;
            }
            self.touch(now);
            let pause = (idle_timeout / 2).min(self.expires.duration_since(now));
            let _ = tokio::time::timeout(pause.unsigned_abs(), ending).await;
        }
    }

    pub(super) fn says_the_same_as(&self, other: &Self) -> bool {
        packed::fields(&self.packed) == packed::fields(&other.packed)
    }

    pub(super) fn has_open_stream(&self) -> bool {
        self.open_streams.load(Ordering::Relaxed) > 0
    }

    pub(super) fn handles(&self) -> impl Iterator<Item = LookupKey> + use<> {
        packed::handles(&self.packed).into_iter().flatten()
    }

    pub fn touch(&self, now: Timestamp) {
        if self.last_used.load(Ordering::Relaxed) < now.as_millisecond() {
            self.last_used.fetch_max(now.as_millisecond(), Ordering::Relaxed);
        }
    }

    /// Takes note of a use that the store has on record.
    pub(super) fn was_saved_as_used(&self, millisecond: i64) {
        self.last_used.fetch_max(millisecond, Ordering::Relaxed);
        self.saved_use.fetch_max(millisecond, Ordering::Relaxed);
    }

    pub(super) fn last_active(&self) -> i64 {
        self.last_used.load(Ordering::Relaxed).max(self.opened.as_millisecond())
    }

    /// With a zero timeout, any use counts.
    pub(super) fn has_unsaved_use(&self, idle_timeout: SignedDuration) -> bool {
        let saved = self.saved_use.load(Ordering::Relaxed).max(self.opened.as_millisecond());
        i128::from(self.last_active() - saved) > (idle_timeout / SAVES_PER_IDLE_TIMEOUT).as_millis()
    }

    pub(super) fn drop_decoded(&self, now: Timestamp) {
        if now.as_millisecond() - self.last_active() > KEPT_UNPACKED_MILLISECONDS {
            *lock(&self.unpacked) = None;
        }
    }

    pub(super) fn end(&self) {
        self.has_ended.store(true, Ordering::SeqCst);
        self.ending.notify_waiters();
    }

    pub(super) fn is_live(&self, now: Timestamp, idle_timeout: SignedDuration) -> bool {
        now < self.expires
            && i128::from(now.as_millisecond() - self.last_active()) < idle_timeout.as_millis()
    }
}

struct OpenStream<'s>(&'s Session);

impl<'s> OpenStream<'s> {
    fn of(session: &'s Session) -> Self {
        session.open_streams.fetch_add(1, Ordering::Relaxed);
        Self(session)
    }
}

impl Drop for OpenStream<'_> {
    fn drop(&mut self) {
        self.0.open_streams.fetch_sub(1, Ordering::Relaxed);
    }
}
