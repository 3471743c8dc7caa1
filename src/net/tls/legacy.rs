//! An OpenSSL client for servers that rustls will not speak to: TLS 1.0, CBC only, or short keys.

#![allow(clippy::disallowed_types, reason = "this module may use OpenSSL")]

use std::io;

use openssl::error::ErrorStack;
use openssl::ssl::SslConnector;
use openssl::ssl::SslMethod;
use openssl::ssl::SslOptions;
use openssl::ssl::SslVerifyMode;
use openssl::ssl::SslVersion;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::X509VerifyFlags;
use tokio::net::TcpStream;
use tokio_openssl::SslStream;

use crate::net::ClientTls;
use crate::net::ServerTrust;
use crate::net::SpkiPin;

/// `SSL_OP_LEGACY_SERVER_CONNECT | SSL_OP_IGNORE_UNEXPECTED_EOF`, which the crate does not name.
const TOLERANCE: SslOptions = SslOptions::from_bits_retain(0x4 | 0x80);

#[derive(Clone)]
pub struct LegacyClient {
    connector: SslConnector,
    /// If there are any, they are checked instead of the chain and the name.
    pins: Vec<SpkiPin>,
}

impl LegacyClient {
    pub fn new(tls: &ClientTls) -> Result<Self, ErrorStack> {
        let mut builder = SslConnector::builder(SslMethod::tls_client())?;
        builder.set_min_proto_version(Some(SslVersion::TLS1))?;
        builder.set_cipher_list("ALL:!aNULL:!eNULL:!EXPORT:!LOW:!PSK:!SRP:@SECLEVEL=0")?;
        builder.set_options(TOLERANCE);
        let mut pins = Vec::new();
        match &tls.trust {
            ServerTrust::SystemAuthorities => {}
            ServerTrust::Authorities(certificates) => {
                let mut store = X509StoreBuilder::new()?;
                store.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
                for certificate in certificates {
                    store.add_cert(certificate.clone())?;
                }
                builder.set_cert_store(store.build());
            }
            ServerTrust::Pinned(certificates) => {
                pins = certificates.iter().map(SpkiPin::of).collect::<Result<_, _>>()?
            }
        }
        if !pins.is_empty() {
            builder.set_verify(SslVerifyMode::NONE);
        }
        if let Some(pair) = &tls.identity {
            builder.set_certificate(&pair.certificate)?;
            builder.set_private_key(&pair.key)?;
            for intermediate in &pair.intermediates {
                builder.add_extra_chain_cert(intermediate.clone())?;
            }
        }
        Ok(Self { connector: builder.build(), pins })
    }

    pub async fn connect(&self, host: &str, stream: TcpStream) -> io::Result<SslStream<TcpStream>> {
        let mut stream = SslStream::new(self.connector.configure()?.into_ssl(host)?, stream)?;
        let connected = std::pin::Pin::new(&mut stream).connect().await;
        connected.map_err(|error| {
            io::Error::other(format!("{error} (the certificate: {})", stream.ssl().verify_result()))
        })?;
        let shown = stream
            .ssl()
            .peer_certificate()
            .map(|certificate| SpkiPin::of(&certificate))
            .transpose()?;
        if !self.pins.is_empty() && !shown.is_some_and(|pin| self.pins.contains(&pin)) {
            return Err(io::Error::other("the server's certificate is not the one in `pin`"));
        }
        Ok(stream)
    }
}
