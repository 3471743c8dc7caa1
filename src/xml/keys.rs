//! Keys for XML signatures, loaded once.

#![allow(clippy::disallowed_types, reason = "this module may use OpenSSL")]

use std::sync::Arc;

use jiff::Timestamp;
use openssl::pkey::{Id, PKey, Private, Public};

use super::xmlsec;
use crate::crypto::base64;
use crate::crypto::x509::{Certificate, expiry};

/// The key of a certificate that the operator configured. Dates and chains play no part.
#[derive(Clone)]
pub struct PublicKey {
    pub(super) key: Arc<xmlsec::Key>,
    pub(super) public: PKey<Public>,
    pub(super) certificate_base64: Arc<str>,
    pub expires: Timestamp,
    /// Why the key counts as legacy cryptography, if it does.
    pub(super) weakness: Option<String>,
}

impl PublicKey {
    pub fn new(certificate: &Certificate) -> Result<Self, String> {
        let key = certificate.public_key().map_err(|_| "its key cannot be read")?;
        let weakness = match (key.id(), key.bits()) {
            (Id::RSA, 2048..) | (Id::EC, 256..) => None,
            (Id::RSA, bits @ 1023..) => Some(format!("a {bits}-bit RSA key")),
            (Id::DSA, 1023..) => Some("a DSA key".to_owned()),
            (Id::RSA | Id::EC | Id::DSA, bits) => {
                return Err(format!("its key has only {bits} bits, which anyone can break"));
            }
            _ => return Err("its key is not RSA, ECDSA or DSA".to_owned()),
        };
        let pem = key.public_key_to_pem().map_err(|error| error.to_string())?;
        let loaded = xmlsec::Key::from_pem(&pem).ok_or("libxmlsec1 cannot use its key")?;
        let der = certificate.to_der().map_err(|error| error.to_string())?;
        Ok(Self {
            key: Arc::new(loaded),
            public: key,
            certificate_base64: base64::encode(der).into(),
            expires: expiry(certificate),
            weakness,
        })
    }
}

/// Ours. The first signs, and any of them decrypts.
pub type Keys = [SigningKey];

/// Our own key and the certificate that goes into each signature.
pub struct SigningKey {
    pub(super) key: xmlsec::Key,
    pub(super) private: PKey<Private>,
    pub certificate_base64: String,
    pub expires: Timestamp,
}

impl SigningKey {
    pub fn modulus_and_exponent(&self) -> Option<[Vec<u8>; 2]> {
        let rsa = self.private.rsa().ok()?;
        Some([rsa.n().to_vec(), rsa.e().to_vec()])
    }

    pub fn new(key: &PKey<Private>, certificate: &Certificate) -> Result<Self, String> {
        if key.id() != Id::RSA {
            return Err("the signing key must be an RSA key".to_owned());
        }
        let pem = key.private_key_to_pem_pkcs8().map_err(|error| error.to_string())?;
        let der = certificate.to_der().map_err(|error| error.to_string())?;
        let private = key.clone();
        let key = xmlsec::Key::from_pem(&pem).ok_or("libxmlsec1 cannot use the key")?;
        Ok(Self {
            key,
            private,
            expires: expiry(certificate),
            certificate_base64: base64::encode(der),
        })
    }
}
