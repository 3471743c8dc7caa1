//! A time limit that counts silence, not length.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

use super::limit::ConnectionPermit;

const JOINED_UP_TO: usize = 4096;
const LINGER: Duration = Duration::from_secs(5);
/// The next process's connections wait for the last of ours.
const LINGER_WHILE_DRAINING: Duration = Duration::from_millis(200);

/// Fails a stream on which no byte has moved, either way, for a while.
pub struct IdleTimeoutStream<S> {
    stream: S,
    limit: Duration,
    /// Whether waiting to read counts. A client may well be silent while it waits for us.
    reads_time_out: bool,
    last_moved: Instant,
    is_lingering: bool,
    permit: Option<ConnectionPermit>,
    /// Moved only when it goes off, since moving it for every read would cost more than the read.
    timer: Pin<Box<Sleep>>,
}

impl<S> IdleTimeoutStream<S> {
    pub fn both_ways(stream: S, limit: Duration) -> Self {
        Self {
            stream,
            limit,
            reads_time_out: true,
            last_moved: Instant::now(),
            is_lingering: false,
            permit: None,
            timer: Box::pin(sleep(limit)),
        }
    }

    pub fn writes_only(stream: S, limit: Duration, permit: ConnectionPermit) -> Self {
        Self { reads_time_out: false, permit: Some(permit), ..Self::both_ways(stream, limit) }
    }

    fn watch<T>(
        &mut self,
        context: &mut Context,
        poll: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if poll.is_ready() {
            self.last_moved = Instant::now();
            return poll;
        }
        while self.timer.as_mut().poll(context).is_ready() {
            let deadline = self.last_moved + self.limit;
            if deadline <= Instant::now() {
                return Poll::Ready(Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    format!("silent for {:?}", self.limit),
                )));
            }
            self.timer.as_mut().reset(deadline);
        }
        Poll::Pending
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for IdleTimeoutStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let poll = match Pin::new(&mut self.stream).poll_read(context, buffer) {
            // Old servers end TLS by just closing. HTTP notices any body that this cuts short.
            Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Poll::Ready(Ok(()))
            }
            poll => poll,
        };
        if self.reads_time_out { self.watch(context, poll) } else { poll }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for IdleTimeoutStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.watch(context, poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        // For a head and a small body, copying them together costs less than the kernel's writev.
        if let [head, body] = slices
            && head.len() + body.len() <= JOINED_UP_TO
        {
            return self.poll_write(context, &[&**head, &**body].concat());
        }
        let poll = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.watch(context, poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.stream).poll_flush(context) {
            Poll::Pending => self.watch(context, Poll::Pending),
            done => done,
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if !self.is_lingering {
            let poll = Pin::new(&mut self.stream).poll_shutdown(context);
            ready!(self.watch(context, poll))?;
            self.is_lingering = true;
            let is_draining = self.permit.as_ref().is_some_and(ConnectionPermit::is_draining);
            self.timer
                .as_mut()
                .reset(Instant::now() + if is_draining { LINGER_WHILE_DRAINING } else { LINGER });
        }
        // Closing on a client that is still sending makes it drop our answer for a reset.
        let mut discarded = [0; 4096];
        while !self.reads_time_out && self.timer.as_mut().poll(context).is_pending() {
            let mut buffer = ReadBuf::new(&mut discarded);
            if ready!(Pin::new(&mut self.stream).poll_read(context, &mut buffer)).is_err()
                || buffer.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_trickle_outlasts_the_limit_and_silence_does_not() {
        let (near, mut far) = duplex(8);
        let mut near = IdleTimeoutStream::both_ways(near, Duration::from_secs(10));
        let start = Instant::now();
        tokio::spawn(async move {
            for _ in 0..5 {
                sleep(Duration::from_secs(9)).await;
                far.write_all(b"x").await.unwrap();
            }
            std::future::pending::<()>().await;
        });
        let mut received = Vec::new();
        let error = near.read_to_end(&mut received).await.unwrap_err();
        assert_eq!(
            (error.kind(), received.len(), start.elapsed().as_secs()),
            (io::ErrorKind::TimedOut, 5, 55)
        );
    }
}
