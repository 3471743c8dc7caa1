//! Sessions and short-lived records. Knows nothing of SAML or HTTP.

mod memory;
mod secret;
mod session;
mod token;

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use secret::load_secret;
pub use session::{Handle, Session, SessionData};
pub use token::{Lineage, SessionId, Token};

use crate::refusal::{Code, Refusal};
use memory::Memory;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the store holds as many records of the kind {0:?} as it may")]
    Full(Kind),
    #[error("a stored record cannot be read: {0}")]
    Damaged(#[from] serde_json::Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Code::Unavailable.because(error)
    }
}

/// Each kind has room of its own, so that a flood of one cannot push out another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// An assertion or artifact that has logged someone in.
    Used,
    /// An assertion that waits for its artifact to be resolved.
    Artifact,
    /// An assertion that a partner may ask for again by its ID.
    Issued,
    /// That someone was sent to a partner, which may therefore ask about them.
    Sent,
    /// A form that waits for its sender to log in.
    HeldForm,
    /// The part of an unfinished login that does not fit in a cookie.
    Pending,
    /// A count of password attempts.
    Attempts,
}

/// A record's name. It is a hash, so the store holds nothing that could be presented to us.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    kind: Kind,
    hash: [u8; 32],
}

impl Key {
    pub fn new(kind: Kind, parts: &[&str]) -> Self {
        Self { kind, hash: hash(parts) }
    }
}

fn hash(parts: &[&str]) -> [u8; 32] {
    let mut hash = openssl::sha::Sha256::new();
    for part in parts {
        hash.update(&(part.len() as u64).to_be_bytes());
        hash.update(part.as_bytes());
    }
    hash.finish()
}

#[derive(Default)]
pub struct Store {
    memory: Memory,
}

impl Store {
    /// A live session. Finding it does not count as using it.
    pub async fn session(
        &self,
        id: SessionId,
        now: Timestamp,
        idle_timeout: SignedDuration,
    ) -> Result<Option<Arc<Session>>, Error> {
        Ok(self.memory.session(id).filter(|session| session.is_live(now, idle_timeout)))
    }

    pub async fn sessions_with(&self, handle: Handle) -> Result<Vec<Arc<Session>>, Error> {
        Ok(self.memory.sessions_with(handle))
    }

    pub async fn open(&self, session: Session) -> Result<Arc<Session>, Error> {
        Ok(self.memory.open(session))
    }

    pub async fn end_all(&self, handle: Handle) -> Result<(), Error> {
        self.memory.sessions_with(handle).iter().for_each(|session| self.memory.end(session.id));
        Ok(())
    }

    pub async fn put(
        &self,
        key: Key,
        value: &impl Serialize,
        until: Timestamp,
    ) -> Result<(), Error> {
        self.memory.put(key, serde_json::to_vec(value)?, until)
    }

    pub async fn get<T: DeserializeOwned>(
        &self,
        key: Key,
        now: Timestamp,
    ) -> Result<Option<T>, Error> {
        Ok(self.memory.get(key, now).map(|bytes| serde_json::from_slice(&bytes)).transpose()?)
    }

    /// Removes a record. Of any number of racing callers, one gets it.
    pub async fn take<T: DeserializeOwned>(
        &self,
        key: Key,
        now: Timestamp,
    ) -> Result<Option<T>, Error> {
        Ok(self.memory.take(key, now).map(|bytes| serde_json::from_slice(&bytes)).transpose()?)
    }

    /// Adds to a counter, which lasts `until` from when it is made, and returns the new count.
    /// Of any number of racing callers that add one, exactly one sees 1.
    pub async fn count(
        &self,
        key: Key,
        change: i64,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<i64, Error> {
        self.memory.count(key, change, now, until)
    }

    /// Frees what has expired.
    pub fn sweep(&self, now: Timestamp, idle_timeout: SignedDuration) {
        self.memory.sweep(now, idle_timeout);
    }
}

#[cfg(test)]
mod tests;
