//! `[partner.destination]`: we vouch for people to them.

use std::collections::BTreeMap;
use std::str::FromStr;

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::file::Result;
use super::partner::Context;
use super::values::{HttpUrl, Network, Parsed};
use crate::identity::{Field, LOCAL, Template};
use crate::protocol::saml1::Version;

pub struct Destination {
    /// `host` or `host:port`, in lower case.
    pub targets: Vec<String>,
    pub artifact_url: Option<Url>,
    pub hostlist: Vec<IpNet>,
    /// Whose logins may travel on to this partner.
    pub login: Vec<String>,
    pub version: Version,
    pub subject: Template,
    pub name_qualifier: Option<String>,
    pub name_format: Option<String>,
    pub attribute_namespace: String,
    pub attributes: BTreeMap<String, Template>,
}

impl Destination {
    pub fn takes(&self, partner: &str) -> bool {
        self.login.iter().any(|name| name == partner)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    #[serde(default)]
    targets: Vec<Parsed<Target>>,
    artifact_url: Option<Spanned<HttpUrl>>,
    #[serde(default)]
    hostlist: Vec<Parsed<Network>>,
    login: Option<Vec<Spanned<String>>>,
    #[serde(default)]
    version: Version,
    subject: Option<Parsed<Template>>,
    name_qualifier: Option<String>,
    name_format: Option<String>,
    attribute_namespace: Option<String>,
    #[serde(default)]
    attributes: BTreeMap<String, Parsed<Template>>,
}

impl Raw {
    pub fn check(self, context: &Context) -> Result<Destination> {
        let file = context.file;
        if let Some(url) = &self.artifact_url
            && self.hostlist.is_empty()
        {
            return Err(file.error(
                url,
                "nobody could resolve these artifacts; list the partner's addresses in `hostlist`",
            ));
        }
        let login =
            self.login.unwrap_or_else(|| vec![Spanned::new(context.name.span(), LOCAL.to_owned())]);
        let mut targets: Vec<_> =
            self.targets.into_iter().map(|Parsed(Target(target))| target).collect();
        targets.sort();
        targets.dedup();
        Ok(Destination {
            targets,
            artifact_url: self.artifact_url.map(|url| url.into_inner().0),
            hostlist: self.hostlist.into_iter().map(|Parsed(Network(range))| range).collect(),
            login: context.logins.check(&login, file)?,
            version: self.version,
            subject: self.subject.map_or(Field::Account.into(), |template| template.0),
            name_qualifier: self.name_qualifier,
            name_format: self.name_format,
            attribute_namespace: self
                .attribute_namespace
                .unwrap_or_else(|| "urn:mace:shibboleth:1.0:attributeNamespace:uri".to_owned()),
            attributes: self
                .attributes
                .into_iter()
                .map(|(name, template)| (name, template.0))
                .collect(),
        })
    }
}

struct Target(String);

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let text = text.trim();
        let (host, port) =
            match text.rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
                Some((host, Ok(port))) => (host, format!(":{port}")),
                _ => (text, String::new()),
            };
        match url::Host::parse(host.trim_start_matches('.')) {
            Ok(host) if !text.contains('*') => Ok(Self(format!("{host}{port}"))),
            _ => Err(format!(
                "{text:?} is not a host; write it as in \"example.org\", which covers its subdomains, or \"app.example.org:8443\""
            )),
        }
    }
}
