//! Keeps signatures, password hashes and scripts off the threads that forward requests.

use std::num::NonZeroUsize;
use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;

use crate::refusal::{Code, Refusal};

const MAX_WAITING: usize = 1024;

/// More threads than cores would only add memory.
static THREADS: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_current_thread()
        .max_blocking_threads(std::thread::available_parallelism().map_or(1, NonZeroUsize::get))
        .thread_name("logins")
        .thread_stack_size(8 << 20)
        .on_thread_start(lower_priority)
        .build()
});

tokio::task_local! {
    static IS_LOGOUT: ();
}

/// Runs a logout, whose jobs and calls pass by the queues and quotas that strangers can fill.
pub async fn as_logout<T>(logout: impl Future<Output = T>) -> T {
    IS_LOGOUT.scope((), logout).await
}

pub fn is_logout() -> bool {
    IS_LOGOUT.try_with(|()| ()).is_ok()
}

pub async fn offload<T: Send + 'static>(
    job: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    if is_logout() {
        return tokio::task::spawn_blocking(job)
            .await
            .map_err(|error| Code::Internal.because(error))?;
    }
    static WAITING: Semaphore = Semaphore::const_new(MAX_WAITING);
    let place = WAITING.try_acquire().map_err(|_| {
        Code::Unavailable.because(format!("{MAX_WAITING} jobs are waiting for a core already"))
    })?;
    let running = THREADS.as_ref().map_err(|error| Code::Internal.because(error))?.spawn_blocking(
        move || {
            let _place = place;
            job()
        },
    );
    running.await.map_err(|error| Code::Internal.because(error))?
}

/// What a job does, and to how many bytes.
#[derive(Clone, Copy)]
pub enum Work {
    ParseXml(usize),
    /// A few passes, such as decoding or hashing.
    Scan(usize),
}

/// A small job costs less than handing it to another thread.
pub async fn offload_if_large<T: Send + 'static>(
    work: Work,
    job: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    let is_small = match work {
        Work::ParseXml(bytes) => bytes <= 8 * 1024,
        Work::Scan(bytes) => bytes <= 32 * 1024,
    };
    if is_small { job() } else { offload(job).await }
}

/// Lets people who are logged in go first when a core is short. Only Linux can do so by thread.
fn lower_priority() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 10);
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures_util::FutureExt;
    use tokio::sync::RwLock;

    use super::*;

    #[tokio::test]
    async fn a_full_queue_refuses_a_login_and_holds_up_no_logout() {
        let gate = Arc::new(RwLock::new(0));
        let closed = gate.write().await;
        for _ in 0..MAX_WAITING {
            let gate = Arc::clone(&gate);
            assert!(offload(move || Ok(*gate.blocking_read())).now_or_never().is_none());
        }
        let refusal = offload(|| Ok(())).now_or_never().unwrap().unwrap_err();
        assert_eq!(refusal.code, Code::Unavailable);
        as_logout(offload(|| Ok(()))).await.unwrap();
        drop(closed);
    }
}
