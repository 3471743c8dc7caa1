//! Carries bodies and WebSockets for as long as the session lasts.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use jiff::{SignedDuration, Timestamp};
use tokio::time::{Instant, sleep_until};

use super::upstream::dedicated::Lease;
use crate::net::BoxError;
use crate::refusal::Code;
use crate::store::Session;

/// For the body of a logout request, and again for that of its answer.
const LOGOUT_GRACE: Duration = Duration::from_secs(5);

/// How long a stream that carries someone's identity may go on.
#[derive(Clone)]
pub enum SessionGuard {
    Session {
        session: Arc<Session>,
        idle_timeout: SignedDuration,
    },
    /// For the app's logout URL, which must get through although it has ended the session.
    Until(Instant),
}

impl SessionGuard {
    pub fn for_logout() -> Self {
        Self::Until(Instant::now() + LOGOUT_GRACE)
    }

    pub fn is_over(&self) -> bool {
        match self {
            Self::Session { session, .. } => session.is_over(Timestamp::now()),
            Self::Until(deadline) => Instant::now() >= *deadline,
        }
    }

    async fn over(self) {
        match self {
            Self::Session { session, idle_timeout } => {
                session.in_use_until_ended(idle_timeout).await
            }
            Self::Until(deadline) => sleep_until(deadline).await,
        }
    }
}

/// A response body, which gives its connection back when it has been read to the end.
pub struct ResponseBody {
    body: crate::net::Body,
    connection: Option<Lease>,
    guard: Option<SessionGuard>,
    /// Made only for a body that takes more than one read, since most do not.
    guard_over: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
    has_begun: bool,
    is_done: bool,
}

impl ResponseBody {
    pub fn new(
        body: crate::net::Body,
        connection: Option<Lease>,
        guard: Option<SessionGuard>,
    ) -> Self {
        Self { body, connection, guard, guard_over: None, has_begun: false, is_done: false }
    }

    fn poll_guard_over(&mut self, context: &mut Context) -> Poll<()> {
        let Some(guard) = &self.guard else { return Poll::Pending };
        let over = self.guard_over.get_or_insert_with(|| Box::pin(guard.clone().over()));
        over.as_mut().poll(context)
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let poll = Pin::new(&mut this.body).poll_frame(context);
        this.is_done = matches!(poll, Poll::Ready(None));
        let is_stream = (this.has_begun || poll.is_pending()) && !this.is_done;
        this.has_begun = true;
        if is_stream && this.poll_guard_over(context).is_ready() {
            this.guard_over = None;
            return Poll::Ready(Some(Err("the session has ended".into())));
        }
        poll
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        if let Some(lease) = self.connection.take()
            && (self.is_done || self.body.is_end_stream())
        {
            lease.release();
        }
    }
}

/// A request body, which is cut off if its session ends or it grows past a limit.
pub struct RequestBody {
    pub body: crate::net::Body,
    pub guard: Option<SessionGuard>,
    pub remaining: u64,
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = std::task::ready!(Pin::new(&mut self.body).poll_frame(context)).transpose()?;
        let length = frame.as_ref().and_then(Frame::data_ref).map_or(0, |data| data.len() as u64);
        self.remaining = self
            .remaining
            .checked_sub(length)
            .ok_or_else(|| Code::TooLarge.because("the body is over limits.body_bytes"))?;
        if self.guard.as_ref().is_some_and(SessionGuard::is_over) {
            return Poll::Ready(Some(Err(Code::AccessDenied
                .because("the session ended during the upload")
                .into())));
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// An event stream never finishes by itself, so it is ended when the gateway drains. The browser
/// drops an incomplete event, and reconnects.
pub struct EventStream {
    pub body: ResponseBody,
    pub draining: Pin<Box<dyn Future<Output = ()> + Send + Sync>>,
    pub is_drained: bool,
}

impl Body for EventStream {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.is_drained || self.draining.as_mut().poll(context).is_ready() {
            self.is_drained = true;
            return Poll::Ready(None);
        }
        Pin::new(&mut self.body).poll_frame(context)
    }
}

/// Joins the two sides of a WebSocket, until either closes, the session ends or the gateway drains.
pub async fn tunnel(
    client: OnUpgrade,
    app: OnUpgrade,
    guard: Option<SessionGuard>,
    draining: impl Future<Output = ()>,
) {
    let Ok((client, app)) = tokio::try_join!(client, app) else { return };
    let mut client = TokioIo::new(client);
    let mut app = TokioIo::new(app);
    let session_over = async {
        match guard {
            Some(guard) => guard.over().await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        biased;
        () = session_over => {}
        () = draining => {}
        _ = tokio::io::copy_bidirectional(&mut client, &mut app) => {}
    }
}
