//! Whether the last call to each server that the gateway depends on was answered.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, Weak};

/// Oldest first. An entry ends with the configuration that holds it.
static ALL: Mutex<Vec<Weak<Dependency>>> = Mutex::new(Vec::new());

pub struct Dependency {
    kind: &'static str,
    name: String,
    is_up: AtomicBool,
}

impl Dependency {
    /// It counts as up until a call fails, unless it was down before a reload.
    pub fn register(kind: &'static str, name: &str) -> Arc<Self> {
        let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|earlier| earlier.strong_count() > 0);
        let earlier = all
            .iter()
            .rev()
            .filter_map(Weak::upgrade)
            .find(|one| one.kind == kind && one.name == name);
        let is_up = earlier.is_none_or(|earlier| earlier.is_up.load(Relaxed));
        let dependency = Arc::new(Self { kind, name: name.to_owned(), is_up: is_up.into() });
        all.push(Arc::downgrade(&dependency));
        dependency
    }

    pub fn set_up(&self, is_up: bool) {
        // Read first, so that workers do not write to one cache line for every request.
        if self.is_up.load(Relaxed) != is_up {
            self.is_up.store(is_up, Relaxed);
        }
    }
}

/// Whether each is up, by kind and name. Of two with one name, the newer counts.
pub fn states() -> BTreeMap<(&'static str, String), bool> {
    let all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
    let live = all.iter().filter_map(Weak::upgrade);
    live.map(|one| ((one.kind, one.name.clone()), one.is_up.load(Relaxed))).collect()
}
