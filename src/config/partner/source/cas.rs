//! `protocol = "cas"`.

use toml::Spanned;

use super::raw::{Keys, Raw};
use crate::config::load::values::HttpUrl;
use crate::config::partner::endpoints::PartnerEndpoints;
use crate::protocol::saml1::Version;

pub const KEYS: Keys = &[&super::raw::BACK_CHANNEL_KEYS, &["validate_url", "version"]];

pub struct CasSource {
    /// Of the SAML request that validates a ticket.
    pub version: Version,
    /// Whether tickets go to `serviceValidate`, of CAS 2 or 3, and not to `samlValidate`.
    pub uses_service_validate: bool,
}

impl CasSource {
    pub fn new(raw: &Raw) -> Self {
        let ends_with = |url: &Spanned<HttpUrl>, name| {
            url.get_ref().0.path().trim_end_matches('/').ends_with(name)
        };
        Self {
            version: raw.version.unwrap_or_default(),
            uses_service_validate: match (&raw.validate_url, &raw.soap_url) {
                (Some(url), _) => !ends_with(url, "samlValidate"),
                (None, soap_url) => {
                    soap_url.as_ref().is_some_and(|url| ends_with(url, "serviceValidate"))
                }
            },
        }
    }

    pub fn lacks(&self, remote: &PartnerEndpoints) -> Option<&'static str> {
        if remote.login.is_some() && remote.responder(None).is_some() {
            return None;
        }
        Some(
            "a CAS server needs `login_url` (its /login) and `validate_url` (its \
             /p3/serviceValidate), or `soap_url` (its /samlValidate)",
        )
    }
}
