//! One single-threaded runtime for each core.
//!
//! A connection stays on one worker, with that worker's own upstream connections, so forwarding
//! a request never wakes another thread.

use std::cell::Cell;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::runtime::{Builder, Handle};

thread_local! {
    static WORKER: Cell<usize> = const { Cell::new(0) };
}

/// The number of the worker that is running this code.
pub fn current_worker() -> usize {
    WORKER.get()
}

pub struct Workers {
    runtimes: Vec<Handle>,
    next: AtomicUsize,
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let mut runtimes = Vec::new();
        for number in 0..count {
            let runtime = Builder::new_current_thread()
                .enable_all()
                .max_blocking_threads(32)
                .on_thread_park(crate::telemetry::log::flush)
                .build()?;
            runtimes.push(runtime.handle().clone());
            std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                WORKER.set(number);
                runtime.block_on(std::future::pending::<()>());
            })?;
        }
        Ok(Self { runtimes, next: AtomicUsize::new(0) })
    }

    /// The calling thread's runtime, as the only worker.
    pub fn here() -> Self {
        Self { runtimes: vec![Handle::current()], next: AtomicUsize::new(0) }
    }

    pub async fn on_each(&self, job: fn()) {
        for runtime in &self.runtimes {
            let _ = runtime.spawn(async move { job() }).await;
        }
    }

    /// Whether every worker gets round to a new task within `limit`.
    pub async fn respond_within(&self, limit: Duration) -> bool {
        tokio::time::timeout(limit, self.on_each(|| {})).await.is_ok()
    }

    /// Runs `task` on the next worker in turn.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let turn = self.next.fetch_add(1, Ordering::Relaxed).checked_rem(self.runtimes.len());
        if let Some(runtime) = turn.and_then(|turn| self.runtimes.get(turn)) {
            runtime.spawn(task);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn one_blocked_worker_of_two_is_noticed() {
        let workers = Workers::start(2).unwrap();
        let (release, blocked) = std::sync::mpsc::channel::<()>();
        workers.spawn(async move { blocked.recv().unwrap() });
        assert!(!workers.respond_within(Duration::from_millis(50)).await);
        release.send(()).unwrap();
        assert!(workers.respond_within(Duration::from_secs(60)).await);
    }
}
