//! `[partner.destination]` as it is written, with the keys of every protocol.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde::Deserialize;
use toml::Spanned;

use crate::config::load::file::File;
use crate::config::load::keys::RawClientTls;
use crate::config::load::mapper::RawMapping;
use crate::config::load::values::{HttpUrl, Name, OneOrMore, Parsed};
use crate::config::partner::caller::RawBasic;
use crate::config::partner::service_provider::ServiceProviderOverrides;
use crate::config::providers::Logins;
use crate::config::{Server, Site};
use crate::protocol::metadata::Role;
use crate::protocol::saml1::Version;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    #[serde(default)]
    pub protocol: DestinationProtocol,
    pub reply_url: Option<OneOrMore<HttpUrl>>,
    pub encrypt: Option<bool>,
    pub start_url: Option<HttpUrl>,
    #[serde(default)]
    pub logout: LogoutChannel,
    pub logout_tls: Option<Spanned<RawClientTls>>,
    #[serde(default)]
    pub targets: Vec<Parsed<TargetHost>>,
    pub artifact_url: Option<Spanned<HttpUrl>>,
    #[serde(default)]
    pub hostlist: Vec<Spanned<String>>,
    pub post_url: Option<Spanned<HttpUrl>>,
    pub soap_basic: Option<RawBasic>,
    #[serde(default)]
    pub cas_services: Vec<HttpUrl>,
    pub login: Option<Vec<Spanned<String>>>,
    #[serde(default)]
    pub shared_accounts: bool,
    #[serde(default)]
    pub version: Version,
    pub subject: Option<RawMapping>,
    pub name_qualifier: Option<String>,
    pub name_format: Option<String>,
    pub attribute_namespace: Option<String>,
    #[serde(default)]
    pub attributes: BTreeMap<String, RawMapping>,
    pub attributes_script: Option<Spanned<String>>,
    pub query_attributes: Option<BTreeMap<String, RawMapping>>,
    pub query_attributes_script: Option<Spanned<String>>,
    #[serde(default)]
    pub query_anyone: bool,
    #[serde(default)]
    pub actions: BTreeMap<String, Parsed<http::Method>>,
    pub action_script: Option<Spanned<String>>,
}

/// Beside CAS, which any destination may use.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DestinationProtocol {
    #[default]
    Saml1,
    Saml2,
    Wsfed,
}

/// How the end of a session is passed on.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogoutChannel {
    /// By back channel, or else through the browser if the site answers us.
    #[default]
    Auto,
    /// For a site that the gateway cannot call.
    Browser,
    None,
}

impl Raw {
    pub fn reply_urls(&self) -> Vec<url::Url> {
        self.reply_url.iter().flat_map(|listed| &listed.0).map(|url| url.0.clone()).collect()
    }

    pub fn service_provider(&self) -> Option<ServiceProviderOverrides> {
        (self.protocol == DestinationProtocol::Saml2).then(|| ServiceProviderOverrides {
            reply_urls: self.reply_urls(),
            encrypt: self.encrypt.unwrap_or(true),
        })
    }
}

pub struct Context<'a> {
    pub file: &'a File,
    /// Where to point when the table lacks something.
    pub name: &'a Spanned<Name>,
    pub require_signature: bool,
    pub has_issuer: bool,
    /// What the partner's metadata says of this role.
    pub described: Option<&'a Role>,
    pub logins: &'a Logins,
    pub server: &'a Server,
    pub site: &'a Site,
}

pub struct TargetHost(pub String);

impl FromStr for TargetHost {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (host, port) =
            match text.rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
                Some((host, Ok(port))) => (host, format!(":{port}")),
                _ => (text, String::new()),
            };
        match url::Host::parse(host.trim_start_matches('.')) {
            Ok(host) if !text.contains('*') => Ok(Self(format!("{host}{port}"))),
            _ => Err(format!(
                "{text:?} is not a host; write it as in \"example.org\", which covers its \
                 subdomains, or \"app.example.org:8443\""
            )),
        }
    }
}
