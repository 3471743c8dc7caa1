//! Connections to apps and partners.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Uri};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use url::{Position, Url};

use super::body::collect;
use super::connect::connect;
use super::outbound_proxy::OutboundProxy;
use super::tls::legacy::LegacyClient;
use super::{Body, BodyError, BoxError, ClientTls, IdleTimeoutStream, Request, explain};
use crate::crypto::x509::{Certificate, expiry};

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// A configured URL and the way to reach it. Nothing else is ever called.
#[derive(Clone)]
pub struct Endpoint {
    pub url: Url,
    /// The value for a Host header.
    pub authority: HeaderValue,
    host: String,
    port: u16,
    /// In place of the host and port.
    socket: Option<PathBuf>,
    security: Security,
    proxy: Option<Arc<OutboundProxy>>,
}

#[derive(Clone)]
enum Security {
    None,
    Modern(ServerName<'static>, Arc<rustls::ClientConfig>),
    Legacy(LegacyClient),
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("no answer within {0:?}")]
    Timeout(Duration),
    #[error("{0}")]
    Failed(String),
    #[error(transparent)]
    Body(#[from] BodyError),
}

impl Endpoint {
    pub fn new(url: Url, tls: &ClientTls) -> Result<Self, BoxError> {
        let host = url.host_str().ok_or("the URL has no host")?.trim_matches(['[', ']']).to_owned();
        let port = url.port_or_known_default().ok_or("the URL has no port")?;
        let authority = HeaderValue::from_str(&url[Position::BeforeHost..Position::AfterPort])?;
        let security = match url.scheme() {
            "https" if tls.is_legacy => Security::Legacy(LegacyClient::new(tls)?),
            "https" => Security::Modern(ServerName::try_from(host.clone())?, tls.config()?),
            _ => Security::None,
        };
        Ok(Self { url, authority, host, port, socket: None, security, proxy: None })
    }

    /// Plain HTTP to a server that takes itself for `localhost`.
    pub fn at_socket(path: PathBuf) -> Result<Self, BoxError> {
        Ok(Self {
            socket: Some(path),
            ..Self::new("http://localhost/".parse()?, &ClientTls::default())?
        })
    }

    /// For a partner's URL. Apps are always called directly.
    pub fn through(self, proxy: Option<&Arc<OutboundProxy>>) -> Self {
        Self { proxy: proxy.filter(|proxy| proxy.is_for(&self.url)).cloned(), ..self }
    }

    pub fn is_proxied(&self) -> bool {
        self.proxy.is_some()
    }

    async fn connect_tcp(&self) -> io::Result<TcpStream> {
        match &self.proxy {
            Some(proxy) if self.is_tls() => {
                proxy
                    .tunnel(&format!("{}:{}", self.url.host_str().unwrap_or_default(), self.port))
                    .await
            }
            Some(proxy) => proxy.connect().await,
            None => connect(&self.host, self.port).await,
        }
    }

    pub fn is_tls(&self) -> bool {
        !matches!(self.security, Security::None)
    }

    pub async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        if let Some(path) = &self.socket {
            return Ok(Box::new(UnixStream::connect(path).await?));
        }
        let stream = self.connect_tcp().await?;
        stream.set_nodelay(true)?;
        Ok(match &self.security {
            Security::None => Box::new(stream),
            Security::Legacy(client) => Box::new(client.connect(&self.host, stream).await?),
            Security::Modern(name, config) => Box::new(
                TlsConnector::from(Arc::clone(config))
                    .connect(name.clone(), stream)
                    .await
                    .map_err(with_hint)?,
            ),
        })
    }

    /// `None` for plain or legacy connections, and if the server cannot be reached.
    pub async fn certificate_expiry(&self) -> Option<jiff::Timestamp> {
        let Security::Modern(name, config) = &self.security else { return None };
        let stream = self.connect_tcp().await.ok()?;
        let stream =
            TlsConnector::from(Arc::clone(config)).connect(name.clone(), stream).await.ok()?;
        let certificate =
            Certificate::from_der(stream.get_ref().1.peer_certificates()?.first()?).ok()?;
        Some(expiry(&certificate))
    }

    /// One exchange on a connection of its own, bounded in time and size. Follows no redirect.
    pub async fn call(
        &self,
        request: Request,
        time_limit: Duration,
        size_limit: usize,
    ) -> Result<http::Response<Bytes>, CallError> {
        let exchange = self.exchange(request, time_limit, size_limit);
        tokio::time::timeout(time_limit, exchange)
            .await
            .map_err(|_| CallError::Timeout(time_limit))?
    }

    async fn exchange(
        &self,
        mut request: Request,
        time_limit: Duration,
        size_limit: usize,
    ) -> Result<http::Response<Bytes>, CallError> {
        fn failed(error: impl std::error::Error + 'static) -> CallError {
            CallError::Failed(explain(&error))
        }
        if request.uri() == "/" {
            *request.uri_mut() =
                Uri::try_from(&self.url[Position::BeforePath..Position::AfterQuery])
                    .map_err(failed)?;
        }
        // Proxies commonly allow CONNECT to port 443 alone, so plain HTTP goes in absolute form.
        let forward_proxy = self.proxy.as_ref().filter(|_| !self.is_tls());
        if let Some(proxy) = forward_proxy {
            let absolute = format!("{}{}", &self.url[..Position::BeforePath], request.uri());
            *request.uri_mut() = Uri::try_from(absolute).map_err(failed)?;
            let credentials = proxy.credentials.clone();
            request
                .headers_mut()
                .extend(credentials.map(|value| (http::header::PROXY_AUTHORIZATION, value)));
        }
        request.headers_mut().entry(HOST).or_insert_with(|| self.authority.clone());
        request
            .headers_mut()
            .insert(http::header::USER_AGENT, HeaderValue::from_static("samlgate"));
        let stream = TokioIo::new(IdleTimeoutStream::both_ways(
            self.connect().await.map_err(failed)?,
            time_limit * 2,
        ));
        let handshake =
            hyper::client::conn::http1::Builder::new().title_case_headers(true).handshake(stream);
        let (mut sender, connection) = handshake.await.map_err(failed)?;
        let answer = async move {
            let (head, body) = sender.send_request(request).await.map_err(failed)?.into_parts();
            if let Some(proxy) = forward_proxy.filter(|_| head.status == 407) {
                return Err(failed(proxy.refusal(head.status.as_str())));
            }
            Ok(http::Response::from_parts(head, collect(Body::Incoming(body), size_limit).await?))
        };
        // The connection ends once the sender is dropped, and its errors reach the answer.
        tokio::join!(answer, connection).0
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match &self.socket {
            Some(path) => write!(formatter, "unix:{}", path.display()),
            None => self.url.fmt(formatter),
        }
    }
}

fn with_hint(error: io::Error) -> io::Error {
    let hint = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::General(_)) => return error,
        Some(rustls::Error::InvalidCertificate(_)) => {
            "to trust this server, set `ca` or `pin` (`pin` if it is self-signed; for a short \
             key, also legacy = true)"
        }
        _ => "if the server speaks only TLS 1.0, 1.1 or CBC, set legacy = true",
    };
    io::Error::other(format!(
        "TLS failed: {error}; {hint} in upstream_tls, soap_tls, metadata_tls or tls"
    ))
}
