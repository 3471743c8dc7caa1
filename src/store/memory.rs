//! Sessions and records in this process's memory.

use std::sync::Arc;

use dashmap::DashMap;
use jiff::{SignedDuration, Timestamp};

use super::{Error, Handle, Key, Kind, Session, SessionId};

#[derive(Default)]
pub struct Memory {
    sessions: DashMap<SessionId, Arc<Session>>,
    records: DashMap<Key, Record>,
    /// Bytes by kind. Removals are noticed at the next sweep.
    weights: DashMap<Kind, usize>,
}

struct Record {
    value: Vec<u8>,
    until: Timestamp,
}

impl Record {
    fn weight(&self) -> usize {
        self.value.len() + size_of::<(Key, Self)>()
    }
}

const ROOM_FOR_EACH_KIND: usize = 256 << 20;

impl Memory {
    pub fn session(&self, id: SessionId) -> Option<Arc<Session>> {
        self.sessions.get(&id).map(|session| Arc::clone(&session))
    }

    pub fn sessions_with(&self, handle: Handle) -> Vec<Arc<Session>> {
        self.sessions
            .iter()
            .filter(|session| {
                session.data().handle == Some(handle) || session.data().lineage == handle
            })
            .map(|session| Arc::clone(&session))
            .collect()
    }

    pub fn open(&self, session: Session) -> Arc<Session> {
        let session = Arc::new(session);
        self.sessions.insert(session.id, Arc::clone(&session));
        session
    }

    pub fn end(&self, id: SessionId) {
        if let Some((_, session)) = self.sessions.remove(&id) {
            session.end();
        }
    }

    pub fn put(&self, key: Key, value: Vec<u8>, until: Timestamp) -> Result<(), Error> {
        let record = self.admit(key.kind, Record { value, until })?;
        self.records.insert(key, record);
        Ok(())
    }

    pub fn get(&self, key: Key, now: Timestamp) -> Option<Vec<u8>> {
        self.records
            .get(&key)
            .filter(|record| now < record.until)
            .map(|record| record.value.clone())
    }

    pub fn take(&self, key: Key, now: Timestamp) -> Option<Vec<u8>> {
        self.records
            .remove(&key)
            .filter(|(_, record)| now < record.until)
            .map(|(_, record)| record.value)
    }

    pub fn count(
        &self,
        key: Key,
        change: i64,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<i64, Error> {
        let fresh = || Record { value: b"0".to_vec(), until };
        let mut record =
            self.records.entry(key).or_try_insert_with(|| self.admit(key.kind, fresh()))?;
        if now >= record.until {
            *record = fresh();
        }
        let count = serde_json::from_slice::<i64>(&record.value)?.saturating_add(change);
        record.value = count.to_string().into_bytes();
        Ok(count)
    }

    fn admit(&self, kind: Kind, record: Record) -> Result<Record, Error> {
        let mut weight = self.weights.entry(kind).or_default();
        if *weight + record.weight() > ROOM_FOR_EACH_KIND {
            return Err(Error::Full(kind));
        }
        *weight += record.weight();
        Ok(record)
    }

    pub fn sweep(&self, now: Timestamp, idle_timeout: SignedDuration) {
        self.sessions.retain(|_, session| session.is_live(now, idle_timeout));
        self.weights.clear();
        self.records.retain(|key, record| {
            if now < record.until {
                *self.weights.entry(key.kind).or_default() += record.weight();
            }
            now < record.until
        });
    }
}
