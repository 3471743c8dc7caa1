//! Gives the headers that we add their configured letter case.
//!
//! hyper keeps the case of headers that it read, but has no way to be told the case of a new one,
//! and some apps want `SM_USER` or `REMOTE_USER` exactly. So the head is corrected on its way out.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub struct Respelling<S> {
    stream: S,
    spellings: Arc<[String]>,
    /// Raised just before a request is sent. hyper then writes its whole head first.
    head_is_next: Arc<AtomicBool>,
    /// A corrected copy of bytes that hyper has yet to see written.
    corrected: Vec<u8>,
}

impl<S> Respelling<S> {
    pub fn new(stream: S, spellings: Arc<[String]>, head_is_next: Arc<AtomicBool>) -> Self {
        Self { stream, spellings, head_is_next, corrected: Vec::new() }
    }
}

fn respell(message: &mut [u8], spellings: &[String]) {
    let mut lines = message.split_mut(|&byte| byte == b'\n');
    if !lines.next().is_some_and(|first| first.ends_with(b" HTTP/1.1\r")) {
        return;
    }
    for line in lines.take_while(|line| *line != b"\r") {
        let Some(name) = line.split_mut(|&byte| byte == b':').next() else { continue };
        if let Some(spelling) =
            spellings.iter().find(|spelling| name.eq_ignore_ascii_case(spelling.as_bytes()))
        {
            name.copy_from_slice(spelling.as_bytes());
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Respelling<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.corrected.is_empty() && this.head_is_next.swap(false, Ordering::Relaxed) {
            this.corrected.extend_from_slice(bytes);
            respell(&mut this.corrected, &this.spellings);
        }
        if this.corrected.is_empty() {
            return Pin::new(&mut this.stream).poll_write(context, bytes);
        }
        let pending = this.corrected.get(..bytes.len()).unwrap_or(&this.corrected);
        let written = ready!(Pin::new(&mut this.stream).poll_write(context, pending))?;
        this.corrected.drain(..written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Respelling<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn only_names_in_the_head_change_even_when_writes_are_short() {
        let (near, mut far) = duplex(7);
        let mut near = Respelling::new(near, ["SM_USER".to_owned()].into(), Arc::new(true.into()));
        let send = async move {
            near.write_all(b"POST / HTTP/1.1\r\nSm_user: sm_user\r\n\r\nsm_user: 1\r\n")
                .await
                .unwrap();
        };
        let mut received = String::new();
        tokio::join!(send, far.read_to_string(&mut received)).1.unwrap();
        assert_eq!(received, "POST / HTTP/1.1\r\nSM_USER: sm_user\r\n\r\nsm_user: 1\r\n");
    }
}
