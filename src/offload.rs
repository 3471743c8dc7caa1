//! Keeps signatures, password hashes and scripts off the threads that forward requests.

use std::num::NonZeroUsize;
use std::sync::LazyLock;

use tokio::sync::Semaphore;

use crate::refusal::{Code, Refusal};

/// More jobs at once than there are cores would only add memory.
static CORES: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(std::thread::available_parallelism().map_or(1, NonZeroUsize::get))
});

pub async fn offload<T: Send + 'static>(
    job: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    let permit = CORES.acquire().await.map_err(|error| Code::Internal.because(error))?;
    let running = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        job()
    });
    running.await.map_err(|error| Code::Internal.because(error))?
}
