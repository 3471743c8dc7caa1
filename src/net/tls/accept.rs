//! The server's side of a handshake, which may turn out to be a TLS-ALPN-01 challenge (RFC 8737).

use std::io;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use rustls::ServerConfig;
use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_rustls::server::TlsStream;
use tokio_rustls::{LazyConfigAcceptor, TlsAcceptor};

use super::config::{ServerCertificate, server_config_for};

const ACME_PROTOCOL: &[u8] = b"acme-tls/1";

/// Finds the certificate that answers the open challenge for a host name.
pub type ChallengeLookup =
    Arc<dyn Fn(String) -> BoxFuture<'static, Option<ServerCertificate>> + Send + Sync>;

/// `None` after a challenge, which carries no request.
pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    config: Arc<ServerConfig>,
    challenges: Option<&ChallengeLookup>,
) -> io::Result<Option<TlsStream<S>>> {
    let Some(find_challenge) = challenges else {
        return TlsAcceptor::from(config).accept(stream).await.map(Some);
    };
    let handshake = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
    let hello = handshake.client_hello();
    let is_challenge = hello.alpn().is_some_and(|offered| offered.eq([ACME_PROTOCOL]));
    let Some(name) = hello.server_name().filter(|_| is_challenge).map(str::to_owned) else {
        return handshake.into_stream(config).await.map(Some);
    };
    if let Some(certificate) = find_challenge(name).await {
        let config = Arc::new(server_config_for(&[certificate], &[ACME_PROTOCOL]));
        handshake.into_stream(config).await?.shutdown().await?;
    }
    Ok(None)
}
