//! `protocol = "saml1"`.

use std::sync::OnceLock;

use super::raw::{Keys, LoginStyle, Raw};
use crate::config::load::file::{File, Result};
use crate::config::partner::endpoints::{BackChannel, Overrides, PartnerEndpoints};
use crate::protocol::saml1::Version;
use crate::protocol::saml2::Binding;

pub const KEYS: Keys = &[
    &super::raw::BACK_CHANNEL_KEYS,
    &["login_style", "binding", "attribute_query_url", "allow_unsigned_response", "version"],
];

pub struct Saml1Source {
    pub login_style: LoginStyle,
    /// How we ask for the answer to come, where a request can say.
    pub binding: Binding,
    /// Where to ask for attributes after each login.
    pub attribute_authority: Option<BackChannel>,
    pub allow_unsigned_response: bool,
    pub version: Version,
    /// Present if `account` is left to its default, `{uid}`: the first DN's parent, once one is seen.
    pub first_branch: Option<OnceLock<String>>,
}

impl Saml1Source {
    pub fn new(raw: &Raw, overrides: &Overrides, has_metadata: bool, file: &File) -> Result<Self> {
        // Metadata has no way to describe a plain transfer service.
        let is_described = has_metadata && raw.login_url.is_none();
        let default_style = if is_described { LoginStyle::Shibboleth } else { LoginStyle::Target };
        let authority = raw.attribute_query_url.as_ref().map(|url| {
            overrides.back_channel(&url.get_ref().0).map_err(|problem| file.error(url, problem))
        });
        let has_default_account = raw.account.is_none() && raw.account_script.is_none();
        Ok(Self {
            login_style: raw.login_style.unwrap_or(default_style),
            binding: raw.answer_binding(),
            attribute_authority: authority.transpose()?,
            allow_unsigned_response: raw.allow_unsigned_response,
            version: raw.version.unwrap_or_default(),
            first_branch: has_default_account.then(OnceLock::new),
        })
    }

    pub fn lacks(&self, remote: &PartnerEndpoints) -> Option<&'static str> {
        super::saml2::lacks_way_in(self.binding, remote)
    }
}
