//! What a session holds, unpacked.

use super::{LookupKey, lock};
use crate::identity::{Identity, Subject};
use jiff::{SignedDuration, Timestamp};
use std::any::Any;
use std::ops::Range;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, Mutex};

pub struct SessionData {
    pub identity: Identity,
    /// Names the message that opened the session, so that reloading it can be told from a replay.
    pub opened_by: String,
    /// Shared by this person's sessions in this browser.
    pub family: LookupKey,
    /// The name by which the partner can end it.
    pub handle: Option<LookupKey>,
    /// What the partner calls the person and this login, for asking it to end that too.
    pub idp_session: Option<(Subject, Option<String>)>,
    /// What an OpenID provider issued at the login, sealed.
    pub provider_tokens: Option<String>,
    /// False for a session whose other hosts may have been given the main host's own cookie.
    pub is_host_bound: bool,
    /// The last configuration that was found to trust this person.
    pub trusted_by: AtomicU64,
    /// The millisecond until which this node need not think of refreshing `provider_tokens`.
    pub refresh_due: AtomicI64,
    derived: Mutex<Vec<Derived>>,
}

struct Derived {
    key: u64,
    valid: Range<Timestamp>,
    value: Arc<dyn Any + Send + Sync>,
}

impl SessionData {
    pub fn new(identity: Identity, opened_by: String) -> Self {
        Self {
            identity,
            opened_by,
            family: LookupKey::default(),
            handle: None,
            idp_session: None,
            provider_tokens: None,
            is_host_bound: true,
            trusted_by: 0.into(),
            refresh_due: 0.into(),
            derived: Mutex::default(),
        }
    }

    /// What [`Self::derived`] has kept, if anything.
    pub fn remembered<T: Any + Send + Sync>(&self, key: u64, now: Timestamp) -> Option<Arc<T>> {
        find(&lock(&self.derived), key, now)
    }

    pub fn forget(&self, key: u64) {
        lock(&self.derived).retain(|known| known.key != key);
    }

    /// Something that follows from this session, made once and kept for a while.
    pub fn derived<T: Any + Send + Sync, E>(
        &self,
        key: u64,
        now: Timestamp,
        kept: SignedDuration,
        make: impl FnOnce() -> Result<T, E>,
    ) -> Result<Arc<T>, E> {
        let mut all = lock(&self.derived);
        if let Some(value) = find(&all, key, now) {
            return Ok(value);
        }
        let value = Arc::new(make()?);
        all.retain(|known| known.valid.contains(&now));
        // Requests arrive out of order by a little. By more, the clock has been set back.
        let valid = now - SignedDuration::from_secs(5)..now + kept;
        all.reserve_exact(1);
        all.push(Derived { key, valid, value: Arc::clone(&value) as _ });
        Ok(value)
    }
}

fn find<T: Any + Send + Sync>(all: &[Derived], key: u64, now: Timestamp) -> Option<Arc<T>> {
    let known = all.iter().find(|known| known.key == key && known.valid.contains(&now))?;
    Arc::clone(&known.value).downcast().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_derived_value_is_made_anew_when_it_is_old_or_the_clock_was_set_back() {
        for (asked_at, made_at) in [(1059, 1000), (1060, 1060), (999, 1000), (400, 400)] {
            let data = SessionData::new(Identity::example("alice", &[]), String::new());
            let at = |second| {
                let now = Timestamp::from_second(second).unwrap();
                *data
                    .derived(0, now, SignedDuration::from_secs(60), || Ok::<_, ()>(second))
                    .unwrap()
            };
            assert_eq!([at(1000), at(asked_at)], [1000, made_at]);
        }
    }
}
