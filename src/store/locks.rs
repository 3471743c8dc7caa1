//! Work that one request at a time may do, on all nodes together.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use super::Store;
use super::record::{Key, Kind};
use crate::refusal::{Code, Refusal};

const POLL: Duration = Duration::from_millis(10);

impl Store {
    /// Runs `work` under the lock `name`. `None` if others held that for all of `patience`.
    ///
    /// It runs in a task of its own, so the lock is freed even if the client goes away. Only the
    /// lock of a node that has died lasts until its `lease` is over.
    pub async fn with_lock<T: Send + 'static>(
        &self,
        name: &[&str],
        lease: SignedDuration,
        patience: SignedDuration,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<Option<T>, Refusal> {
        let store = self.clone();
        let lock = Key::new(Kind::Lock, name);
        let task = tokio::spawn(async move {
            let give_up = Timestamp::now() + patience;
            while store.count(lock, 1, Timestamp::now(), Timestamp::now() + lease).await? != 1 {
                if Timestamp::now() > give_up {
                    return Ok(None);
                }
                tokio::time::sleep(POLL).await;
            }
            let lease_ends = Timestamp::now() + lease;
            let outcome = work.await;
            // After that the lock may be another's.
            if Timestamp::now() < lease_ends {
                store.take::<i64>(lock, Timestamp::now()).await?;
            }
            Ok(Some(outcome))
        });
        task.await.map_err(|error| Code::Internal.because(error))?
    }
}
