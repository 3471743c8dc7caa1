//! Adds our headers to a request on its way out, as ready-made bytes.
//!
//! hyper cannot be told the letter case of a new header, and some apps want `SM_USER` exactly.
//! It is also much cheaper than adding them to a header map, and so is keeping the written head
//! for a retry in place of a copy of that map.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};

use memchr::{memchr, memmem};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::control_bytes::HeadFilter;

/// How much of a body may share a write with its head.
const BODY_WITH_HEAD: usize = 16 * 1024;

/// Shared by a connection and whoever sends on it.
#[derive(Clone, Default)]
pub struct PendingHead(Arc<Mutex<HeadState>>);

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    /// All of the last request has left, so another may be sent.
    #[default]
    Idle,
    /// A request is about to be sent. hyper's next write begins with its whole head.
    Armed,
    /// hyper may still hold bytes of the last request, which would be taken for a head.
    Flushing,
}

#[derive(Default)]
struct HeadState {
    stage: Stage,
    host: Vec<u8>,
    added: Vec<u8>,
    /// As hyper wrote it. If it is there beforehand, it is sent in place of what hyper writes.
    head: Vec<u8>,
}

impl PendingHead {
    pub fn is_clear(&self) -> bool {
        self.lock().stage == Stage::Idle
    }

    /// `host` and `added` are whole lines. `retry` is from [`Self::last_head`].
    pub fn prepare(&self, host: &[u8], added: &[u8], retry: Option<&[u8]>) {
        let state = &mut *self.lock();
        state.stage = Stage::Armed;
        // The buffers are kept from one request to the next, to save allocations.
        host.clone_into(&mut state.host);
        added.clone_into(&mut state.added);
        retry.unwrap_or_default().clone_into(&mut state.head);
    }

    pub fn last_head(&self) -> Option<Vec<u8>> {
        let head = std::mem::take(&mut self.lock().head);
        (!head.is_empty()).then_some(head)
    }

    fn lock(&self) -> MutexGuard<'_, HeadState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl HeadState {
    /// Returns how many of `bytes` it took.
    fn compose(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Option<usize> {
        thread_local!(static END: memmem::Finder<'static> = memmem::Finder::new(b"\r\n\r\n"));
        let (head, rest) = bytes.split_at_checked(END.with(|end| end.find(bytes))? + 2)?;
        if self.head.is_empty() {
            self.head.extend_from_slice(head);
        }
        let (line, fields) = self.head.split_at_checked(memchr(b'\n', &self.head)? + 1)?;
        if !line.ends_with(b" HTTP/1.1\r\n") {
            return None;
        }
        let rest = rest.get(..BODY_WITH_HEAD).unwrap_or(rest);
        for piece in [line, &self.host, fields, &self.added, rest] {
            out.extend_from_slice(piece);
        }
        Some(head.len() + rest.len())
    }
}

pub struct HeaderInjector<S> {
    stream: S,
    pending_head: PendingHead,
    unwritten: Vec<u8>,
    /// Whether the stage is `Flushing`. hyper flushes often, and this needs no lock.
    has_written: bool,
    answer: HeadFilter,
}

impl<S: AsyncWrite + Unpin> HeaderInjector<S> {
    pub fn new(stream: S, pending_head: PendingHead) -> Self {
        Self {
            stream,
            pending_head,
            unwritten: Vec::new(),
            has_written: false,
            answer: HeadFilter::default(),
        }
    }

    fn poll_drain(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while !self.unwritten.is_empty() {
            match ready!(poll_write_or_discard(&mut self.stream, context, &self.unwritten))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(self.unwritten.drain(..written)),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for HeaderInjector<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        this.has_written = true;
        {
            let mut state = this.pending_head.lock();
            if std::mem::replace(&mut state.stage, Stage::Flushing) == Stage::Armed {
                this.answer = HeadFilter::default();
                let taken = state.compose(bytes, &mut this.unwritten);
                return Poll::Ready(
                    taken.ok_or_else(|| io::Error::other("a request did not begin with its head")),
                );
            }
        }
        ready!(this.poll_drain(context))?;
        poll_write_or_discard(&mut this.stream, context, bytes)
    }

    /// hyper calls this only once its own buffer is empty.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if self.has_written {
            ready!(self.poll_drain(context))?;
            match ready!(Pin::new(&mut self.stream).poll_flush(context)) {
                Err(error) if !has_closed(&error) => return Poll::Ready(Err(error)),
                _ => {}
            }
            self.has_written = false;
            self.pending_head.lock().stage = Stage::Idle;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(context))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for HeaderInjector<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.answer.apply(buffer.filled_mut().get_mut(before..).unwrap_or_default());
        Poll::Ready(Ok(()))
    }
}

/// An app may answer and close in the middle of an upload (RFC 9112, section 9.5). hyper would
/// give up at the failed write, so the error is left for the reading side to meet.
fn poll_write_or_discard(
    stream: &mut (impl AsyncWrite + Unpin),
    context: &mut Context,
    bytes: &[u8],
) -> Poll<io::Result<usize>> {
    Poll::Ready(match ready!(Pin::new(stream).poll_write(context, bytes)) {
        Err(error) if has_closed(&error) => Ok(bytes.len()),
        written => written,
    })
}

fn has_closed(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset)
}

/// `value` must be fit for a header.
#[inline]
pub fn push_line(lines: &mut Vec<u8>, name: &str, value: &[&[u8]]) {
    lines.extend_from_slice(name.as_bytes());
    lines.extend_from_slice(b": ");
    value.iter().for_each(|piece| lines.extend_from_slice(piece));
    lines.extend_from_slice(b"\r\n");
}

/// The names and values in lines that [`push_line`] wrote.
pub fn split_lines(lines: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    lines.split(|&byte| byte == b'\n').filter_map(|line| {
        let (name, rest) = line.strip_suffix(b"\r")?.split_at_checked(memchr(b':', line)?)?;
        Some((name, rest.get(2..)?))
    })
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn lines_go_into_the_head_alone_even_when_writes_are_short() {
        let (near, mut far) = duplex(7);
        let pending_head = PendingHead::default();
        let mut near = HeaderInjector::new(near, pending_head.clone());
        let send = async move {
            pending_head.prepare(b"Host: a\r\n", b"SM_USER: b\r\n", None);
            near.write_all(b"POST / HTTP/1.1\r\nx: y\r\n\r\nGET / HTTP/1.1\r\n\r\n").await.unwrap();
            assert!(!pending_head.is_clear());
            near.flush().await.unwrap();
            assert!(pending_head.is_clear());
            pending_head.prepare(b"", b"SM_USER: b\r\n", None);
            near.write_all(b"the rest of a body\r\n\r\n").await.unwrap_err();
        };
        let mut received = String::new();
        tokio::join!(send, far.read_to_string(&mut received)).1.unwrap();
        assert_eq!(
            received,
            "POST / HTTP/1.1\r\nHost: a\r\nx: y\r\nSM_USER: b\r\n\r\nGET / HTTP/1.1\r\n\r\n"
        );
    }

    /// Pins what is assumed of hyper: a request's first write holds its whole head, and no flush
    /// comes while hyper still has some of a body.
    #[tokio::test]
    async fn hyper_writes_a_head_first_and_flushes_last() {
        let (near, mut far) = duplex(64);
        let pending_head = PendingHead::default();
        let stream = hyper_util::rt::TokioIo::new(HeaderInjector::new(near, pending_head.clone()));
        let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
            .writev(false)
            .handshake(stream)
            .await
            .unwrap();
        tokio::spawn(connection);
        let value = "v".repeat(20_000);
        let body = "GET / HTTP/1.1\r\n\r\n".repeat(5_000);
        for user in ["alice", "bob"] {
            let line = format!("SM_USER: {user}\r\n");
            pending_head.prepare(b"", line.as_bytes(), None);
            let request = http::Request::post("/").header("x", &value);
            let response =
                sender.send_request(request.body(crate::net::full(body.clone())).unwrap());
            let length = body.len();
            let expected = format!(
                "POST / HTTP/1.1\r\nx: {value}\r\ncontent-length: {length}\r\n{line}\r\n{body}"
            );
            let mut received = vec![0; expected.len()];
            let (most, rest) = received.split_at_mut(expected.len() - 1000);
            far.read_exact(most).await.unwrap();
            assert!(!pending_head.is_clear());
            far.read_exact(rest).await.unwrap();
            assert!(received == expected.as_bytes());

            far.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
            response.await.unwrap();
            sender.ready().await.unwrap();
            assert!(pending_head.is_clear());
        }
    }
}
