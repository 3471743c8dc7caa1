//! The store of a single gateway: everything is read from memory, and every change goes to SQLite.
//!
//! A change names only what changed. The writer copies that thing's present state, so the order
//! of changes does not matter and a failed write can be tried again as it is.

mod database;
mod entries;

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use jiff::{SignedDuration, Timestamp};
use tokio::sync::oneshot;

use super::record::{Quota, Record};
use super::table::Table;
use super::{Error, Health, Key, LookupKey, Session, SessionId, StateDir, lock};
use database::Database;

pub const STORE_FILE: &str = "store.sqlite";
/// Many, so that a pass over all sessions holds up few of them at a time.
const SHARDS: usize = 256;
const WRITE_UNASKED_AFTER: Duration = Duration::from_secs(1);

/// Under load, logins wait up to this long to share a commit, which is much of their cost.
const BETWEEN_COMMITS: Duration = Duration::from_millis(4);

/// Someone who waits for the next commit, and then for a job on the file.
type Waiter = (oneshot::Sender<Result<(), Error>>, Option<Job>);

enum Job {
    Checkpoint,
    CopyTo(PathBuf),
}

pub struct Embedded {
    memory: Arc<Memory>,
    writer: mpsc::Sender<Waiter>,
}

struct Memory {
    sessions: DashMap<SessionId, Arc<Session>>,
    index: Mutex<Index>,
    records: DashMap<Key, Record>,
    entries: DashMap<(Table, String), Vec<u8>>,
    unsaved: Mutex<HashSet<Change>>,
    health: Health,
}

#[derive(Default)]
struct Index {
    by_handle: BTreeSet<(LookupKey, SessionId)>,
    sessions: usize,
}

#[derive(PartialEq, Eq, Hash)]
enum Change {
    Entry((Table, String)),
    Session(SessionId),
    Use(SessionId),
    Record(Key),
}

impl Embedded {
    pub fn load(folder: &StateDir, quota: &Arc<Quota>) -> Result<Self, Error> {
        let memory = Arc::new(Memory {
            sessions: DashMap::with_shard_amount(SHARDS),
            index: Mutex::default(),
            records: DashMap::with_shard_amount(SHARDS),
            entries: DashMap::new(),
            unsaved: Mutex::default(),
            health: Health::new(),
        });
        let database = Database::open(folder.path.join(STORE_FILE), &memory)?;
        let by_handle = memory.sessions.iter().flat_map(|session| {
            let id = session.id;
            session.handles().map(move |handle| (handle, id))
        });
        *lock(&memory.index) =
            Index { by_handle: by_handle.collect(), sessions: memory.sessions.len() };
        memory.records.iter().for_each(|record| quota.note(record.key().kind, &record, 1));

        let (writer, waiters) = mpsc::channel();
        let written = Arc::clone(&memory);
        std::thread::Builder::new()
            .name("store".to_owned())
            .spawn(move || write(database, &written, &waiters))
            .map_err(|error| Error::Failed(error.to_string()))?;
        Ok(Self { memory, writer })
    }

    pub fn session(&self, id: SessionId) -> Option<Arc<Session>> {
        self.memory.sessions.get(&id).map(|session| Arc::clone(&session))
    }

    pub async fn open(&self, session: Session) -> Result<(), Error> {
        let id = session.id;
        {
            let mut index = lock(&self.memory.index);
            index.by_handle.extend(session.handles().map(|handle| (handle, id)));
            index.sessions += 1;
        }
        self.memory.sessions.insert(id, Arc::new(session));
        self.memory.mark(Change::Session(id));
        self.flush().await.inspect_err(|_| self.memory.remove(id))
    }

    pub async fn ids_with(&self, handle: LookupKey) -> Result<Vec<SessionId>, Error> {
        let range = (handle, SessionId([0; 20]))..=(handle, SessionId([u8::MAX; 20]));
        Ok(lock(&self.memory.index).by_handle.range(range).map(|(_, id)| *id).collect())
    }

    pub async fn sessions_with(&self, handle: LookupKey) -> Result<Vec<Arc<Session>>, Error> {
        Ok(self.ids_with(handle).await?.into_iter().filter_map(|id| self.session(id)).collect())
    }

    pub async fn all_sessions(&self) -> Result<Vec<Arc<Session>>, Error> {
        self.in_background(|memory| {
            memory.sessions.iter().map(|session| Arc::clone(&session)).collect()
        })
        .await
    }

    pub async fn streaming_sessions(&self) -> Vec<Arc<Session>> {
        let found = self.in_background(|memory| {
            let streaming = memory.sessions.iter().filter(|session| session.has_open_stream());
            streaming.map(|session| Arc::clone(&session)).collect()
        });
        found.await.unwrap_or_default()
    }

    pub async fn end(&self, ids: &[SessionId]) -> Result<(), Error> {
        ids.iter().for_each(|id| self.memory.remove(*id));
        self.flush().await
    }

    pub async fn put(&self, key: Key, record: Record) -> Result<(), Error> {
        self.memory.records.insert(key, record);
        self.save(key).await.inspect_err(|_| drop(self.memory.records.remove(&key)))
    }

    pub async fn get(&self, key: Key) -> Result<Option<Record>, Error> {
        Ok(self.memory.records.get(&key).map(|record| record.clone()))
    }

    pub async fn take(&self, key: Key) -> Result<Option<Record>, Error> {
        let Some((_, record)) = self.memory.records.remove(&key) else { return Ok(None) };
        self.save(key).await.map(|()| Some(record))
    }

    pub async fn count(
        &self,
        key: Key,
        change: i64,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<i64, Error> {
        let fresh = || Record { value: b"0".to_vec(), until };
        let mut record = self.memory.records.entry(key).or_insert_with(fresh);
        if now >= record.until {
            *record = fresh();
        }
        let count = serde_json::from_slice::<i64>(&record.value)?.saturating_add(change);
        record.value = count.to_string().into_bytes();
        drop(record);
        self.memory.mark(Change::Record(key));
        Ok(count)
    }

    pub async fn flush(&self) -> Result<(), Error> {
        self.commit(None).await
    }

    pub async fn copy_to(&self, path: PathBuf) -> Result<(), Error> {
        self.commit(Some(Job::CopyTo(path))).await
    }

    async fn commit(&self, then: Option<Job>) -> Result<(), Error> {
        let (waiter, written) = oneshot::channel();
        let _ = self.writer.send((waiter, then));
        written.await.map_err(|_| Error::Failed("the store's writer has stopped".to_owned()))?
    }

    pub async fn sweep(&self, now: Timestamp, idle_timeout: SignedDuration) {
        let _ = self.in_background(move |memory| memory.sweep(now, idle_timeout)).await;
    }

    pub async fn save_all_use(&self) -> Result<(), Error> {
        let used = self
            .all_sessions()
            .await?
            .into_iter()
            .filter(|session| session.has_unsaved_use(SignedDuration::ZERO));
        used.for_each(|session| self.memory.mark(Change::Use(session.id)));
        self.commit(Some(Job::Checkpoint)).await
    }

    pub fn session_count(&self) -> usize {
        lock(&self.memory.index).sessions
    }

    pub fn health(&self) -> Result<(), Error> {
        self.memory.health.get()
    }

    async fn save(&self, key: Key) -> Result<(), Error> {
        self.memory.mark(Change::Record(key));
        if key.kind.is_worth_saving() { self.flush().await } else { Ok(()) }
    }

    async fn in_background<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Memory) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let memory = Arc::clone(&self.memory);
        tokio::task::spawn_blocking(move || job(&memory))
            .await
            .map_err(|error| Error::Failed(error.to_string()))
    }
}

impl Memory {
    fn mark(&self, change: Change) {
        if !matches!(change, Change::Record(key) if !key.kind.is_worth_saving()) {
            lock(&self.unsaved).insert(change);
        }
    }

    fn remove(&self, id: SessionId) {
        if let Some((_, session)) = self.sessions.remove(&id) {
            session.end();
            let mut index = lock(&self.index);
            index.sessions -= 1;
            for handle in session.handles() {
                index.by_handle.remove(&(handle, id));
            }
        }
        self.mark(Change::Session(id));
    }

    fn sweep(&self, now: Timestamp, idle_timeout: SignedDuration) {
        let mut over = Vec::new();
        let mut used = Vec::new();
        for session in &self.sessions {
            session.drop_decoded(now);
            if !session.is_live(now, idle_timeout) {
                over.push(session.id);
            } else if session.has_unsaved_use(idle_timeout) {
                used.push(session.id);
            }
        }
        over.into_iter().for_each(|id| self.remove(id));
        used.into_iter().for_each(|id| self.mark(Change::Use(id)));
        self.records.retain(|key, record| {
            if now >= record.until {
                self.mark(Change::Record(*key));
            }
            now < record.until
        });
    }
}

/// One commit serves everyone who is waiting. Returns when the store is dropped.
fn write(mut database: Database, memory: &Memory, waiters: &mpsc::Receiver<Waiter>) {
    let mut last_began = Instant::now();
    loop {
        let first = match waiters.recv_timeout(WRITE_UNASKED_AFTER) {
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
            first => first.ok(),
        };
        std::thread::sleep(BETWEEN_COMMITS.saturating_sub(last_began.elapsed()));
        last_began = Instant::now();
        let waiting: Vec<_> = first.into_iter().chain(waiters.try_iter()).collect();
        let changes = std::mem::take(&mut *lock(&memory.unsaved));
        let outcome = if changes.is_empty() { Ok(()) } else { database.write(&changes, memory) };
        if outcome.is_err() {
            lock(&memory.unsaved).extend(changes);
        }
        memory.health.set(&outcome);
        for (waiter, job) in waiting {
            let _ = waiter.send(outcome.clone().and_then(|()| match job {
                Some(Job::Checkpoint) => database.checkpoint(),
                Some(Job::CopyTo(path)) => database.copy_to(&path),
                None => Ok(()),
            }));
        }
    }
}
