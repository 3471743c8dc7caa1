//! AJP 1.3, by which servlet containers take the user and the client's address from a proxy.

pub mod packet;

mod exchange;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::header::CONTENT_LENGTH;
use hyper::body::Body as _;

use super::idle::IdleConnections;
use crate::config::Ajp;
use crate::net::{BoxError, IdleTimeoutStream, Request, Response, Stream};
use crate::refusal::Code;
use exchange::{AjpConnection, Exchange};

#[cfg(feature = "fuzzing")]
pub use packet::Packet;
pub use packet::Peer;

const PING_TIMEOUT: Duration = Duration::from_secs(2);

pub struct AjpClient {
    settings: Ajp,
    pub idle: Arc<IdleConnections<AjpConnection>>,
}

impl AjpClient {
    pub fn new(settings: Ajp, idle: IdleConnections<AjpConnection>) -> Self {
        Self { settings, idle: Arc::new(idle) }
    }

    /// A kept connection that still answers, or else a new one.
    pub async fn connection(
        &self,
        connect: impl Future<Output = io::Result<IdleTimeoutStream<Box<dyn Stream>>>>,
    ) -> io::Result<AjpConnection> {
        if let Some(mut kept) = self.idle.take(Duration::MAX, |_| true)
            && tokio::time::timeout(PING_TIMEOUT, kept.answers_ping()).await == Ok(true)
        {
            return Ok(kept);
        }
        connect.await.map(AjpConnection::new)
    }

    pub async fn send(
        &self,
        connection: AjpConnection,
        mut request: Request,
        lines: &[u8],
        peer: &Peer<'_>,
    ) -> Result<Response, BoxError> {
        let Ajp { secret, packet_bytes } = &self.settings;
        // The header decides whether the app waits for a body packet, so it must fit the body.
        match request.body().size_hint().exact() {
            Some(0) if !request.headers().contains_key(CONTENT_LENGTH) => None,
            Some(length) => request.headers_mut().insert(CONTENT_LENGTH, length.into()),
            None => request.headers_mut().remove(CONTENT_LENGTH),
        };
        let head = packet::forward_request(&request, lines, peer, secret.as_deref(), *packet_bytes).ok_or_else(|| {
            Code::TooLarge.because(format!(
                "the headers do not fit in {packet_bytes} bytes; raise ajp_packet_size and Tomcat's packetSize"
            ))
        })?;
        let idle = Arc::clone(&self.idle);
        let exchange = Exchange::new(connection, request.into_body(), *packet_bytes);
        exchange.run(&head, move |connection| idle.keep(connection)).await
    }
}
