//! Finds sessions by something other than their ID.

use crate::crypto::digest::sha256_of_list;

/// A name that some sessions share. A hash, like every name in the store.
#[derive(
    Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct LookupKey(pub(super) [u8; 20]);

impl LookupKey {
    pub fn to_text(self) -> String {
        crate::crypto::base64::encode_url(self.0)
    }

    pub fn new(parts: &[&str]) -> Self {
        Self(sha256_of_list(parts).first_chunk().copied().unwrap_or_default())
    }
}
