//! Connections to one upstream, kept for the next request.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use jiff::Timestamp;
use tokio::time::timeout;

use super::ajp::AjpClient;
use super::http1::{HeaderInjector, PendingHead, push_line};
use super::idle::IdleConnections;
use crate::config::{App, UpstreamHost};
use crate::net::{Body, Endpoint, IdleTimeoutStream, Request, Stream};
use crate::telemetry::dependency::Dependency;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_RESPONSE_HEADERS: usize = 1000;

pub struct Pool {
    pub endpoint: Endpoint,
    pub health: Arc<Dependency>,
    /// Present if the upstream speaks AJP, and not HTTP.
    pub ajp: Option<AjpClient>,
    read_timeout: Duration,

    /// The second until which it is tried last.
    ejected_until: AtomicI64,
    /// Empty unless the app is sent its own name.
    pub host_line: Vec<u8>,
    idle: IdleConnections<UpstreamConnection>,
}

/// One HTTP/1.1 connection.
pub struct UpstreamConnection {
    sender: SendRequest<Body>,
    pub pending_head: PendingHead,
}

impl UpstreamConnection {
    /// False if it has closed.
    pub async fn ready(&mut self) -> bool {
        self.sender.ready().await.is_ok() && self.pending_head.is_clear()
    }

    pub fn send(
        &mut self,
        request: Request,
    ) -> impl Future<Output = Result<http::Response<Incoming>, TrySendError<Request>>> + use<> {
        self.sender.try_send_request(request)
    }
}

impl Pool {
    pub fn new(endpoint: Endpoint, app: &App, workers: usize) -> Self {
        let mut host_line = Vec::new();
        if app.upstream_host == UpstreamHost::Internal {
            push_line(&mut host_line, "Host", &[endpoint.authority.as_bytes()]);
        }
        let ajp = app.ajp.clone().filter(|_| endpoint.url.scheme() == "ajp");
        Self {
            ajp: ajp.map(|settings| {
                AjpClient::new(settings, IdleConnections::new(workers, app.keepalive_timeout))
            }),
            health: Dependency::register("upstream", &format!("{} {endpoint}", app.name)),
            endpoint,
            read_timeout: app.timeout,

            ejected_until: 0.into(),
            host_line,
            idle: IdleConnections::new(workers, app.keepalive_timeout),
        }
    }

    pub fn is_ejected(&self, now: Timestamp) -> bool {
        now.as_second() < self.ejected_until.load(Ordering::Relaxed)
    }

    pub fn eject_until(&self, time: Timestamp) {
        self.ejected_until.store(time.as_second(), Ordering::Relaxed);
    }

    pub async fn open_stream(&self) -> io::Result<IdleTimeoutStream<Box<dyn Stream>>> {
        let stream = timeout(CONNECT_TIMEOUT, self.endpoint.connect()).await??;
        Ok(IdleTimeoutStream::both_ways(stream, self.read_timeout))
    }

    pub async fn connect(&self) -> io::Result<UpstreamConnection> {
        let pending_head = PendingHead::default();
        let stream = HeaderInjector::new(self.open_stream().await?, pending_head.clone());
        let (sender, driver) = Builder::new()
            .writev(false)
            .preserve_header_case(true)
            .title_case_headers(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_RESPONSE_HEADERS)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(io::Error::other)?;
        tokio::spawn(driver.with_upgrades());
        Ok(UpstreamConnection { sender, pending_head })
    }

    /// The most recently used connection, unless it has been idle for longer than `limit`.
    pub fn reuse(&self, limit: Duration) -> Option<UpstreamConnection> {
        self.idle.take(limit, |connection| {
            connection.sender.is_ready() && connection.pending_head.is_clear()
        })
    }

    pub fn close_idle(&self) {
        self.idle.close_expired();
        self.ajp.iter().for_each(|ajp| ajp.idle.close_expired());
    }

    /// Takes a connection back once its response has been read to the end.
    pub fn release(self: Arc<Self>, mut connection: UpstreamConnection) {
        if connection.sender.is_ready() {
            self.idle.keep(connection);
        } else if !connection.sender.is_closed() {
            tokio::spawn(async move {
                if connection.sender.ready().await.is_ok() {
                    self.idle.keep(connection);
                }
            });
        }
    }
}
