//! The value of the session cookie.

use serde::{Deserialize, Serialize};

use crate::crypto::digest::{is_same_secret, sha256};
use crate::crypto::seal::Sealer;
use crate::crypto::{base64, random};
use crate::identity::Identity;
use crate::refusal::Refusal;

const TOKEN_BYTES: usize = 48;

/// It is never stored.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Token {
    secret: [u8; 32],
    #[serde(rename = "lineage")]
    pub family: SessionFamily,
}

impl Token {
    pub fn generate(family: SessionFamily) -> Self {
        Self { secret: random::bytes(), family }
    }

    /// Stands in for the cookie of a client that has a token. No stored session has its ID.
    pub fn of_digest(digest: [u8; 32]) -> Self {
        Self {
            secret: digest,
            family: SessionFamily(digest.first_chunk().copied().unwrap_or_default()),
        }
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        Self::from_bytes(&base64::decode_url_exactly::<TOKEN_BYTES>(text)?)
    }

    pub fn encode(&self) -> String {
        base64::encode_url(self.to_bytes())
    }

    pub fn seal_for(&self, origin: &str, seal: &Sealer) -> Result<String, Refusal> {
        Ok(base64::encode_url(
            seal.seal_bytes(&format!("session {origin}"), self.to_bytes().to_vec())?,
        ))
    }

    pub fn open_at(origin: &str, text: &[u8], seal: &Sealer) -> Option<Self> {
        let sealed = base64::decode_url(text)?;
        Self::from_bytes(&seal.open_bytes(&format!("session {origin}"), &sealed)?)
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (secret, family) = bytes.split_first_chunk()?;
        Some(Self { secret: *secret, family: SessionFamily(family.try_into().ok()?) })
    }

    fn to_bytes(self) -> [u8; TOKEN_BYTES] {
        let mut bytes = [0; TOKEN_BYTES];
        let (secret, family) = bytes.split_at_mut(self.secret.len());
        secret.copy_from_slice(&self.secret);
        family.copy_from_slice(&self.family.0);
        bytes
    }

    pub fn id(&self) -> SessionId {
        SessionId(sha256(&self.to_bytes()).first_chunk().copied().unwrap_or_default())
    }
}

/// A hash of the token: it names a session, and cannot be used to enter it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SessionId(pub(super) [u8; 20]);

impl SessionId {
    pub fn to_text(self) -> String {
        base64::encode_url(self.0)
    }
}

/// One person's run of sessions in one browser, from a first login to a logout.
///
/// It is random bytes and a keyed hash of those and the person, so the cookie of a session that
/// has long expired still shows whether the same person is logging in again.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct SessionFamily(pub [u8; 16]);

impl SessionFamily {
    pub fn begin(identity: &Identity, seal: &Sealer) -> Self {
        Self::from_salt(&random::bytes::<8>(), identity, seal)
    }

    pub fn belongs_to(&self, identity: &Identity, seal: &Sealer) -> bool {
        is_same_secret(&Self::from_salt(self.0.split_at(8).0, identity, seal).0, &self.0)
    }

    pub fn handle(&self) -> super::LookupKey {
        super::LookupKey::new(&["lineage", &base64::encode_url(self.0)])
    }

    fn from_salt(salt: &[u8], identity: &Identity, seal: &Sealer) -> Self {
        let tag = seal.mac(&[
            b"lineage",
            salt,
            identity.partner().as_bytes(),
            identity.account().as_bytes(),
        ]);
        Self([salt, &tag].concat().first_chunk().copied().unwrap_or_default())
    }
}
