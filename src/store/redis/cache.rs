//! This node's copies of sessions, and the contact with Redis that keeps them true.
//!
//! A copy is valid for as long as the node has read the stream of ended sessions without a
//! break. After a break, each copy is looked up again before it is used.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dashmap::{DashMap, Entry};
use jiff::{SignedDuration, Timestamp};
use redis::cmd;

use super::link::{LOCATE_TIMEOUT, RedisConnection, locate};
use super::{RedisStore, script};
use crate::store::{Error, Session, SessionId, lock};

/// The stream keeps about this many entries, and a node that falls a tenth as far behind has a break.
const REVOCATIONS_KEPT: usize = 100_000;
const MAX_BACKLOG: usize = REVOCATIONS_KEPT / 10;
/// The ID before a stream's first entry.
const STREAM_START: &str = "0-0";
/// While connected, a slow sentinel must not hold up the reading of revocations.
const RELOCATE_TIMEOUT: Duration = Duration::from_millis(400);
/// Returns the secret, and whether it had been missing.
const AGREE: &str = "
    local was_missing = redis.call('SET', KEYS[1], ARGV[1], 'NX') and 1 or 0
    return {redis.call('GET', KEYS[1]), was_missing}";
/// In place of a session's ID in the stream: Redis has lost data, so no copy can be trusted.
const ALL_SESSIONS: &[u8] = b"";

type Revocations = Vec<(String, (String, Vec<u8>))>;

/// This node's reading of the stream of revocations.
#[derive(Default)]
enum Feed {
    /// With the ID of the last entry read.
    Following(String),
    #[default]
    Broken,
}

#[derive(Default)]
pub struct Cache {
    sessions: DashMap<SessionId, Arc<Session>>,
    size: AtomicUsize,
    /// Counts the epochs of unbroken contact, from 1.
    epoch: AtomicU64,
    evictions: AtomicU64,
    heard_at_millisecond: AtomicI64,
    feed: Mutex<Feed>,
    located_at_second: AtomicI64,
}

impl Cache {
    /// Returns whether it was here.
    pub fn evict(&self, id: SessionId) -> bool {
        self.evictions.fetch_add(1, SeqCst);
        let Some((_, session)) = self.sessions.remove(&id) else { return false };
        self.size.fetch_sub(1, SeqCst);
        session.end();
        true
    }

    fn chosen(&self, is_chosen: impl Fn(&Arc<Session>) -> bool) -> Vec<Arc<Session>> {
        self.sessions
            .iter()
            .filter(|session| is_chosen(session))
            .map(|session| Arc::clone(&session))
            .collect()
    }
}

/// By a request or a stream, which only the cached copy can tell of the session's end.
fn is_held(session: &Arc<Session>) -> bool {
    Arc::strong_count(session) > 1
}

impl RedisStore {
    pub fn cached(&self, id: SessionId, now: Timestamp) -> Option<Arc<Session>> {
        let session = self.cache.sessions.get(&id)?;
        let is_valid = session.confirmed_in.load(SeqCst) == self.cache.epoch.load(SeqCst)
            && session.was_used()
            && self.is_in_grace(now);
        is_valid.then(|| Arc::clone(&session))
    }

    pub async fn streaming_sessions(&self) -> Vec<Arc<Session>> {
        self.cache.chosen(|session| session.has_open_stream())
    }

    pub async fn fetch(&self, id: SessionId) -> Result<Option<Arc<Session>>, Error> {
        let cache = &self.cache;
        let epoch = cache.epoch.load(SeqCst);
        let evictions = cache.evictions.load(SeqCst);
        let Some(fresh) = self.read(id).await? else {
            if cache.sessions.contains_key(&id) {
                cache.evict(id);
            }
            return Ok(None);
        };
        let session = match cache.sessions.entry(id) {
            Entry::Occupied(known) if fresh.was_used() => {
                known.get().was_saved_as_used(fresh.last_active());
                Arc::clone(known.get())
            }
            Entry::Occupied(known) => Arc::clone(known.get()),
            Entry::Vacant(place) => {
                cache.size.fetch_add(1, SeqCst);
                Arc::clone(&place.insert(Arc::new(fresh)))
            }
        };
        // If something ended meanwhile, it may have been this one, before it was here to evict.
        if cache.evictions.load(SeqCst) == evictions {
            session.confirmed_in.store(epoch, SeqCst);
        }
        Ok(Some(session))
    }

    pub(super) async fn publish_revocation(&self, id: &[u8]) -> Result<(), Error> {
        self.run(
            cmd("XADD")
                .arg(self.name("ended", &[]))
                .arg(("MAXLEN", "~", REVOCATIONS_KEPT, "*", "id"))
                .arg(id),
        )
        .await
    }

    pub async fn tick(&self, now: Timestamp) {
        let outcome = self.listen(now).await;
        if outcome.is_ok() {
            self.cache.heard_at_millisecond.store(now.as_millisecond(), SeqCst);
        } else {
            *lock(&self.link) = None;
            *lock(&self.cache.feed) = Feed::Broken;
            if !self.is_in_grace(now) {
                for session in self.cache.chosen(|_| true) {
                    self.cache.evict(session.id);
                }
            }
        }
        self.health.set(&outcome);
        if outcome.is_ok() && !self.has_checked_settings.swap(true, SeqCst) {
            self.unwise_settings()
                .await
                .iter()
                .for_each(|warning| tracing::warn!("Redis: {warning}"));
        }
    }

    pub async fn sweep(&self, now: Timestamp, idle_timeout: SignedDuration) {
        if self.save_uses(now, idle_timeout, idle_timeout).await.is_ok() {
            let _ = self
                .run::<()>(
                    cmd("ZREMRANGEBYSCORE")
                        .arg(self.name("sessions", &[]))
                        .arg("-inf")
                        .arg(now.as_millisecond() - super::SLACK_MILLISECONDS),
                )
                .await;
        }
        self.cache.sessions.iter().for_each(|session| session.drop_decoded(now));
        self.forget(
            self.cache.chosen(|session| !is_held(session) && !session.is_live(now, idle_timeout)),
        );
    }

    /// `lag` is as in [`Session::has_unsaved_use`].
    pub async fn save_uses(
        &self,
        now: Timestamp,
        lag: SignedDuration,
        idle_timeout: SignedDuration,
    ) -> Result<(), Error> {
        self.save_each(
            &self.cache.chosen(|session| session.has_unsaved_use(lag)),
            now,
            idle_timeout,
        )
        .await
    }

    /// Drops the least recently used tenth once the cache is over its size.
    pub async fn trim(&self, now: Timestamp, idle_timeout: SignedDuration) {
        let size = self.cache.size.load(SeqCst);
        let limit = self.config.cached_sessions;
        if size > limit {
            let mut idle = self.cache.chosen(|session| !is_held(session));
            idle.sort_by_cached_key(|session| session.last_active());
            idle.truncate(size - limit + limit / 10);
            let unsaved: Vec<_> = idle
                .iter()
                .filter(|session| session.has_unsaved_use(idle_timeout))
                .cloned()
                .collect();
            let _ = self.save_each(&unsaved, now, idle_timeout).await;
            drop(unsaved);
            self.forget(idle);
        }
    }

    async fn save_each(
        &self,
        sessions: &[Arc<Session>],
        now: Timestamp,
        idle_timeout: SignedDuration,
    ) -> Result<(), Error> {
        for some in sessions.chunks(256) {
            futures_util::future::try_join_all(
                some.iter().map(|session| self.save_use(session, now, idle_timeout)),
            )
            .await?;
        }
        Ok(())
    }

    fn forget(&self, sessions: Vec<Arc<Session>>) {
        for id in sessions.into_iter().map(|session| session.id) {
            if self.cache.sessions.remove_if(&id, |_, session| !is_held(session)).is_some() {
                self.cache.size.fetch_sub(1, SeqCst);
            }
        }
    }

    fn is_in_grace(&self, now: Timestamp) -> bool {
        i128::from(now.as_millisecond() - self.cache.heard_at_millisecond.load(SeqCst))
            <= self.config.grace.as_millis()
    }

    pub(super) async fn listen(&self, now: Timestamp) -> Result<(), Error> {
        self.connect(now).await?;
        self.sync_secret().await?;
        let mut feed = std::mem::take(&mut *lock(&self.cache.feed));
        if let Feed::Following(last) = feed {
            feed = self.read_revocations(last).await?;
        }
        if let Feed::Broken = feed {
            feed = self.resync().await?;
        }
        *lock(&self.cache.feed) = feed;
        self.count_sessions(now).await?;
        self.check_shards().await
    }

    /// It is a write, so that a replica or a full server counts as away.
    async fn sync_secret(&self) -> Result<(), Error> {
        let (agreed, was_missing): (String, bool) =
            self.run(script(AGREE, self.name("secret", &[])).arg(self.secret())).await?;
        *lock(&self.secret) = agreed;
        self.has_agreed.store(true, SeqCst);
        // Only the first node to come by can see this, so it tells the others.
        if was_missing && matches!(*lock(&self.cache.feed), Feed::Following(_)) {
            tracing::warn!("Redis has lost its keys; every cached session is looked up again");
            self.publish_revocation(ALL_SESSIONS).await?;
        }
        Ok(())
    }

    /// Evicts the sessions that were revoked after the entry `last`.
    async fn read_revocations(&self, last: String) -> Result<Feed, Error> {
        let range = (self.name("ended", &[]), format!("({last}"), "+", "COUNT", MAX_BACKLOG);
        let revocations: Revocations = self.run(cmd("XRANGE").arg(range)).await?;
        let is_data_lost = revocations.iter().any(|(_, (_, id))| id == ALL_SESSIONS);
        if is_data_lost || revocations.len() >= MAX_BACKLOG {
            return Ok(Feed::Broken);
        }
        for id in super::ids(revocations.iter().map(|(_, (_, id))| id.clone()).collect()) {
            self.cache.evict(id);
        }
        Ok(Feed::Following(revocations.into_iter().next_back().map_or(last, |(entry, _)| entry)))
    }

    /// Begins a new epoch. Sessions in use are looked up now, and the others at their next use.
    async fn resync(&self) -> Result<Feed, Error> {
        let range = (self.name("ended", &[]), "+", "-", "COUNT", 1);
        let newest: Revocations = self.run(cmd("XREVRANGE").arg(range)).await?;
        self.cache.epoch.fetch_add(1, SeqCst);
        for session in self.cache.chosen(is_held) {
            self.fetch(session.id).await?;
        }
        let last = newest.into_iter().next().map(|(entry, _)| entry);
        Ok(Feed::Following(last.unwrap_or_else(|| STREAM_START.to_owned())))
    }

    async fn count_sessions(&self, now: Timestamp) -> Result<(), Error> {
        let unexpired = (self.name("sessions", &[]), now.as_millisecond(), "+inf");
        self.sessions.store(self.run(cmd("ZCOUNT").arg(unexpired)).await?, SeqCst);
        Ok(())
    }

    /// Sentinels are asked every second, since a deposed primary goes on answering.
    async fn connect(&self, now: Timestamp) -> Result<(), Error> {
        let connected = lock(&self.link).as_ref().map(|(_, urls)| urls.clone());
        if self.cache.located_at_second.swap(now.as_second(), SeqCst) == now.as_second()
            && connected.is_some()
        {
            return Ok(());
        }
        let limit = if connected.is_some() { RELOCATE_TIMEOUT } else { LOCATE_TIMEOUT };
        let config = self.latest.load_full();
        let urls = match locate(&config, limit).await {
            Ok(urls) if Some(&urls) != connected.as_ref() => urls,
            Err(error) if connected.is_none() => return Err(self.failure(error)),
            _ => return Ok(()),
        };
        let link =
            RedisConnection::connect(&config, &urls).await.map_err(|error| self.failure(error))?;
        *lock(&self.link) = Some((link, urls));
        *lock(&self.cache.feed) = Feed::Broken;
        Ok(())
    }
}
