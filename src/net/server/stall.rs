//! Notices HTTP/2 responses that the client has stopped reading.
//!
//! Flow control lets a client refuse a response while its socket stays busy, and hyper does not
//! say when that happens. So each piece of a body reports when hyper has sent it and let it go.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::Mutex;
use std::sync::MutexGuard;
use std::sync::PoisonError;
use std::sync::Weak;
use std::task::Context;
use std::task::Poll;
use std::task::ready;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use hyper::body::Frame;
use hyper::body::SizeHint;
use tokio::time::Instant;

use crate::net::Body;
use crate::net::BoxError;

/// HTTP/2's usual frame.
const PIECE_BYTES: usize = 16 * 1024;

/// The HTTP/2 responses of one connection.
#[derive(Default)]
pub struct Responses(Mutex<Vec<Weak<Mutex<Progress>>>>);

/// How long a connection's responses have waited for the client.
#[derive(Clone, Copy, Default)]
pub struct Stalls {
    pub longest: Duration,
    pub shortest: Duration,
}

struct Progress {
    unsent_pieces: usize,
    last_moved: Instant,
}

impl Responses {
    pub fn watch(&self, body: Body) -> Body {
        if body.is_end_stream() {
            return body;
        }
        let progress =
            Arc::new(Mutex::new(Progress { unsent_pieces: 0, last_moved: Instant::now() }));
        let mut all = lock(&self.0);
        if all.len() == all.capacity() {
            all.retain(|earlier| earlier.strong_count() > 0);
        }
        all.push(Arc::downgrade(&progress));
        Body::Stream(WatchedBody { body, rest: Bytes::new(), progress }.boxed())
    }

    pub fn stalls(&self, now: Instant) -> Stalls {
        let stall_of = |progress: Arc<Mutex<Progress>>| match *lock(&progress) {
            // It waits for the app, not for the client.
            Progress { unsent_pieces: 0, .. } => Duration::ZERO,
            Progress { last_moved, .. } => now - last_moved,
        };
        let stalls: Vec<_> = lock(&self.0).iter().filter_map(Weak::upgrade).map(stall_of).collect();
        Stalls {
            longest: stalls.iter().copied().max().unwrap_or_default(),
            shortest: stalls.iter().copied().min().unwrap_or_default(),
        }
    }
}

struct WatchedBody {
    body: Body,
    /// What is left of the last frame.
    rest: Bytes,
    progress: Arc<Mutex<Progress>>,
}

impl hyper::body::Body for WatchedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.rest.is_empty() {
            let Some(frame) = ready!(Pin::new(&mut self.body).poll_frame(context)) else {
                return Poll::Ready(None);
            };
            match frame?.into_data() {
                Ok(data) => self.rest = data,
                Err(trailers) => return Poll::Ready(Some(Ok(trailers))),
            }
        }
        let length = self.rest.len().min(PIECE_BYTES);
        let piece = Piece::new(self.rest.split_to(length), &self.progress);
        Poll::Ready(Some(Ok(Frame::data(Bytes::from_owner(piece)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact();
        exact.map_or_else(SizeHint::new, |bytes| {
            SizeHint::with_exact(bytes + self.rest.len() as u64)
        })
    }
}

struct Piece {
    bytes: Bytes,
    progress: Arc<Mutex<Progress>>,
}

impl Piece {
    fn new(bytes: Bytes, progress: &Arc<Mutex<Progress>>) -> Self {
        let mut state = lock(progress);
        if state.unsent_pieces == 0 {
            state.last_moved = Instant::now();
        }
        state.unsent_pieces += 1;
        Self { bytes, progress: Arc::clone(progress) }
    }
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        let mut state = lock(&self.progress);
        state.unsent_pieces -= 1;
        state.last_moved = Instant::now();
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;
    use crate::net::full;

    #[tokio::test(start_paused = true)]
    async fn a_response_is_stalled_for_as_long_as_none_of_its_pieces_leaves() {
        let responses = Responses::default();
        let stalled_seconds = || responses.stalls(Instant::now()).longest.as_secs();
        let mut body = responses.watch(full(vec![0; PIECE_BYTES + 1]));
        advance(Duration::from_secs(5)).await;
        assert_eq!(stalled_seconds(), 0);

        let first = body.frame().await;
        let last = body.frame().await;
        assert!(body.is_end_stream());
        drop(body);
        advance(Duration::from_secs(7)).await;
        assert_eq!(stalled_seconds(), 7);
        drop(first);
        advance(Duration::from_secs(2)).await;
        assert_eq!(stalled_seconds(), 2);
        drop(last);
        assert_eq!(stalled_seconds(), 0);
    }
}
