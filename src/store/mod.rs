//! Sessions and short-lived records, in one file or in Redis. Knows nothing of SAML or HTTP.

mod lookup_key;
mod record;
mod state_dir;
mod table;

mod data;
mod token;

mod packed;

mod session;

mod bearer_sessions;
mod embedded;
mod locks;
mod passwords;
mod pins;
mod redis;

mod api_tokens;

#[cfg(test)]
mod tests;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::config::{self, Config};
use crate::crypto::base64;
use crate::refusal::{Code, Refusal};
use bearer_sessions::BearerSessions;
use embedded::Embedded;
use record::{Quota, Record};
use redis::RedisStore;

pub use self::redis::probe as probe_redis;
pub use api_tokens::{ApiToken, MAX_TOKENS_PER_ACCOUNT, TokenOrder, token_entry};
pub use bearer_sessions::{BearerSession, TokenDigest};
pub use data::SessionData;
pub use embedded::STORE_FILE;
pub use lookup_key::LookupKey;
pub use passwords::{BasicChallenge, KeptPassword, PasswordOwner};
pub use pins::AccountPin;
pub use record::{Key, Kind};
pub use session::Session;
pub use state_dir::StateDir;
pub use table::{IfPresent, Table};
pub use token::{SessionFamily, SessionId, Token};

/// Longer than any app keeps a session of its own.
const CLOSED_FAMILY_KEPT: SignedDuration = SignedDuration::from_hours(30 * 24);

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the store already holds {0}")]
    Full(String),
    #[error("the store is damaged: {0}")]
    Damaged(String),
    #[error("{0}")]
    Failed(String),
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Code::Unavailable.because(error)
    }
}

#[derive(Clone, Copy)]
pub struct StoreLimits {
    pub idle_timeout: SignedDuration,
    pub sessions: usize,
    pub pending_logins: u32,
    /// Only apps' bound cookies depend on a session family after its sessions are gone.
    pub remembers_closed_families: bool,
}

impl StoreLimits {
    pub fn of(config: &Config) -> Self {
        Self {
            idle_timeout: config.sessions.idle_timeout,
            sessions: config.limits.sessions.get() as usize,
            pending_logins: config.limits.pending_logins,
            remembers_closed_families: config.apps.iter().any(|app| !app.cookies.is_empty()),
        }
    }
}

/// A view of the store under one configuration's bounds.
#[derive(Clone)]
pub struct Store {
    backend: Backend,
    quota: Arc<Quota>,
    limits: StoreLimits,
    pub bearers: Arc<BearerSessions>,
}

#[derive(Clone)]
enum Backend {
    Embedded(Arc<Embedded>),
    RedisStore(Arc<RedisStore>),
}

/// Both backends have the same methods, and their futures need no box this way.
macro_rules! either {
    ($store:ident.$($call:tt)*) => {
        match &$store.backend {
            Backend::Embedded(backend) => backend.$($call)*,
            Backend::RedisStore(backend) => backend.$($call)*,
        }
    };
}

impl Store {
    pub fn embedded(folder: &StateDir, limits: StoreLimits) -> Result<Self, Error> {
        let quota = Arc::default();
        Ok(Self {
            backend: Backend::Embedded(Embedded::load(folder, &quota)?.into()),
            quota,
            limits,
            bearers: Arc::default(),
        })
    }

    /// It connects at the first [`Self::tick`].
    pub fn shared(redis: config::Redis, secret: String, limits: StoreLimits) -> Self {
        Self {
            backend: Backend::RedisStore(RedisStore::new(redis, secret).into()),
            quota: Arc::default(),
            limits,
            bearers: Arc::default(),
        }
    }

    pub fn within(&self, limits: StoreLimits) -> Self {
        Self { limits, ..self.clone() }
    }

    pub fn renew_credentials(&self, config: &Config) {
        if let (Backend::RedisStore(shared), Some(redis)) = (&self.backend, &config.redis) {
            shared.renew_credentials(redis);
        }
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.backend, Backend::RedisStore(_))
    }

    /// A live session. Finding it does not count as using it.
    pub async fn session(
        &self,
        id: SessionId,
        now: Timestamp,
    ) -> Result<Option<Arc<Session>>, Error> {
        let is_live = |session: &Arc<Session>| self.is_live(session, now);
        Ok(match &self.backend {
            Backend::Embedded(embedded) => embedded.session(id).filter(is_live),
            // One that looks idle here may have been used at another node.
            Backend::RedisStore(shared) => match shared.cached(id, now).filter(is_live) {
                Some(session) => Some(session),
                None => Box::pin(shared.fetch(id)).await?.filter(is_live),
            },
        })
    }

    pub async fn touch(&self, session: &Session, now: Timestamp) {
        let is_first = !session.was_used();
        session.touch(now);
        // Other nodes must know at once that the cookie came back, or they would suspect a loop.
        if is_first && let Backend::RedisStore(shared) = &self.backend {
            let _ = Box::pin(shared.save_use(session, now, self.limits.idle_timeout)).await;
        }
    }

    /// Once this returns, the session and every earlier change are safe from a crash.
    pub async fn open(&self, session: Session) -> Result<(), Error> {
        if self.session_count() >= self.limits.sessions {
            return Err(Error::Full(format!(
                "{} sessions (limits.sessions)",
                self.limits.sessions
            )));
        }
        match &self.backend {
            Backend::Embedded(embedded) => embedded.open(session).await,
            Backend::RedisStore(shared) => shared.open(session, self.limits.idle_timeout).await,
        }
    }

    pub async fn sessions_with(&self, handle: LookupKey) -> Result<Vec<Arc<Session>>, Error> {
        either!(self.sessions_with(handle).await)
    }

    /// With those that look idle, since another node may have a use to report.
    pub async fn all_sessions(&self) -> Result<Vec<Arc<Session>>, Error> {
        either!(self.all_sessions().await)
    }

    /// Those that have a stream open at this node.
    pub async fn streaming_sessions(&self) -> Vec<Arc<Session>> {
        either!(self.streaming_sessions().await)
    }

    pub fn is_live(&self, session: &Session, now: Timestamp) -> bool {
        session.is_live(now, self.limits.idle_timeout)
    }

    pub async fn end(&self, ids: &[SessionId]) -> Result<(), Error> {
        either!(self.end(ids).await)
    }

    /// `known` are sessions of the family that are at hand. They end even if Redis has evicted
    /// the family's list.
    pub async fn end_family(&self, family: LookupKey, known: &[SessionId]) -> Result<(), Error> {
        let mut ids = either!(self.ids_with(family).await)?;
        let unlisted: Vec<_> = known.iter().filter(|id| !ids.contains(id)).copied().collect();
        ids.extend(unlisted);
        self.end(&ids).await
    }

    /// Keeps a later login from continuing a session family that was logged out or revoked. Call it
    /// before the sessions are ended, which writes this down too.
    pub async fn close_family(&self, family: LookupKey, now: Timestamp) -> Result<(), Error> {
        if self.limits.remembers_closed_families {
            self.count(closed(family), 1, now, now + CLOSED_FAMILY_KEPT).await?;
        }
        Ok(())
    }

    pub async fn is_closed(&self, family: LookupKey, now: Timestamp) -> Result<bool, Error> {
        Ok(self.get::<i64>(closed(family), now).await?.is_some())
    }

    pub async fn put(
        &self,
        key: Key,
        value: &impl Serialize,
        until: Timestamp,
    ) -> Result<(), Error> {
        self.quota.check(key.kind, self.limits.pending_logins)?;
        let record = Record { value: serde_json::to_vec(value)?, until };
        self.quota.note(key.kind, &record, 1);
        either!(self.put(key, record).await)
    }

    pub async fn get<T: DeserializeOwned>(
        &self,
        key: Key,
        now: Timestamp,
    ) -> Result<Option<T>, Error> {
        value_of(either!(self.get(key).await)?, now)
    }

    /// Removes a record. Of any number of racing callers, one gets it.
    pub async fn take<T: DeserializeOwned>(
        &self,
        key: Key,
        now: Timestamp,
    ) -> Result<Option<T>, Error> {
        let record = either!(self.take(key).await)?;
        value_of(record.inspect(|record| self.quota.note(key.kind, record, -1)), now)
    }

    /// Adds to a counter, which lasts `until` from when it is made, and returns the new count.
    /// Of any number of racing callers that add one, exactly one sees 1.
    ///
    /// It does not wait for the disk: [`Self::open`] or [`Self::flush`] must follow where it matters.
    pub async fn count(
        &self,
        key: Key,
        change: i64,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<i64, Error> {
        self.quota.check(key.kind, self.limits.pending_logins)?;
        let count = either!(self.count(key, change, now, until).await)?;
        if count == change {
            self.quota.note(key.kind, &Record { value: Vec::new(), until }, 1);
        }
        Ok(count)
    }

    /// Marks something as used until then, as [`Self::count`] does. False if it already was.
    pub async fn use_once(
        &self,
        name: &[&str],
        now: Timestamp,
        until: Timestamp,
    ) -> Result<bool, Error> {
        Ok(self.count(Key::new(Kind::Used, name), 1, now, until).await? == 1)
    }

    pub async fn entry<T: DeserializeOwned>(
        &self,
        table: Table,
        name: &str,
    ) -> Result<Option<T>, Error> {
        either!(self.entry(table, name).await)?.map(|value| table::decode(&value)).transpose()
    }

    /// The whole table, by name.
    pub async fn entries<T: DeserializeOwned>(
        &self,
        table: Table,
    ) -> Result<Vec<(String, T)>, Error> {
        let all = either!(self.entries(table).await)?;
        all.into_iter().map(|(name, value)| Ok((name, table::decode(&value)?))).collect()
    }

    /// Returns whether it was written, and only once that is safe from a crash.
    pub async fn set_entry(
        &self,
        table: Table,
        name: &str,
        value: &impl Serialize,
        if_present: IfPresent,
    ) -> Result<bool, Error> {
        let value = table::encode(value)?;
        either!(self.set_entry(table, name, value, if_present).await)
    }

    pub async fn remove_entry(&self, table: Table, name: &str) -> Result<(), Error> {
        either!(self.remove_entry(table, name).await)
    }

    /// Returns when every change so far is safe from a crash.
    pub async fn flush(&self) -> Result<(), Error> {
        match &self.backend {
            Backend::Embedded(embedded) => embedded.flush().await,
            Backend::RedisStore(_) => Ok(()),
        }
    }

    /// Keeps in touch with Redis. To be called several times a second.
    pub async fn tick(&self, now: Timestamp) {
        if let Backend::RedisStore(shared) = &self.backend {
            shared.tick(now).await;
        }
    }

    pub async fn trim_cache(&self, now: Timestamp) {
        if let Backend::RedisStore(shared) = &self.backend {
            shared.trim(now, self.limits.idle_timeout).await;
        }
    }

    /// Frees what has expired, and writes down which sessions were used.
    pub async fn sweep(&self, now: Timestamp) {
        self.quota.sweep(now);
        either!(self.sweep(now, self.limits.idle_timeout).await);
    }

    /// Fills an empty file with a copy of the store. False for Redis, which has its own ways.
    pub async fn copy_to(&self, path: std::path::PathBuf) -> Result<bool, Error> {
        match &self.backend {
            Backend::Embedded(embedded) => embedded.copy_to(path).await.map(|()| true),
            Backend::RedisStore(_) => Ok(false),
        }
    }

    /// Before a stop.
    pub async fn save_all_use(&self, now: Timestamp) -> Result<(), Error> {
        match &self.backend {
            Backend::Embedded(embedded) => embedded.save_all_use().await,
            Backend::RedisStore(shared) => {
                shared.save_uses(now, SignedDuration::ZERO, self.limits.idle_timeout).await
            }
        }
    }

    pub fn session_count(&self) -> usize {
        either!(self.session_count())
    }

    pub fn health(&self) -> Result<(), Error> {
        either!(self.health())
    }

    /// The secret on which all nodes have agreed.
    pub fn shared_secret(&self) -> Option<String> {
        match &self.backend {
            Backend::Embedded(_) => None,
            Backend::RedisStore(shared) => shared.agreed_secret(),
        }
    }
}

fn closed(family: LookupKey) -> Key {
    Key::new(Kind::Used, &["closed lineage", &base64::encode_url(family.0)])
}

fn value_of<T: DeserializeOwned>(
    record: Option<Record>,
    now: Timestamp,
) -> Result<Option<T>, Error> {
    let live = record.filter(|record| now < record.until);
    Ok(live.map(|record| serde_json::from_slice(&record.value)).transpose()?)
}

/// Nothing here leaves a value half changed, so a panic elsewhere is no reason to stop.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The last failure of a backend. Only changes are logged.
struct Health(Mutex<Result<(), Error>>);

impl Health {
    fn new() -> Self {
        Self(Mutex::new(Ok(())))
    }

    fn get(&self) -> Result<(), Error> {
        lock(&self.0).clone()
    }

    fn set(&self, outcome: &Result<(), Error>) {
        match (std::mem::replace(&mut *lock(&self.0), outcome.clone()), outcome) {
            (Ok(()), Err(error)) => {
                tracing::error!(cause = error.to_string(), "the store has failed")
            }
            (Err(_), Ok(())) => tracing::info!("the store works again"),
            _ => {}
        }
    }
}
