//! Short-lived records: their names, and the room that each kind may take.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;

use jiff::Timestamp;

use super::{Error, lock};
use crate::crypto::digest::sha256_of_list;

const BYTES_FOR_EACH_KIND: i64 = 256 << 20;
/// What a record takes beside its value.
const OVERHEAD_BYTES: i64 = 100;

/// The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// An assertion or artifact that has logged someone in.
    Used = 1,
    /// An assertion that waits for its artifact to be resolved.
    Artifact = 2,
    /// An assertion that a partner may ask for again by its ID.
    Issued = 3,
    /// What a session has to do with a partner: that it went there, or what the partner calls it.
    Sent = 4,
    /// A form that waits for its sender to log in.
    HeldForm = 5,
    /// The part of an unfinished login that does not fit in a cookie.
    Pending = 6,
    /// A count of attempts.
    Attempts = 7,
    /// What an unfinished login is for, in case it ends in another browser.
    Restart = 8,
    /// Work that only one request may do at a time.
    Lock = 9,
}

impl Kind {
    pub(super) fn is_worth_saving(self) -> bool {
        !matches!(self, Self::Attempts | Self::Restart | Self::Lock)
    }

    pub(super) fn numbered(number: u8) -> Option<Self> {
        use Kind::*;
        [Used, Artifact, Issued, Sent, HeldForm, Pending, Attempts, Restart]
            .into_iter()
            .find(|kind| *kind as u8 == number)
    }
}

/// A record's name. It is a hash, so the store holds nothing that could be presented to us.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    pub(super) kind: Kind,
    pub(super) hash: [u8; 32],
}

impl Key {
    pub fn new(kind: Kind, parts: &[&str]) -> Self {
        Self { kind, hash: sha256_of_list(parts) }
    }
}

#[derive(Clone)]
pub struct Record {
    pub value: Vec<u8>,
    pub until: Timestamp,
}

/// What this node has stored of each kind, so that a flood of one cannot push out another.
#[derive(Default)]
pub struct Quota(Mutex<HashMap<Kind, Taken>>);

#[derive(Default)]
struct Taken {
    records: i64,
    bytes: i64,
    /// The same two, by the second in which they expire.
    expiring: BTreeMap<i64, (i64, i64)>,
}

impl Quota {
    pub fn check(&self, kind: Kind, pending_logins: u32) -> Result<(), Error> {
        let (records, bytes) =
            lock(&self.0).get(&kind).map_or((0, 0), |taken| (taken.records, taken.bytes));
        match kind {
            Kind::Pending | Kind::HeldForm | Kind::Restart
                if records >= i64::from(pending_logins) =>
            {
                Err(Error::Full(format!(
                    "{pending_logins} unfinished logins (limits.pending_logins)"
                )))
            }
            // Only a verified login makes these.
            Kind::Used | Kind::Sent | Kind::Lock => Ok(()),
            _ if bytes >= BYTES_FOR_EACH_KIND => {
                Err(Error::Full(format!("256 MB of records of the kind {kind:?}")))
            }
            _ => Ok(()),
        }
    }

    /// `change` is 1 for a record that is stored, and -1 for one that is removed.
    pub fn note(&self, kind: Kind, record: &Record, change: i64) {
        let mut all = lock(&self.0);
        let taken = all.entry(kind).or_default();
        let (records, bytes) = taken.expiring.entry(record.until.as_second()).or_default();
        // It may have been another node that stored it.
        let change = change.max(-*records);
        let weight = (change * (record.value.len() as i64 + OVERHEAD_BYTES)).max(-*bytes);
        *records += change;
        *bytes += weight;
        taken.records += change;
        taken.bytes += weight;
    }

    pub fn sweep(&self, now: Timestamp) {
        for taken in lock(&self.0).values_mut() {
            let live = taken.expiring.split_off(&now.as_second());
            for (records, bytes) in std::mem::replace(&mut taken.expiring, live).into_values() {
                taken.records -= records;
                taken.bytes -= bytes;
            }
        }
    }
}
