//! How a partner proves itself on the back channel.

use std::net::IpAddr;

use http::HeaderValue;
use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use crate::config::load::file::{File, Result};
use crate::config::load::keys::{certificates, unusable};
use crate::config::load::values::{Network, Secret, read_secret};
use crate::crypto::base64;
use crate::crypto::digest::is_same_secret;
use crate::net::SpkiPin;

const CERTIFICATE_EXTENSIONS: [&str; 4] = [".pem", ".crt", ".cer", ".der"];

/// A caller must match any one entry.
#[derive(Default)]
pub struct Hostlist {
    pub ranges: Vec<IpNet>,
    pub names: Vec<String>,
    pub certificates: Vec<SpkiPin>,
}

impl Hostlist {
    pub fn check(
        entries: &[Spanned<String>],
        has_soap_listener: bool,
        file: &File,
    ) -> Result<Self> {
        let mut list = Self::default();
        for entry in entries {
            let text = entry.get_ref().trim();
            if CERTIFICATE_EXTENSIONS.iter().any(|extension| text.ends_with(extension)) {
                if !has_soap_listener {
                    return Err(file.error(
                        entry,
                        "only server.soap_listen asks callers for a certificate; set it",
                    ));
                }
                for certificate in certificates(entry, file)? {
                    list.certificates.push(
                        SpkiPin::of(&certificate).map_err(|error| unusable(entry, error, file))?,
                    );
                }
                continue;
            }
            let is_name =
                text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
                    && matches!(url::Host::parse(text), Ok(url::Host::Domain(_)));
            match text.parse() {
                Ok(Network(range)) => list.ranges.push(range),
                Err(_) if is_name => list.names.push(text.to_owned()),
                Err(problem) => {
                    return Err(file.error(
                        entry,
                        format!("{problem}; a host name or a .pem file will do too"),
                    ));
                }
            }
        }
        Ok(list)
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty() && self.names.is_empty() && self.certificates.is_empty()
    }

    /// Host names are not looked at, since they need a look-up.
    pub fn has(&self, address: IpAddr, certificate: Option<&SpkiPin>) -> bool {
        self.ranges.iter().any(|range| range.contains(&address))
            || certificate.is_some_and(|pin| self.certificates.contains(pin))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RawBasic {
    user: Spanned<String>,
    password: Spanned<Secret>,
}

/// HTTP Basic credentials.
#[derive(Clone)]
pub struct Basic(String);

impl RawBasic {
    pub fn check(&self, file: &File) -> Result<Basic> {
        if self.user.get_ref().contains(':') {
            return Err(
                file.error(&self.user, "a Basic user name cannot have a colon; take it out")
            );
        }
        Ok(Basic(format!("{}:{}", self.user.get_ref(), read_secret(&self.password, file)?)))
    }
}

impl Basic {
    pub fn header(&self) -> Option<HeaderValue> {
        HeaderValue::try_from(format!("Basic {}", base64::encode(&self.0))).ok()
    }

    pub fn matches(&self, header: Option<&HeaderValue>) -> bool {
        let given = header.and_then(|header| header.to_str().ok()?.split_once(' '));
        let given = given
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Basic"))
            .and_then(|(_, rest)| base64::decode(rest));
        given.is_some_and(|given| is_same_secret(&given, self.0.as_bytes()))
    }
}
