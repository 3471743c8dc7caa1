//! Connections that wait for the next request.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crate::net::current_worker;

const MAX_IDLE_PER_WORKER: usize = 256;

pub struct IdleConnections<C> {
    /// One list for each worker, the longest idle first.
    lists: Vec<Mutex<VecDeque<(C, Instant)>>>,
    keepalive_timeout: Duration,
}

impl<C> IdleConnections<C> {
    pub fn new(workers: usize, keepalive_timeout: Duration) -> Self {
        Self {
            lists: std::iter::repeat_with(Mutex::default).take(workers).collect(),
            keepalive_timeout,
        }
    }

    /// The most recently used one that is usable, unless it has been idle for longer than `limit`.
    pub fn take(&self, limit: Duration, is_usable: impl Fn(&C) -> bool) -> Option<C> {
        let limit = limit.min(self.keepalive_timeout);
        let mut idle = self.own_list()?;
        std::iter::from_fn(|| idle.pop_back_if(|(_, since)| since.elapsed() < limit))
            .map(|(connection, _)| connection)
            .find(is_usable)
    }

    pub fn keep(&self, connection: C) {
        if let Some(mut idle) = self.own_list() {
            if idle.len() >= MAX_IDLE_PER_WORKER {
                idle.pop_front();
            }
            idle.push_back((connection, Instant::now()));
        }
    }

    pub fn close_expired(&self) {
        for mut idle in self.lists.iter().filter_map(|list| list.lock().ok()) {
            while idle
                .pop_front_if(|(_, since)| since.elapsed() >= self.keepalive_timeout)
                .is_some()
            {}
        }
    }

    fn own_list(&self) -> Option<MutexGuard<'_, VecDeque<(C, Instant)>>> {
        self.lists.get(current_worker())?.lock().ok()
    }
}
