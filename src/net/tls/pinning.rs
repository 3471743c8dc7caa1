//! Trust in a peer's key instead of in an authority.
//!
//! rustls's own verifier refuses the self-signed, version 1 and SAN-less certificates that
//! partners use, so here OpenSSL takes the key out and rustls checks the handshake against it.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::PROVIDER;
use crate::crypto::x509::{Certificate, X509Error};

/// A certificate's public key, in the form in which keys are compared.
#[derive(Clone, Debug, PartialEq)]
pub struct SpkiPin(SubjectPublicKeyInfoDer<'static>);

impl SpkiPin {
    pub fn of(certificate: &Certificate) -> Result<Self, X509Error> {
        Ok(Self(certificate.public_key()?.public_key_to_der()?.into()))
    }

    pub fn of_der(certificate: &CertificateDer) -> Result<Self, Error> {
        let pin = Certificate::from_der(certificate).and_then(|certificate| Self::of(&certificate));
        pin.map_err(|_| CertificateError::BadEncoding.into())
    }

    fn verify_tls12(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = webpki::RawPublicKeyEntity::try_from(&self.0)
            .map_err(|_| CertificateError::BadEncoding)?;
        let schemes = PROVIDER.signature_verification_algorithms.mapping.iter();
        let mut algorithms =
            schemes.filter(|(scheme, _)| *scheme == signed.scheme).flat_map(|(_, list)| *list);
        if algorithms
            .any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok())
        {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &PROVIDER.signature_verification_algorithms;
        rustls::crypto::verify_tls13_signature_with_raw_key(message, &self.0, signed, algorithms)
    }
}

/// The part that client and server verifiers share: the peer must hold its certificate's key.
macro_rules! require_possession_of_the_key {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            SpkiPin::of_der(certificate)?.verify_tls12(message, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            SpkiPin::of_der(certificate)?.verify_tls13(message, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            PROVIDER.signature_verification_algorithms.supported_schemes()
        }
    };
}

#[derive(Debug)]
pub struct PinnedServer(Vec<SpkiPin>);

impl PinnedServer {
    pub fn new(certificates: &[Certificate]) -> Result<Self, X509Error> {
        certificates.iter().map(SpkiPin::of).collect::<Result<_, _>>().map(Self)
    }
}

impl ServerCertVerifier for PinnedServer {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        _intermediates: &[CertificateDer],
        _name: &ServerName,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.0.contains(&SpkiPin::of_der(certificate)?) {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(Error::General("the server's certificate is not the one in `pin`".to_owned()))
        }
    }

    require_possession_of_the_key!();
}

/// Lets in any client, but one that shows a certificate must hold its key. Whose key that is
/// gets decided later, against `hostlist`.
#[derive(Debug)]
pub struct OptionalClientCert;

impl ClientCertVerifier for OptionalClientCert {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    require_possession_of_the_key!();
}
