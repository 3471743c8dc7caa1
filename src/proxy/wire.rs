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

/// How much of a body may share a write with its head.
const BODY_WITH_HEAD: usize = 16 * 1024;

/// Shared by a connection and whoever sends on it.
#[derive(Clone, Default)]
pub struct Outbox(Arc<Mutex<Next>>);

#[derive(Default)]
struct Next {
    /// Set just before a request is sent. hyper then writes its whole head first.
    is_head: bool,
    /// Whether hyper still holds bytes of the last request, which would be taken for a head.
    is_behind: bool,
    host: Vec<u8>,
    added: Vec<u8>,
    /// As hyper wrote it. If it is there beforehand, it is sent in place of what hyper writes.
    head: Vec<u8>,
}

impl Outbox {
    pub fn is_clear(&self) -> bool {
        !self.lock().is_behind
    }

    /// `host` and `added` are whole lines. `again` is from [`Self::last_head`], or empty.
    pub fn prepare(&self, host: &[u8], added: &[u8], again: &[u8]) {
        let next = &mut *self.lock();
        next.is_head = true;
        for (kept, given) in
            [(&mut next.host, host), (&mut next.added, added), (&mut next.head, again)]
        {
            given.clone_into(kept);
        }
    }

    pub fn last_head(&self) -> Option<Vec<u8>> {
        Some(std::mem::take(&mut self.lock().head)).filter(|head| !head.is_empty())
    }

    fn lock(&self) -> MutexGuard<'_, Next> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Next {
    /// Returns how many of `bytes` it took.
    fn compose(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Option<usize> {
        thread_local!(static END: memmem::Finder<'static> = memmem::Finder::new(b"\r\n\r\n"));
        let (head, rest) = bytes.split_at_checked(END.with(|end| end.find(bytes))? + 2)?;
        if self.head.is_empty() {
            self.head.extend_from_slice(head);
        }
        let (line, fields) = self.head.split_at_checked(memchr(b'\n', &self.head)? + 1)?;
        line.ends_with(b" HTTP/1.1\r\n").then_some(())?;
        let rest = rest.get(..BODY_WITH_HEAD).unwrap_or(rest);
        for piece in [line, &self.host, fields, &self.added, rest] {
            out.extend_from_slice(piece);
        }
        Some(head.len() + rest.len())
    }
}

pub struct Wire<S> {
    stream: S,
    outbox: Outbox,
    unwritten: Vec<u8>,
    has_written: bool,
}

impl<S: AsyncWrite + Unpin> Wire<S> {
    pub fn new(stream: S, outbox: Outbox) -> Self {
        Self { stream, outbox, unwritten: Vec::new(), has_written: false }
    }

    fn poll_drain(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while !self.unwritten.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.unwritten))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(self.unwritten.drain(..written)),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Wire<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        this.has_written = true;
        {
            let mut next = this.outbox.lock();
            next.is_behind = true;
            if std::mem::take(&mut next.is_head) {
                let taken = next.compose(bytes, &mut this.unwritten);
                return Poll::Ready(
                    taken.ok_or_else(|| io::Error::other("a request did not begin with its head")),
                );
            }
        }
        ready!(this.poll_drain(context))?;
        Pin::new(&mut this.stream).poll_write(context, bytes)
    }

    /// hyper calls this only once its own buffer is empty.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if self.has_written {
            ready!(self.poll_drain(context))?;
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.has_written = false;
            self.outbox.lock().is_behind = false;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(context))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Wire<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

/// `value` must be fit for a header.
pub fn push_line(lines: &mut Vec<u8>, name: &str, value: &[&[u8]]) {
    lines.extend_from_slice(name.as_bytes());
    lines.extend_from_slice(b": ");
    value.iter().for_each(|piece| lines.extend_from_slice(piece));
    lines.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn lines_go_into_the_head_alone_even_when_writes_are_short() {
        let ((near, mut far), outbox) = (duplex(7), Outbox::default());
        let mut near = Wire::new(near, outbox.clone());
        let send = async move {
            outbox.prepare(b"Host: a\r\n", b"SM_USER: b\r\n", b"");
            near.write_all(b"POST / HTTP/1.1\r\nx: y\r\n\r\nGET / HTTP/1.1\r\n\r\n").await.unwrap();
            assert!(!outbox.is_clear());
            near.flush().await.unwrap();
            assert!(outbox.is_clear());
            outbox.prepare(b"", b"SM_USER: b\r\n", b"");
            near.write_all(b"the rest of a body\r\n\r\n").await.unwrap_err();
        };
        let mut received = String::new();
        tokio::join!(send, far.read_to_string(&mut received)).1.unwrap();
        assert_eq!(
            received,
            "POST / HTTP/1.1\r\nHost: a\r\nx: y\r\nSM_USER: b\r\n\r\nGET / HTTP/1.1\r\n\r\n"
        );
    }
}
