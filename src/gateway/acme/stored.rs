//! What ACME keeps in the store, in format 1. Each entry is sealed under its own name.
//!
//! | Entry | Holds |
//! | --- | --- |
//! | `account DIRECTORY` | The account's URL and key, as instant-acme writes them. |
//! | `certificate DIRECTORY NAME` | A [`Pem`]. |
//! | `challenge NAME` | A [`Challenge`], while an order waits for it. |

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::crypto::base64;
use crate::crypto::seal::Sealer;
use crate::crypto::x509::{expiry, parse_certificates, parse_key, valid_from};
use crate::gateway::Gateway;
use crate::net::{BoxError, KeyPair, ServerCertificate};
use crate::store::{IfPresent, Store, Table};

pub struct AcmeStore {
    store: Store,
    seal: Sealer,
}

impl AcmeStore {
    pub fn of(gateway: &Gateway) -> Self {
        Self { store: gateway.services.store.clone(), seal: Sealer::new(gateway.secret.as_bytes()) }
    }

    /// What was sealed under another secret counts as absent.
    pub async fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, BoxError> {
        let text: Option<String> = self.store.entry(Table::Acme, name).await?;
        Ok(text.and_then(|text| self.seal.open(&purpose(name), &base64::decode(&text)?)))
    }

    pub async fn set(&self, name: &str, value: &impl Serialize) -> Result<(), BoxError> {
        let stored = base64::encode(self.seal.seal(&purpose(name), value)?);
        self.store.set_entry(Table::Acme, name, &stored, IfPresent::Replace).await?;
        Ok(())
    }

    pub async fn remove(&self, name: &str) -> Result<(), BoxError> {
        Ok(self.store.remove_entry(Table::Acme, name).await?)
    }
}

fn purpose(name: &str) -> String {
    format!("acme {name}")
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Pem {
    pub chain: String,
    pub key: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Challenge {
    Http { token: String, key_authorization: String },
    TlsAlpn(Pem),
}

impl Challenge {
    pub fn entry_name(host: &str) -> String {
        format!("challenge {host}")
    }
}

/// A certificate that is ready to be served.
#[derive(Clone)]
pub struct Issued {
    pub pem: Pem,
    pub certificate: ServerCertificate,
    pub valid_from: Timestamp,
    pub expires: Timestamp,
}

impl Issued {
    pub fn new(pem: Pem) -> Result<Self, BoxError> {
        let key = parse_key(pem.key.as_bytes(), "")?;
        let mut chain = parse_certificates(pem.chain.as_bytes())?.into_iter();
        let own =
            chain.next().filter(|own| own.public_key().is_ok_and(|public| public.public_eq(&key)));
        let own = own.ok_or("the certificate is not for our key")?;
        let pair = KeyPair { key, certificate: own, intermediates: chain.collect() };
        Ok(Self {
            pem,
            certificate: ServerCertificate::new(&pair)?,
            valid_from: valid_from(&pair.certificate),
            expires: expiry(&pair.certificate),
        })
    }

    /// A third of its life is left then, which is time enough to outlast a CA's outage.
    pub fn is_due(&self, now: Timestamp) -> bool {
        self.expires.duration_since(now) < self.expires.duration_since(self.valid_from) / 3
    }
}
