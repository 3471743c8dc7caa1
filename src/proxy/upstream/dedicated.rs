//! Upstream connections that belong to one client connection and one session.
//!
//! NTLM and Kerberos log a connection in, so whoever used it next would be that person.

use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use super::pool::{Pool, UpstreamConnection};
use crate::net::Connection;
use crate::store::SessionId;

/// HTTP/2 can have several requests under way.
const MAX_FOR_EACH_CLIENT: usize = 8;

/// They close with the client's connection, which holds this.
#[derive(Default)]
struct Held(Mutex<Vec<(Option<SessionId>, Lease, Instant)>>);

/// One request's right to such connections.
#[derive(Clone)]
pub struct Dedication {
    held: Weak<Held>,
    session: Option<SessionId>,
}

/// A connection in use, and where it goes afterwards.
pub struct Lease {
    pub pool: Arc<Pool>,
    pub connection: UpstreamConnection,
    /// Without it, back to the pool.
    pub dedication: Option<Dedication>,
}

impl Dedication {
    pub fn begin(client: &Connection, session: Option<SessionId>) -> Self {
        let held =
            Arc::clone(client.attachment.get_or_init(|| Arc::new(Held::default()))).downcast();
        Self { held: held.as_ref().map(Arc::downgrade).unwrap_or_default(), session }
    }

    /// For a connection that serves one request and is then closed.
    pub fn once() -> Self {
        Self { held: Weak::new(), session: None }
    }

    /// A connection to one of `pools` that has been idle for less than `limit`.
    pub fn take(&self, pools: &[Arc<Pool>], limit: Duration) -> Option<Lease> {
        let held = self.held.upgrade()?;
        let mut held = held.0.lock().unwrap_or_else(PoisonError::into_inner);
        // Those of any other session are closed, since a load balancer may share the client's connection.
        held.retain(|(session, ..)| *session == self.session);
        let position = held
            .iter()
            .rposition(|(_, lease, _)| pools.iter().any(|pool| Arc::ptr_eq(pool, &lease.pool)))?;
        let (_, lease, since) = held.remove(position);
        (since.elapsed() < limit).then_some(lease)
    }
}

impl Lease {
    /// Once the response has been read to the end.
    pub fn release(mut self) {
        let Some(Dedication { held, session }) = self.dedication.take() else {
            return self.pool.release(self.connection);
        };
        if let Some(held) = held.upgrade() {
            let mut held = held.0.lock().unwrap_or_else(PoisonError::into_inner);
            if held.len() == MAX_FOR_EACH_CLIENT {
                held.remove(0);
            }
            held.push((session, self, Instant::now()));
        }
    }
}
