//! One request and its answer, on one AJP connection.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::mpsc;

use super::packet::{BODY_OVERHEAD_BYTES, HEADER_BYTES, PING, Packet, body_packet, payload_length};
use crate::net::{Body, BoxError, IdleTimeoutStream, Response, Stream};

pub struct AjpConnection(BufReader<IdleTimeoutStream<Box<dyn Stream>>>);

impl AjpConnection {
    pub fn new(stream: IdleTimeoutStream<Box<dyn Stream>>) -> Self {
        Self(BufReader::new(stream))
    }

    pub async fn answers_ping(&mut self) -> bool {
        self.0.write_all(&PING).await.is_ok() && matches!(self.read().await, Ok(Packet::Pong))
    }

    async fn read(&mut self) -> io::Result<Packet> {
        let mut header = [0; HEADER_BYTES];
        self.0.read_exact(&mut header).await?;
        let mut payload = vec![0; payload_length(header)?];
        self.0.read_exact(&mut payload).await?;
        Packet::parse(payload.into())
            .ok_or_else(|| io::Error::other("it sent a malformed AJP packet"))
    }
}

pub struct Exchange {
    connection: AjpConnection,
    upload: Body,
    /// What is left of the upload's last frame.
    unsent: Bytes,
    packet_bytes: usize,
}

impl Exchange {
    pub fn new(connection: AjpConnection, upload: Body, packet_bytes: usize) -> Self {
        Self { connection, upload, unsent: Bytes::new(), packet_bytes }
    }

    /// `keep` gets the connection once the answer has ended, if the app lets it be used again.
    pub async fn run(
        mut self,
        request: &[u8],
        keep: impl FnOnce(AjpConnection) + Send + 'static,
    ) -> Result<Response, BoxError> {
        self.connection.0.write_all(request).await?;
        // The app expects the start of a body unasked, but only if it was told the length.
        if self.upload.size_hint().exact().is_some_and(|length| length > 0) {
            self.send_body(usize::MAX).await?;
        }
        let Packet::Head(mut head) = self.next().await? else { return Err(OUT_OF_ORDER.into()) };
        if let Some(length) = head.headers().get(CONTENT_LENGTH).cloned() {
            let is_number = length
                .to_str()
                .is_ok_and(|text| !text.starts_with('+') && text.parse::<u64>().is_ok());
            if !is_number
                || head.headers().get_all(CONTENT_LENGTH).iter().any(|other| *other != length)
            {
                return Err("its Content-Length is malformed, or has two values".into());
            }
            head.headers_mut().insert(CONTENT_LENGTH, length);
        }
        let (sender, receiver) = mpsc::channel(2);
        tokio::spawn(async move {
            let relayed = tokio::select! {
                // The end may be here already, as with HEAD, and then the connection can be kept.
                biased;
                relayed = self.relay(&sender) => relayed,
                () = sender.closed() => return,
            };
            match relayed {
                Ok(true) => keep(self.connection),
                Ok(false) => {}
                Err(error) => drop(sender.send(Err(error)).await),
            }
        });
        Ok(head.map(|()| Body::Stream(AjpBody(receiver).boxed())))
    }

    /// Returns whether the connection can be used again.
    async fn relay(
        &mut self,
        sender: &mpsc::Sender<Result<Bytes, BoxError>>,
    ) -> Result<bool, BoxError> {
        loop {
            match self.next().await? {
                // Tomcat flushes with an empty one.
                Packet::Body(data) if data.is_empty() => {}
                Packet::Body(data) => {
                    sender.send(Ok(data)).await.map_err(|_| "the client has gone")?
                }
                // An app that left the upload unread might take the rest for another request.
                Packet::End { is_reusable } => {
                    return Ok(is_reusable
                        && self.unsent.is_empty()
                        && self.upload.is_end_stream());
                }
                Packet::Head(_) | Packet::WantsBody(_) | Packet::Pong => {
                    return Err(OUT_OF_ORDER.into());
                }
            }
        }
    }

    /// The next packet that does not ask for more of the upload.
    async fn next(&mut self) -> Result<Packet, BoxError> {
        loop {
            match self.connection.read().await? {
                Packet::WantsBody(wanted) => self.send_body(wanted).await?,
                other => return Ok(other),
            }
        }
    }

    async fn send_body(&mut self, wanted: usize) -> Result<(), BoxError> {
        while self.unsent.is_empty() && !self.upload.is_end_stream() {
            match self.upload.frame().await {
                Some(frame) => self.unsent = frame?.into_data().unwrap_or_default(),
                None => self.upload = Body::default(),
            }
        }
        let length = self.unsent.len().min(wanted).min(self.packet_bytes - BODY_OVERHEAD_BYTES);
        let packet = body_packet(&self.unsent.split_to(length)).ok_or("a packet is too large")?;
        Ok(self.connection.0.write_all(&packet).await?)
    }
}

const OUT_OF_ORDER: &str = "it sent an AJP packet out of order";

struct AjpBody(mpsc::Receiver<Result<Bytes, BoxError>>);

impl hyper::body::Body for AjpBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        self.0.poll_recv(context).map(|next| next.map(|data| data.map(Frame::data)))
    }
}
