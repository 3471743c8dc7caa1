//! The store of a cluster, in format 1. Every command touches one key, as Redis Cluster needs.
//!
//! | Key, after the prefix | Holds |
//! | --- | --- |
//! | `s:ID` | A session: `packed`, and `used`. |
//! | `h:HANDLE`, `sessions` | Session IDs, scored by when they end at the latest. |
//! | `rKIND:HASH` | A record: `until`, and `value`. |
//! | `tTABLE` | Lasting entries, each as a field with JSON. |
//! | `ended` | A stream of the IDs of sessions that were ended. An empty one stands for all. |
//! | `secret` | What all nodes derive their keys from. |

mod entries;
mod link;
mod settings;
mod shards;

mod cache;

mod probe;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use jiff::{SignedDuration, Timestamp};
use redis::{Cmd, FromRedisValue, cmd};
use url::Url;

use super::record::Record;
use super::{Error, Health, Key, LookupKey, Session, SessionId, lock};
use crate::config::Redis;
use crate::crypto::base64;
use crate::crypto::digest::sha256_of_list;
use crate::net::BoxError;
use cache::Cache;
use link::RedisConnection;

pub use probe::probe;

/// Keys outlive their contents by this much, so that only the gateways' clocks decide.
const SLACK_MILLISECONDS: i64 = 60_000;

const SET: &str =
    "redis.call('HSET', KEYS[1], unpack(ARGV, 2)) redis.call('PEXPIRE', KEYS[1], ARGV[1])";
const TAKE: &str = "local found = redis.call('HMGET', KEYS[1], 'until', 'value') \
                    redis.call('DEL', KEYS[1]) return found";
const COUNT: &str = "
    if tonumber(redis.call('HGET', KEYS[1], 'until') or 0) <= tonumber(ARGV[1]) then
        redis.call('HSET', KEYS[1], 'until', ARGV[2], 'value', 0)
        redis.call('PEXPIRE', KEYS[1], ARGV[3])
    end
    return redis.call('HINCRBY', KEYS[1], 'value', ARGV[4])";
const LIST: &str = "
    redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', ARGV[1])
    redis.call('ZADD', KEYS[1], ARGV[2], ARGV[3])
    if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[4]) then redis.call('PEXPIRE', KEYS[1], ARGV[4]) end";
const USE: &str = "
    local used = redis.call('HGET', KEYS[1], 'used')
    if not used then return 0 end
    if tonumber(used) < tonumber(ARGV[1]) then
        redis.call('HSET', KEYS[1], 'used', ARGV[1])
        redis.call('PEXPIRE', KEYS[1], ARGV[2])
    end
    return 1";

pub struct RedisStore {
    config: Redis,
    /// `config`, with the credentials and certificates of the last reload.
    latest: ArcSwap<Redis>,
    prefix: String,
    link: Mutex<Option<(RedisConnection, Vec<Url>)>>,
    secret: Mutex<String>,
    /// Until then, `secret` is only this node's proposal.
    has_agreed: AtomicBool,
    cache: Cache,
    sessions: AtomicUsize,
    has_checked_settings: AtomicBool,
    health: Health,
}

impl RedisStore {
    pub fn new(config: Redis, secret: String) -> Self {
        Self {
            prefix: format!(
                "samlgate:1:{}:",
                base64::encode_url(sha256_of_list(&[&config.site]).split_at(6).0)
            ),
            latest: ArcSwap::from_pointee(config.clone()),
            config,
            link: Mutex::default(),
            secret: Mutex::new(secret),
            has_agreed: false.into(),
            cache: Cache::default(),
            sessions: 0.into(),
            has_checked_settings: false.into(),
            health: Health::new(),
        }
    }

    /// They are used from the next connection on.
    pub fn renew_credentials(&self, config: &Redis) {
        self.latest.store(Arc::new(config.clone()));
    }

    pub async fn open(&self, session: Session, idle_timeout: SignedDuration) -> Result<(), Error> {
        let now = session.opened.as_millisecond();
        let expires = session.expires.as_millisecond();
        // Listed first, so that no session exists which a logout could not find.
        for handle in session.handles() {
            let mut list = script(LIST, self.name("h:", &handle.0));
            self.run::<()>(
                list.arg(now - SLACK_MILLISECONDS)
                    .arg(expires)
                    .arg(&session.id.0[..])
                    .arg(lifetime(now, expires)),
            )
            .await?;
        }
        let end = self.list(&session, idle_timeout).await?;
        let mut set = script(SET, self.name("s:", &session.id.0));
        self.run::<()>(
            set.arg(lifetime(now, end)).arg("packed").arg(&*session.packed).arg("used").arg(0),
        )
        .await?;
        self.sessions.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    pub async fn save_use(
        &self,
        session: &Session,
        now: Timestamp,
        idle_timeout: SignedDuration,
    ) -> Result<(), Error> {
        let used = session.last_active();
        let end = self.list(session, idle_timeout).await?;
        let mut note = script(USE, self.name("s:", &session.id.0));
        if self.run(note.arg(used).arg(lifetime(now.as_millisecond(), end))).await? {
            session.was_saved_as_used(used)
        } else {
            self.cache.evict(session.id);
            self.run::<()>(cmd("ZREM").arg(self.name("sessions", &[])).arg(&session.id.0[..]))
                .await?;
        }
        Ok(())
    }

    pub async fn ids_with(&self, handle: LookupKey) -> Result<Vec<SessionId>, Error> {
        Ok(ids(self.run(cmd("ZRANGE").arg(self.name("h:", &handle.0)).arg(0).arg(-1)).await?))
    }

    pub async fn sessions_with(&self, handle: LookupKey) -> Result<Vec<Arc<Session>>, Error> {
        self.read_all(self.ids_with(handle).await?).await
    }

    pub async fn all_sessions(&self) -> Result<Vec<Arc<Session>>, Error> {
        let mut cursor = 0_u64;
        let mut all = std::collections::BTreeSet::new();
        loop {
            let (next, page): (u64, Vec<Vec<u8>>) = self
                .run(
                    cmd("ZSCAN").arg(self.name("sessions", &[])).arg(cursor).arg("COUNT").arg(1000),
                )
                .await?;
            all.extend(ids(page.into_iter().step_by(2).collect()));
            cursor = next;
            if cursor == 0 {
                return self.read_all(all.into_iter().collect()).await;
            }
        }
    }

    pub async fn end(&self, ids: &[SessionId]) -> Result<(), Error> {
        for id in ids {
            let was_cached = self.cache.evict(*id);
            let existed: bool = self.run(cmd("DEL").arg(self.name("s:", &id.0))).await?;
            // Still listed means that an earlier try broke off. Made-up IDs must not fill the stream.
            let mut listed = cmd("ZSCORE");
            listed.arg(self.name("sessions", &[])).arg(&id.0[..]);
            if !existed && !was_cached && self.run::<Option<f64>>(&listed).await?.is_none() {
                continue;
            }
            self.publish_revocation(&id.0).await?;
            self.cache.evict(*id);
            self.run::<()>(cmd("ZREM").arg(self.name("sessions", &[])).arg(&id.0[..])).await?;
        }
        Ok(())
    }

    pub async fn put(&self, key: Key, Record { value, until }: Record) -> Result<(), Error> {
        let now = Timestamp::now().as_millisecond();
        let until = until.as_millisecond();
        self.run(
            script(SET, self.record(key))
                .arg(lifetime(now, until))
                .arg("until")
                .arg(until)
                .arg("value")
                .arg(value),
        )
        .await
    }

    pub async fn get(&self, key: Key) -> Result<Option<Record>, Error> {
        Ok(record(self.run(cmd("HMGET").arg(self.record(key)).arg("until").arg("value")).await?))
    }

    pub async fn take(&self, key: Key) -> Result<Option<Record>, Error> {
        Ok(record(self.run(&script(TAKE, self.record(key))).await?))
    }

    pub async fn count(
        &self,
        key: Key,
        change: i64,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<i64, Error> {
        // A node whose clock is ahead must not free what one that is behind would still accept.
        let lag = if key.kind == super::Kind::Used { SLACK_MILLISECONDS } else { 0 };
        let now = now.as_millisecond();
        let until = until.as_millisecond();
        self.run(
            script(COUNT, self.record(key))
                .arg(now - lag)
                .arg(until)
                .arg(lifetime(now, until))
                .arg(change),
        )
        .await
    }

    pub fn session_count(&self) -> usize {
        self.sessions.load(Ordering::Relaxed)
    }

    pub fn health(&self) -> Result<(), Error> {
        self.health.get()
    }

    pub fn agreed_secret(&self) -> Option<String> {
        self.has_agreed.load(Ordering::SeqCst).then(|| self.secret())
    }

    fn secret(&self) -> String {
        lock(&self.secret).clone()
    }

    /// Adds a session to the list of all, and returns when it ends unless it is used again.
    async fn list(&self, session: &Session, idle_timeout: SignedDuration) -> Result<i64, Error> {
        let end = (session.last_used() + idle_timeout).min(session.expires).as_millisecond();
        self.run::<()>(
            cmd("ZADD").arg(self.name("sessions", &[])).arg("GT").arg(end).arg(&session.id.0[..]),
        )
        .await?;
        Ok(end)
    }

    async fn read(&self, id: SessionId) -> Result<Option<Session>, Error> {
        let (packed, used): (Option<Vec<u8>>, Option<i64>) =
            self.run(cmd("HMGET").arg(self.name("s:", &id.0)).arg("packed").arg("used")).await?;
        let session = packed.map(|packed| Session::from_packed(id, packed.into())).transpose()?;
        Ok(session.inspect(|session| session.was_saved_as_used(used.unwrap_or(0))))
    }

    async fn read_all(&self, ids: Vec<SessionId>) -> Result<Vec<Arc<Session>>, Error> {
        let mut sessions = Vec::new();
        for some in ids.chunks(256) {
            let found =
                futures_util::future::try_join_all(some.iter().map(|id| self.read(*id))).await?;
            sessions.extend(found.into_iter().flatten().map(Arc::new));
        }
        Ok(sessions)
    }

    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        let Some((link, _)) = lock(&self.link).clone() else {
            return Err(self
                .health()
                .err()
                .unwrap_or_else(|| self.failure("it is not connected".into())));
        };
        link.run(command).await.map_err(|error| self.failure(error))
    }

    fn failure(&self, error: BoxError) -> Error {
        let addresses: Vec<_> = self.config.urls.iter().map(link::address).collect();
        Error::Failed(format!("Redis at {}: {error}", addresses.join(", ")))
    }

    fn name(&self, kind: &str, hash: &[u8]) -> String {
        format!("{}{kind}{}", self.prefix, base64::encode_url(hash))
    }

    fn record(&self, key: Key) -> String {
        self.name(&format!("r{}:", key.kind as u8), &key.hash)
    }
}

fn script(source: &str, key: String) -> Cmd {
    let mut command = cmd("EVAL");
    command.arg(source).arg(1).arg(key);
    command
}

fn lifetime(now: i64, until: i64) -> i64 {
    (until - now).max(0) + SLACK_MILLISECONDS
}

fn ids(members: Vec<Vec<u8>>) -> Vec<SessionId> {
    members.into_iter().filter_map(|member| member.try_into().ok().map(SessionId)).collect()
}

fn record((until, value): (Option<i64>, Option<Vec<u8>>)) -> Option<Record> {
    Some(Record { value: value?, until: Timestamp::from_millisecond(until?).ok()? })
}
