//! `protocol = "cas"`.

use super::raw::{Keys, Raw};
use crate::config::partner::endpoints::PartnerEndpoints;
use crate::protocol::saml1::Version;

pub const KEYS: Keys = &[&super::raw::BACK_CHANNEL_KEYS, &["version"]];

pub struct CasSource {
    /// Of the SAML request that validates a ticket.
    pub version: Version,
}

impl CasSource {
    pub fn new(raw: &Raw) -> Self {
        Self { version: raw.version.unwrap_or_default() }
    }

    pub fn lacks(&self, remote: &PartnerEndpoints) -> Option<&'static str> {
        if remote.login.is_some() && remote.responder(None).is_some() {
            return None;
        }
        Some("a CAS server needs `login_url` (its /login) and `soap_url` (its /samlValidate)")
    }
}
