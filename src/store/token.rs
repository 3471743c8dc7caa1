//! The value of the session cookie.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::crypto::seal::Seal;
use crate::identity::Identity;
use crate::refusal::Refusal;

/// It is never stored.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Token {
    secret: [u8; 32],
    pub lineage: Lineage,
}

impl Token {
    pub fn generate(lineage: Lineage) -> Self {
        Self { secret: crate::crypto::random::bytes(), lineage }
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut bytes = [0; 48];
        let length = URL_SAFE_NO_PAD.decode_slice(text, &mut bytes).ok()?;
        Self::from_bytes(bytes.get(..length)?)
    }

    pub fn encode(&self) -> String {
        URL_SAFE_NO_PAD.encode(self.to_bytes())
    }

    pub fn seal_for(&self, origin: &str, seal: &Seal) -> Result<String, Refusal> {
        Ok(URL_SAFE_NO_PAD.encode(seal.close_bytes(&format!("session {origin}"), self.to_bytes())?))
    }

    pub fn open_at(origin: &str, text: &[u8], seal: &Seal) -> Option<Self> {
        let sealed = URL_SAFE_NO_PAD.decode(text).ok()?;
        Self::from_bytes(&seal.open_bytes(&format!("session {origin}"), &sealed)?)
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (secret, lineage) = bytes.split_first_chunk()?;
        Some(Self { secret: *secret, lineage: Lineage(lineage.try_into().ok()?) })
    }

    fn to_bytes(self) -> Vec<u8> {
        [self.secret.as_slice(), &self.lineage.0].concat()
    }

    pub fn id(&self) -> SessionId {
        let mut hash = openssl::sha::Sha256::new();
        hash.update(&self.secret);
        hash.update(&self.lineage.0);
        SessionId(hash.finish().first_chunk().copied().unwrap_or_default())
    }
}

/// A hash of the token: it names a session, and cannot be used to enter it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SessionId(pub(super) [u8; 20]);

/// One person's run of sessions in one browser, from a first login to a logout.
///
/// It is random bytes and a keyed hash of those and the person, so the cookie of a session that
/// has long expired still shows whether the same person is logging in again.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Lineage(pub [u8; 16]);

impl Lineage {
    pub fn begin(person: &Identity, seal: &Seal) -> Self {
        Self::from_salt(&crate::crypto::random::bytes::<8>(), person, seal)
    }

    pub fn belongs_to(&self, person: &Identity, seal: &Seal) -> bool {
        openssl::memcmp::eq(&Self::from_salt(self.0.split_at(8).0, person, seal).0, &self.0)
    }

    pub fn handle(&self) -> super::Handle {
        super::Handle::new(&["lineage", &URL_SAFE_NO_PAD.encode(self.0)])
    }

    fn from_salt(salt: &[u8], person: &Identity, seal: &Seal) -> Self {
        let tag =
            seal.tag(&[b"lineage", salt, person.partner().as_bytes(), person.account().as_bytes()]);
        Self([salt, &tag].concat().first_chunk().copied().unwrap_or_default())
    }
}
