//! TLS settings for listeners and for outbound connections.

use std::sync::{Arc, LazyLock};

use arc_swap::ArcSwapOption;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName};
use rustls::server::{ClientHello, ProducesTickets, ResolvesServerCert};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig, WantsVerifier};

use super::PROVIDER;
use super::pinning::{OptionalClientCert, PinnedServer};
use crate::crypto::x509::{Certificate, PrivateKey};
use crate::net::BoxError;

static SYSTEM_ROOTS: ArcSwapOption<RootCertStore> = ArcSwapOption::const_empty();

/// The system's authorities are read again when they are next needed.
pub fn forget_system_roots() {
    SYSTEM_ROOTS.store(None);
}

fn system_roots() -> Arc<RootCertStore> {
    SYSTEM_ROOTS.load_full().unwrap_or_else(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        let roots = Arc::new(roots);
        SYSTEM_ROOTS.store(Some(Arc::clone(&roots)));
        roots
    })
}

/// A private key with its certificate, and then any intermediates.
#[derive(Clone)]
pub struct KeyPair {
    pub key: PrivateKey,
    pub certificate: Certificate,
    pub intermediates: Vec<Certificate>,
}

impl KeyPair {
    /// Built by hand, since the usual constructor refuses version 1 certificates.
    fn certified(&self) -> Result<CertifiedKey, BoxError> {
        let chain = std::iter::once(&self.certificate).chain(&self.intermediates);
        let chain = chain.map(|certificate| certificate.to_der().map(CertificateDer::from));
        let key = PrivatePkcs8KeyDer::from(self.key.private_key_to_pkcs8()?);
        Ok(CertifiedKey::new(
            chain.collect::<Result<_, _>>()?,
            PROVIDER.key_provider.load_private_key(key.into())?,
        ))
    }
}

/// A key pair that is known to be usable for TLS.
#[derive(Clone)]
pub struct ServerCertificate(Arc<CertifiedKey>);

/// The same one, and not just an equal one.
impl PartialEq for ServerCertificate {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl ServerCertificate {
    pub fn new(pair: &KeyPair) -> Result<Self, BoxError> {
        Ok(Self(Arc::new(pair.certified()?)))
    }
}

/// Picks the first certificate that is valid for the name that a client asks for, else the first.
#[derive(Debug)]
struct SniResolver(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for SniResolver {
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let covers = |key: &CertifiedKey| {
            let certificate = webpki::EndEntityCert::try_from(key.cert.first()?).ok()?;
            certificate.verify_is_valid_for_subject_name(name.as_ref()?).ok()
        };
        self.0.iter().find(|key| covers(key).is_some()).or(self.0.first()).cloned()
    }
}

#[expect(
    clippy::expect_used,
    reason = "aws-lc has the default versions, and every TLS test makes this"
)]
static SERVER_BUILDER: LazyLock<ConfigBuilder<ServerConfig, WantsVerifier>> = LazyLock::new(|| {
    let builder = ServerConfig::builder_with_provider(Arc::clone(&PROVIDER));
    builder.with_safe_default_protocol_versions().expect("the default TLS versions")
});

/// Without tickets, rustls resumes only its last 256 sessions. The key outlasts reloads, is never
/// stored, and is replaced every six hours.
static TICKETER: LazyLock<Option<Arc<dyn ProducesTickets>>> =
    LazyLock::new(|| rustls::crypto::aws_lc_rs::Ticketer::new().ok());

/// With no certificate, every handshake fails.
pub fn server_config(certificates: &[ServerCertificate]) -> Arc<ServerConfig> {
    let mut config = server_config_for(certificates, &[b"h2", b"http/1.1", b"http/1.0"]);
    if let Some(ticketer) = &*TICKETER {
        config.ticketer = Arc::clone(ticketer);
    }
    Arc::new(config)
}

pub(super) fn server_config_for(
    certificates: &[ServerCertificate],
    protocols: &[&[u8]],
) -> ServerConfig {
    let keys = certificates.iter().map(|certificate| Arc::clone(&certificate.0));
    let mut config = SERVER_BUILDER
        .clone()
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SniResolver(keys.collect())));
    config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
    config
}

/// Asks callers for a certificate, which would make a browser prompt its user.
pub fn back_channel_config(pair: &KeyPair) -> Result<Arc<ServerConfig>, BoxError> {
    let config = SERVER_BUILDER
        .clone()
        .with_client_cert_verifier(Arc::new(OptionalClientCert))
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(pair.certified()?)));
    Ok(Arc::new(config))
}

/// How a server that we call proves who it is.
#[derive(Clone, Default)]
pub enum ServerTrust {
    #[default]
    SystemAuthorities,
    Authorities(Vec<Certificate>),
    /// It holds the key of one of these certificates, whatever their names, dates and version.
    Pinned(Vec<Certificate>),
}

#[derive(Clone, Default)]
pub struct ClientTls {
    pub trust: ServerTrust,
    pub identity: Option<KeyPair>,
    /// Use OpenSSL, with old protocols and ciphers.
    pub is_legacy: bool,
}

impl ClientTls {
    pub fn is_default(&self) -> bool {
        matches!(
            self,
            Self { trust: ServerTrust::SystemAuthorities, identity: None, is_legacy: false }
        )
    }

    pub fn config(&self) -> Result<Arc<ClientConfig>, BoxError> {
        let builder = ClientConfig::builder_with_provider(Arc::clone(&PROVIDER))
            .with_safe_default_protocol_versions()?;
        let builder = match &self.trust {
            ServerTrust::SystemAuthorities => builder.with_root_certificates(system_roots()),
            ServerTrust::Authorities(certificates) => {
                let mut roots = RootCertStore::empty();
                for certificate in certificates {
                    roots.add(certificate.to_der()?.into())?;
                }
                builder.with_root_certificates(roots)
            }
            ServerTrust::Pinned(certificates) => builder
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(PinnedServer::new(certificates)?)),
        };
        Ok(Arc::new(match &self.identity {
            Some(pair) => builder
                .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair.certified()?))),
            None => builder.with_no_client_auth(),
        }))
    }
}
