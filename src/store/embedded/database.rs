//! The SQLite file, in format 1.

use std::collections::HashSet;
use std::fs::{File, Permissions};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, Row, params};

use super::{Change, Memory};
use crate::net::BoxError;
use crate::store::record::Record;
use crate::store::table::Table;
use crate::store::{Error, Key, Kind, Session, SessionId};

const WITNESS: &str = "commits";
const FORMAT: i64 = 1;
/// SQLite does not notice a changed byte inside a value, so each row has a CRC-32.
const SCHEMA: &str = "
    CREATE TABLE sessions (id BLOB NOT NULL UNIQUE, packed BLOB NOT NULL, sum INTEGER NOT NULL);
    CREATE TABLE uses (id BLOB PRIMARY KEY, at INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE records (key BLOB NOT NULL UNIQUE, until INTEGER NOT NULL, value BLOB NOT NULL, sum INTEGER NOT NULL);
    CREATE TABLE commits (count INTEGER NOT NULL);
    INSERT INTO commits VALUES (0);
    PRAGMA user_version = 1;
";
/// Made at its first write. Releases that do not know it leave it alone.
const ENTRIES: &str = "
    CREATE TABLE IF NOT EXISTS entries (
        kind INTEGER NOT NULL, name TEXT NOT NULL, format INTEGER NOT NULL, value BLOB NOT NULL,
        sum INTEGER NOT NULL, PRIMARY KEY (kind, name)
    )";
const ENTRY_FORMAT: i64 = 1;
const SETTINGS: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA secure_delete = FAST;
    PRAGMA temp_store = MEMORY;
    PRAGMA journal_size_limit = 16777216;
";

pub struct Database {
    path: PathBuf,
    connection: Connection,
    commits: i64,
    /// Repeats the count of commits, since SQLite silently drops its log from a damaged frame on.
    /// It is written after each commit, so it can lag but never lead.
    commit_counter: File,
}

impl Database {
    /// Reads it whole into `memory`.
    pub(super) fn open(path: PathBuf, memory: &Memory) -> Result<Self, Error> {
        if !path.exists() {
            create(&path).map_err(|error| {
                Error::Failed(format!("cannot make {}: {error}", path.display()))
            })?;
        }
        let open = || -> Result<_, BoxError> {
            let connection = read(&path, memory)?;
            let commits: i64 =
                connection.query_row("SELECT count FROM commits", [], |row| row.get(0))?;
            let commit_counter = File::options()
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .mode(0o600)
                .open(path.with_extension(WITNESS))?;
            let mut seen = [0; 8];
            if commit_counter.read_exact_at(&mut seen, 0).is_ok()
                && i64::from_be_bytes(seen) > commits
            {
                return Err("it is damaged or was restored: it lacks changes that store.commits \
                            says were made"
                    .into());
            }
            Ok(Self { path: path.clone(), connection, commits, commit_counter })
        };
        match open() {
            Ok(database) => Ok(database),
            Err(error) if is_permission_denied(&error) => Err(Error::Failed(format!(
                "cannot use {}: {error}; give the store.* files to the gateway's user with chown",
                path.display()
            ))),
            Err(error) => Err(Error::Failed(format!(
                "cannot use {}: {error}. It was left as it is. Restore it and delete \
                 store.commits; or move all store.* files away, which logs everyone out",
                path.display()
            ))),
        }
    }

    /// Moves SQLite's log into the main file, so that a copy of that alone is whole.
    pub(super) fn checkpoint(&self) -> Result<(), Error> {
        let done = self.connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()));
        done.map_err(|error| {
            Error::Failed(format!("cannot write {}: {error}", self.path.display()))
        })
    }

    /// `path` must be an empty file.
    pub(super) fn copy_to(&self, path: &Path) -> Result<(), Error> {
        let done = self
            .connection
            .execute("VACUUM INTO CAST(? AS TEXT)", [path.as_os_str().as_encoded_bytes()]);
        done.map(drop)
            .map_err(|error| Error::Failed(format!("cannot write {}: {error}", path.display())))
    }

    pub(super) fn write(
        &mut self,
        changes: &HashSet<Change>,
        memory: &Memory,
    ) -> Result<(), Error> {
        commit(&mut self.connection, self.commits + 1, changes, memory).map_err(|error| {
            Error::Failed(format!(
                "cannot write {}: {error}; see whether the disk is full",
                self.path.display()
            ))
        })?;
        self.commits += 1;
        let _ = self.commit_counter.write_all_at(&self.commits.to_be_bytes(), 0);
        Ok(())
    }
}

fn is_permission_denied(error: &BoxError) -> bool {
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied)
}

/// Under another name first, so that a file by the real name without a version is a damaged one.
fn create(path: &Path) -> Result<(), BoxError> {
    let folder = path.parent().unwrap_or(Path::new("."));
    let log = path.with_extension("sqlite-wal");
    if log.exists() {
        return Err(
            format!("{} is left from another store; move it away too", log.display()).into()
        );
    }
    let file = tempfile::NamedTempFile::new_in(folder)?;
    Connection::open(file.path())?.execute_batch(SCHEMA)?;
    file.persist_noclobber(path)?;
    Ok(File::open(folder)?.sync_all()?)
}

fn read(path: &Path, memory: &Memory) -> Result<Connection, BoxError> {
    // SQLite would take this for a new database, and delete the log beside it.
    if path.metadata()?.len() == 0 {
        return Err("it is damaged: it is empty".into());
    }
    std::fs::set_permissions(path, Permissions::from_mode(0o600))?;
    let connection = Connection::open(path)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.execute_batch(SETTINGS)?;
    match connection.query_row("PRAGMA user_version", [], |row| row.get(0))? {
        FORMAT => {}
        0 => return Err("it is damaged, or is not a samlgate store".into()),
        other => {
            return Err(format!(
                "its format is {other}, from a newer samlgate; this one reads {FORMAT}"
            )
            .into());
        }
    }
    each_row(&connection, "SELECT id, packed, sum FROM sessions", |row| {
        let id = SessionId(row.get(0)?);
        let packed = row.get_ref(1)?.as_blob()?;
        verify(&[&id.0, packed], row.get(2)?)?;
        memory.sessions.insert(id, Arc::new(Session::from_packed(id, packed.into())?));
        Ok(())
    })?;
    each_row(&connection, "SELECT id, at FROM uses", |row| {
        if let Some(session) = memory.sessions.get(&SessionId(row.get(0)?)) {
            session.was_saved_as_used(Timestamp::from_millisecond(row.get(1)?)?.as_millisecond());
        }
        Ok(())
    })?;
    each_row(&connection, "SELECT key, until, value, sum FROM records", |row| {
        let key: [u8; 33] = row.get(0)?;
        let until: i64 = row.get(1)?;
        let value: Vec<u8> = row.get(2)?;
        verify(&[&key, &until.to_be_bytes(), &value], row.get(3)?)?;
        let [kind, hash @ ..] = key;
        let kind = Kind::numbered(kind).ok_or("a record is of an unknown kind")?;
        memory.records.insert(
            Key { kind, hash },
            Record { value, until: Timestamp::from_millisecond(until)? },
        );
        Ok(())
    })?;
    read_entries(&connection, memory)?;
    Ok(connection)
}

fn read_entries(connection: &Connection, memory: &Memory) -> Result<(), BoxError> {
    if !connection.table_exists(None, "entries")? {
        return Ok(());
    }
    each_row(connection, "SELECT kind, name, format, value, sum FROM entries", |row| {
        let kind: u8 = row.get(0)?;
        let name: String = row.get(1)?;
        let format: i64 = row.get(2)?;
        let value: Vec<u8> = row.get(3)?;
        verify(&[&[kind], name.as_bytes(), &value], row.get(4)?)?;
        if format != ENTRY_FORMAT {
            return Err(format!("an entry is in format {format}, from a newer samlgate").into());
        }
        // A table of a later release stays in the file, unread.
        if let Some(table) = Table::numbered(kind) {
            memory.entries.insert((table, name), value);
        }
        Ok(())
    })
}

fn write_entry(
    connection: &Connection,
    key: &(Table, String),
    memory: &Memory,
) -> rusqlite::Result<()> {
    let (table, name) = key;
    let kind = *table as u8;
    connection.execute(ENTRIES, [])?;
    match memory.entries.get(key).map(|value| value.clone()) {
        Some(value) => {
            let sum = sum(&[&[kind], name.as_bytes(), &value]);
            connection.execute(
                "INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?, ?)",
                params![kind, name, ENTRY_FORMAT, value, sum],
            )
        }
        None => connection
            .execute("DELETE FROM entries WHERE kind = ? AND name = ?", params![kind, name]),
    }
    .map(drop)
}

fn each_row(
    connection: &Connection,
    query: &str,
    mut take: impl FnMut(&Row) -> Result<(), BoxError>,
) -> Result<(), BoxError> {
    let mut statement = connection.prepare(query)?;
    let mut rows = statement.query([])?;
    while let Some(row) = rows.next()? {
        take(row)?;
    }
    Ok(())
}

fn commit(
    connection: &mut Connection,
    number: i64,
    changes: &HashSet<Change>,
    memory: &Memory,
) -> rusqlite::Result<()> {
    let transaction = connection.transaction()?;
    let run = |sql, values: &[&dyn rusqlite::ToSql]| {
        transaction.prepare_cached(sql)?.execute(values).map(drop)
    };
    let session = |id| memory.sessions.get(id).map(|session| Arc::clone(&session));
    let mut uses = Vec::new();
    for change in changes {
        match change {
            Change::Session(id) => match session(id) {
                Some(open) => {
                    run(
                        "INSERT OR REPLACE INTO sessions VALUES (?, ?, ?)",
                        params![id.0, &*open.packed, sum(&[&id.0, &open.packed])],
                    )?;
                }
                None => {
                    run("DELETE FROM sessions WHERE id = ?", params![id.0])?;
                    run("DELETE FROM uses WHERE id = ?", params![id.0])?;
                }
            },
            Change::Entry(key) => write_entry(&transaction, key, memory)?,
            Change::Use(id) => {
                uses.extend(session(id).map(|session| (session.last_active(), session)))
            }
            Change::Record(key) => {
                let name = [&[key.kind as u8][..], &key.hash].concat();
                match memory.records.get(key).map(|record| record.clone()) {
                    Some(Record { value, until }) => {
                        // Rounded up: a record of use must not end before what it guards.
                        let until = until.as_millisecond()
                            + i64::from(until.subsec_nanosecond() % 1_000_000 > 0);
                        run(
                            "INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)",
                            params![
                                name,
                                until,
                                value,
                                sum(&[&name, &until.to_be_bytes(), &value])
                            ],
                        )?;
                    }
                    None => run("DELETE FROM records WHERE key = ?", params![name])?,
                }
            }
        }
    }
    for (at, session) in &uses {
        run("INSERT OR REPLACE INTO uses VALUES (?, ?)", params![session.id.0, at])?;
    }
    run("UPDATE commits SET count = ?", params![number])?;
    transaction.commit()?;
    uses.iter().for_each(|(at, session)| session.was_saved_as_used(*at));
    Ok(())
}

fn sum(parts: &[&[u8]]) -> u32 {
    let mut crc = flate2::Crc::new();
    parts.iter().for_each(|part| crc.update(part));
    crc.sum()
}

fn verify(parts: &[&[u8]], stored: u32) -> Result<(), BoxError> {
    if sum(parts) == stored {
        Ok(())
    } else {
        Err("it is damaged: a row does not match its checksum".into())
    }
}
