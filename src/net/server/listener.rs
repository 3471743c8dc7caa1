//! Accepts connections and speaks HTTP/1 or HTTP/2 on them.

use std::any::Any;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::time::Duration;

use http::Version;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::unconstrained;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::stall::{Responses, Stalls};
use super::watchdog::{Action, Observed, Watchdog};
use crate::net::limit::ConnectionPermit;
use crate::net::tls::accept::accept;
use crate::net::{
    Body, ConnectionLimiter, IdleTimeoutStream, ListenerSettings, Request, Response, SpkiPin,
    Workers,
};
use crate::telemetry::metrics::METRICS;

/// What is known of the other end of a connection.
pub struct Connection {
    pub peer: IpAddr,
    /// The key that the client proved to hold.
    pub certificate: Option<SpkiPin>,
    /// Whether it came to the listener that is for partners alone.
    pub is_back_channel: bool,
    /// What a handler keeps for as long as the connection lasts.
    pub attachment: OnceLock<Arc<dyn Any + Send + Sync>>,
    limiter: Arc<ConnectionLimiter>,
    requests_begun: AtomicUsize,
    requests_answered: AtomicUsize,
    responses: Responses,
}

impl Connection {
    /// Finishes when the listener begins to drain.
    pub fn draining(&self) -> impl Future<Output = ()> + Send + Sync + use<> {
        let limiter = Arc::clone(&self.limiter);
        async move { limiter.closing().await }
    }

    fn events(&self) -> usize {
        self.requests_begun.load(Relaxed) + self.requests_answered.load(Relaxed)
    }

    fn stalls(&self, now: Instant) -> Stalls {
        let mut stalls = self.responses.stalls(now);
        if self.requests_begun.load(Relaxed) > self.requests_answered.load(Relaxed) {
            stalls.shortest = Duration::ZERO;
        }
        stalls
    }
}

pub trait Handler: Send + Sync + 'static {
    fn handle(
        &self,
        request: Request,
        connection: &Connection,
    ) -> impl Future<Output = Response> + Send;
}

pub struct Listener {
    socket: TcpListener,
    is_back_channel: bool,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            Ok(Self { socket: socket.listen(4096)?, is_back_channel: false })
        };
        bind().map_err(|error: io::Error| {
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
        })
    }

    /// For a socket that is listening already.
    pub fn from_socket(socket: std::net::TcpListener) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self { socket: TcpListener::from_std(socket)?, is_back_channel: false })
    }

    pub fn for_back_channel(self) -> Self {
        Self { is_back_channel: true, ..self }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Returns when the drain begins.
    pub async fn serve(
        self,
        limiter: Arc<ConnectionLimiter>,
        workers: Arc<Workers>,
        handler: Arc<impl Handler>,
    ) {
        let mut warned: Option<Instant> = None;
        let start_serving = |stream, peer: SocketAddr| {
            let settings = limiter.settings.load_full();
            let permit = limiter.try_acquire(settings.connections)?;
            let connection = Connection {
                peer: peer.ip().to_canonical(),
                certificate: None,
                is_back_channel: self.is_back_channel,
                attachment: OnceLock::new(),
                limiter: Arc::clone(&limiter),
                requests_begun: 0.into(),
                requests_answered: 0.into(),
                responses: Responses::default(),
            };
            let server_connection =
                ServerConnection { connection, settings, handler: Arc::clone(&handler) };
            workers.spawn(async move { drop(server_connection.handshake(stream, permit).await) });
            Some(())
        };
        while !limiter.is_closing() {
            let accepted = tokio::select! {
                accepted = self.socket.accept() => accepted,
                () = limiter.closing() => break,
            };
            match accepted.and_then(|(stream, peer)| Ok(start_serving(stream.into_std()?, peer))) {
                Ok(Some(())) => {}
                Ok(None) => {
                    METRICS.connections_refused.with_label_values::<&str>(&[]).inc();
                    if warned.is_none_or(|at| at.elapsed().as_secs() >= 10) {
                        warned = Some(Instant::now());
                        tracing::warn!("limits.connections is reached; new connections are closed");
                    }
                }
                Err(error) => {
                    // Most often no file descriptor is free, and trying again at once would spin.
                    tracing::error!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
        // The kernel would reset those that it has accepted for us.
        let Ok(socket) = self.socket.into_std() else { return };
        for (stream, peer) in std::iter::from_fn(|| socket.accept().ok()).take(4096) {
            if stream.set_nonblocking(true).is_ok() {
                start_serving(stream, peer);
            }
        }
    }
}

struct ServerConnection<H> {
    connection: Connection,
    settings: Arc<ListenerSettings>,
    handler: Arc<H>,
}

impl<H: Handler> ServerConnection<H> {
    async fn handshake(
        mut self,
        stream: std::net::TcpStream,
        permit: ConnectionPermit,
    ) -> io::Result<()> {
        let stream = TcpStream::from_std(stream)?;
        stream.set_nodelay(true)?;
        let stream =
            IdleTimeoutStream::writes_only(stream, self.settings.slow_reader_timeout, permit);
        let tls = if self.connection.is_back_channel {
            &self.settings.back_channel_tls
        } else {
            &self.settings.tls
        };
        let Some(tls) = tls.clone() else {
            Box::pin(self.serve_http(stream)).await;
            return Ok(());
        };
        let accepting = accept(stream, tls, self.settings.acme_challenges.as_ref());
        let Some(stream) = Box::pin(timeout(self.settings.header_timeout, accepting)).await??
        else {
            return Ok(());
        };
        self.connection.certificate = stream
            .get_ref()
            .1
            .peer_certificates()
            .and_then(|chain| SpkiPin::of_der(chain.first()?).ok());
        Box::pin(self.serve_http(stream)).await;
        Ok(())
    }

    async fn serve_http(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let server_connection = Arc::new(self);
        let service = service_fn(|request: http::Request<_>| {
            let server_connection = Arc::clone(&server_connection);
            server_connection.connection.requests_begun.fetch_add(1, Relaxed);
            // Boxed, or every idle connection would hold room for it.
            Box::pin(async move {
                let version = request.version();
                let mut response = server_connection
                    .handler
                    .handle(request.map(Body::Incoming), &server_connection.connection)
                    .await;
                server_connection.connection.requests_answered.fetch_add(1, Relaxed);
                if version == Version::HTTP_2 {
                    response =
                        response.map(|body| server_connection.connection.responses.watch(body));
                }
                Ok::<_, Infallible>(response)
            })
        });
        let Self { connection, settings, .. } = &*server_connection;
        let limiter = &connection.limiter;
        let mut builder = auto::Builder::new(TokioExecutor::new());
        // hyper's own time limit sets a timer for each request, and covers only HTTP/1.
        builder
            .http1()
            .header_read_timeout(None)
            .max_buf_size(settings.header_bytes as usize)
            .preserve_header_case(true)
            .title_case_headers(true);
        builder
            .http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(settings.header_timeout)
            .max_header_list_size(settings.header_bytes);
        let mut serving =
            pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));
        let mut watchdog =
            Watchdog::new(settings.header_timeout, settings.slow_reader_timeout, Instant::now());
        let observe =
            || Observed { events: connection.events(), is_draining: limiter.is_closing() };
        let mut closing = pin!(limiter.closing());
        let mut timer = pin!(sleep_until(watchdog.next_tick(Instant::now())));
        wake_by(closing.as_mut()).await;
        loop {
            wake_by(timer.as_mut()).await;
            let next = poll_fn(|context| match serving.as_mut().poll(context) {
                Poll::Ready(_) => Poll::Ready(Action::Close),
                Poll::Pending if timer.is_elapsed() || watchdog.is_due(observe()) => {
                    let now = Instant::now();
                    Poll::Ready(watchdog.tick(observe(), connection.stalls(now), now))
                }
                Poll::Pending => Poll::Pending,
            });
            match next.await {
                Action::Wait => {}
                Action::Finish => serving.as_mut().graceful_shutdown(),
                Action::Close => return,
            }
            timer.as_mut().reset(watchdog.next_tick(Instant::now()));
        }
    }
}

/// Polls `future` once, so that it wakes this task. `select!` would poll it for every request.
async fn wake_by(mut future: std::pin::Pin<&mut impl Future>) {
    unconstrained(poll_fn(|context| Poll::Ready(future.as_mut().poll(context).is_ready()))).await;
}
