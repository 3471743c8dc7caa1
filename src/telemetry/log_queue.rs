//! Writes the log on a thread of its own, so that a reader who stalls holds up no request.

use std::io::Write;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::metrics::METRICS;

static QUEUE: Mutex<Queue> = Mutex::new(Queue::new());
static FILLED: Condvar = Condvar::new();
static EMPTIED: Condvar = Condvar::new();

#[derive(Clone, Copy)]
pub enum Priority {
    Access,
    /// The audit trail is among these, so they are dropped last.
    Event,
}

impl Priority {
    fn max_waiting_bytes(self) -> usize {
        match self {
            Self::Access => 1 << 20,
            Self::Event => 8 << 20,
        }
    }
}

struct Queue {
    waiting: Vec<u8>,
    is_writing: bool,
    /// Since a write last finished.
    dropped_lines: u64,
}

impl Queue {
    const fn new() -> Self {
        Self { waiting: Vec::new(), is_writing: false, dropped_lines: 0 }
    }

    /// Returns how many lines it had to drop.
    fn push(&mut self, lines: &[u8], priority: Priority) -> u64 {
        if self.waiting.len() < priority.max_waiting_bytes() {
            self.waiting.extend_from_slice(lines);
            return 0;
        }
        let dropped = memchr::memchr_iter(b'\n', lines).count() as u64;
        self.dropped_lines += dropped;
        dropped
    }
}

pub fn start() -> std::io::Result<()> {
    std::thread::Builder::new().name("log".to_owned()).spawn(keep_writing).map(drop)
}

pub fn push(lines: &[u8], priority: Priority) {
    let dropped = lock().push(lines, priority);
    if dropped > 0 {
        METRICS.log_lines_dropped.with_label_values::<&str>(&[]).inc_by(dropped);
    } else {
        FILLED.notify_one();
    }
}

pub fn is_dropping() -> bool {
    lock().dropped_lines > 0
}

pub fn wait_until_written(limit: Duration) {
    let is_busy = |queue: &mut Queue| queue.is_writing || !queue.waiting.is_empty();
    drop(EMPTIED.wait_timeout_while(lock(), limit, is_busy));
}

fn keep_writing() {
    loop {
        let filled = FILLED.wait_while(lock(), |queue| queue.waiting.is_empty());
        let mut queue = filled.unwrap_or_else(PoisonError::into_inner);
        let batch = std::mem::take(&mut queue.waiting);
        queue.is_writing = true;
        drop(queue);

        // A log that cannot be written must not stop the gateway.
        let _ = std::io::stderr().write_all(&batch);

        let mut queue = lock();
        queue.is_writing = false;
        let lines = std::mem::take(&mut queue.dropped_lines);
        drop(queue);
        if lines > 0 {
            tracing::error!(lines, "the log was not read in time, so lines were dropped");
        }
        EMPTIED.notify_all();
    }
}

fn lock() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn access_lines_are_dropped_before_events() {
        for (waiting, access_and_event) in [(0, [0, 0]), (1 << 20, [2, 0]), (8 << 20, [2, 2])] {
            let mut queue = Queue { waiting: vec![b'x'; waiting], ..Queue::new() };
            let dropped =
                [Priority::Access, Priority::Event].map(|kind| queue.push(b"a\nb\n", kind));
            assert_eq!(dropped, access_and_event);
        }
    }
}
