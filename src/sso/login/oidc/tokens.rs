//! The provider's tokens that a session keeps. They are stored only sealed.

use serde::{Deserialize, Serialize};

use crate::crypto::base64;
use crate::refusal::Refusal;
use crate::sso::services::Services;
use crate::store::{Key, Kind, LookupKey};

const PURPOSE: &str = "oidc tokens 1";

#[derive(Serialize, Deserialize)]
pub struct KeptTokens {
    /// For `id_token_hint` at logout.
    pub id_token: String,
    /// The first one, and only with `refresh`.
    pub refresh_token: Option<String>,
}

impl KeptTokens {
    pub fn seal(&self, services: &Services) -> Result<String, Refusal> {
        Ok(base64::encode(services.seal.seal(PURPOSE, self)?))
    }

    pub fn open(sealed: Option<&str>, services: &Services) -> Option<Self> {
        services.seal.open(PURPOSE, &base64::decode(sealed?)?)
    }
}

/// Finds all of a person's sessions.
pub fn subject_key(partner: &str, subject: &str) -> LookupKey {
    LookupKey::new(&["oidc subject", partner, subject])
}

/// Holds the [`subject_key`] of a session at the provider, since a logout may name only that session.
pub fn sid_key(partner: &str, sid: &str) -> Key {
    Key::new(Kind::Sent, &["oidc sid", partner, sid])
}

/// Holds when the provider ended that session, so that a login which was under way then opens none.
pub fn ended_sid_key(partner: &str, sid: &str) -> Key {
    Key::new(Kind::Used, &["oidc ended sid", partner, sid])
}
