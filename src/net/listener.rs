//! Accepts connections and speaks HTTP/1 or HTTP/2 on them.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::{Body, Idle, Pin, Request, Response, Workers};

const HEAD_TIMEOUT: Duration = Duration::from_secs(60);
const SLOW_READER_TIMEOUT: Duration = Duration::from_secs(300);
const MAX_HEAD_BYTES: u32 = 64 * 1024;

/// What is known of the other end of a connection.
pub struct Connection {
    pub peer: IpAddr,
    /// The key that the client proved to hold.
    pub certificate: Option<Pin>,
    /// Whether it came to the listener that is for partners alone.
    pub is_back_channel: bool,
    has_spoken: AtomicBool,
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
    tls: Option<TlsAcceptor>,
    is_back_channel: bool,
}

impl Listener {
    pub fn bind(address: SocketAddr, tls: Option<Arc<rustls::ServerConfig>>) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        Ok(Self {
            socket: socket.listen(4096)?,
            tls: tls.map(TlsAcceptor::from),
            is_back_channel: false,
        })
    }

    pub fn for_back_channel(self) -> Self {
        Self { is_back_channel: true, ..self }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub async fn serve(self, workers: Arc<Workers>, handler: Arc<impl Handler>) {
        loop {
            match self
                .socket
                .accept()
                .await
                .and_then(|(stream, peer)| Ok((stream.into_std()?, peer)))
            {
                Ok((stream, peer)) => {
                    let (tls, handler) = (self.tls.clone(), Arc::clone(&handler));
                    let connection = Connection {
                        peer: peer.ip().to_canonical(),
                        certificate: None,
                        is_back_channel: self.is_back_channel,
                        has_spoken: AtomicBool::new(false),
                    };
                    workers.spawn(async move {
                        if let Err(error) = greet(stream, connection, tls, handler).await {
                            tracing::debug!(%peer, %error, "connection failed");
                        }
                    });
                }
                Err(error) => {
                    // Most often no file descriptor is free, and trying again at once would spin.
                    tracing::error!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

async fn greet(
    stream: std::net::TcpStream,
    mut connection: Connection,
    tls: Option<TlsAcceptor>,
    handler: Arc<impl Handler>,
) -> io::Result<()> {
    let stream = TcpStream::from_std(stream)?;
    stream.set_nodelay(true)?;
    let stream = Idle::writes_only(stream, SLOW_READER_TIMEOUT);
    let Some(tls) = tls else {
        return converse(stream, connection, handler).await;
    };
    let stream = timeout(HEAD_TIMEOUT, tls.accept(stream)).await??;
    connection.certificate =
        stream.get_ref().1.peer_certificates().and_then(|chain| Pin::of_der(chain.first()?).ok());
    converse(stream, connection, handler).await
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    connection: Connection,
    handler: Arc<impl Handler>,
) -> io::Result<()> {
    let connection = Arc::new(connection);
    let service = service_fn(|request: http::Request<_>| {
        let (handler, connection) = (Arc::clone(&handler), Arc::clone(&connection));
        connection.has_spoken.store(true, Ordering::Relaxed);
        async move {
            Ok::<_, Infallible>(handler.handle(request.map(Body::Incoming), &connection).await)
        }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .preserve_header_case(true)
        .title_case_headers(true);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(HEAD_TIMEOUT)
        .max_header_list_size(MAX_HEAD_BYTES);
    // hyper's own time limit starts only once it knows which version the client speaks.
    let silent = async {
        sleep(HEAD_TIMEOUT).await;
        if connection.has_spoken.load(Ordering::Relaxed) {
            std::future::pending::<()>().await;
        }
    };
    tokio::select! {
        result = builder.serve_connection_with_upgrades(TokioIo::new(stream), service) => result.map_err(io::Error::other),
        () = silent => Err(io::ErrorKind::TimedOut.into()),
    }
}
