//! `[partner.destination]`: we vouch for people to them.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::caller::{Basic, Hostlist, RawBasic};
use crate::config::admission::{Admission, Logins};
use crate::config::load::file::{File, Result};
use crate::config::load::mapper::{self, RawMapping};
use crate::config::load::values::{HttpUrl, Name, Parsed};
use crate::config::{Server, Site};
use crate::identity::{Field, LOCAL, Mapping, Release, Script};
use crate::protocol::metadata::Role;
use crate::protocol::saml1::Version;
use crate::protocol::saml2::Binding;

pub struct Destination {
    /// `host` or `host:port`, in lower case.
    pub targets: Vec<String>,
    pub artifact_url: Option<Url>,
    pub post_url: Option<Url>,
    /// URL prefixes of its apps that log in from us by CAS.
    pub cas_services: Vec<Url>,
    pub hostlist: Hostlist,
    pub soap_basic: Option<Basic>,
    /// Whose logins may travel on to this partner.
    pub login: Admission,
    pub version: Version,
    pub subject: Mapping,
    pub name_qualifier: Option<String>,
    pub name_format: Option<String>,
    pub attribute_namespace: String,
    pub attributes: Release,
    pub query_attributes: Release,
    /// Whether it may ask about people whom we never sent to it.
    pub query_anyone: bool,
    /// From its own names for actions to HTTP methods.
    pub actions: BTreeMap<String, String>,
    pub action_script: Option<Script>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    #[serde(default)]
    targets: Vec<Parsed<Target>>,
    artifact_url: Option<Spanned<HttpUrl>>,
    #[serde(default)]
    hostlist: Vec<Spanned<String>>,
    post_url: Option<Spanned<HttpUrl>>,
    soap_basic: Option<RawBasic>,
    #[serde(default)]
    cas_services: Vec<HttpUrl>,
    login: Option<Vec<Spanned<String>>>,
    #[serde(default)]
    shared_accounts: bool,
    #[serde(default)]
    version: Version,
    subject: Option<RawMapping>,
    name_qualifier: Option<String>,
    name_format: Option<String>,
    attribute_namespace: Option<String>,
    #[serde(default)]
    attributes: BTreeMap<String, RawMapping>,
    attributes_script: Option<Spanned<String>>,
    query_attributes: Option<BTreeMap<String, RawMapping>>,
    query_attributes_script: Option<Spanned<String>>,
    #[serde(default)]
    query_anyone: bool,
    #[serde(default)]
    actions: BTreeMap<String, Parsed<http::Method>>,
    action_script: Option<Spanned<String>>,
}

pub struct Context<'a> {
    pub file: &'a File,
    /// Where to point when the table lacks something.
    pub name: &'a Spanned<Name>,
    pub require_signature: bool,
    /// What the partner's metadata says of this role.
    pub described: Option<&'a Role>,
    pub logins: &'a Logins,
    pub server: &'a Server,
    pub site: &'a Site,
}

impl Raw {
    pub fn check(self, context: &Context) -> Result<Destination> {
        let Context { file, logins, .. } = *context;
        let described = |binding| {
            Some(
                context
                    .described?
                    .login
                    .iter()
                    .find(|service| service.binding == binding)?
                    .url
                    .clone(),
            )
        };
        let can_call =
            !self.hostlist.is_empty() || self.soap_basic.is_some() || context.require_signature;
        if let Some(url) = &self.artifact_url
            && !can_call
        {
            return Err(file.error(
                url,
                "nobody could resolve these artifacts; list the partner's addresses in `hostlist`, or set soap_basic or require_signature"));
        }
        if let Some(url) = self.post_url.as_ref().filter(|_| context.site.keys.is_empty()) {
            return Err(file.error(
                url,
                "posted responses must be signed; set signing_key and signing_cert in [site]",
            ));
        }
        let attributes = mapper::release(self.attributes, self.attributes_script, file)?;
        let query_attributes = match (self.query_attributes, self.query_attributes_script) {
            (None, None) => attributes.clone(),
            (mappings, script) => mapper::release(mappings.unwrap_or_default(), script, file)?,
        };
        let login =
            self.login.unwrap_or_else(|| vec![Spanned::new(context.name.span(), LOCAL.to_owned())]);
        let login = logins.admit(&login, self.shared_accounts, file)?;
        let subject =
            self.subject.map_or(Ok(Field::Account.into()), |raw| mapper::mapping(raw, file))?;
        let keeps_account = subject.pattern.is_none()
            && subject.table.is_none()
            && subject.template.fields().eq([&Field::Account]);
        if login.names.len() > 1 && !self.shared_accounts && !keeps_account {
            return Err(file.error(context.name, "with this `subject`, people from two logins could arrive as the same account; make it of {account} and fixed text, or set shared_accounts = true"));
        }
        if login.names.is_empty() {
            file.warn(context.name, "`login` is empty, so nobody can be sent to this partner");
        }
        let namespace = if self.cas_services.is_empty() {
            "urn:mace:shibboleth:1.0:attributeNamespace:uri"
        } else {
            "http://www.ja-sig.org/products/cas/"
        };
        let mut targets: Vec<_> =
            self.targets.into_iter().map(|Parsed(Target(target))| target).collect();
        targets.sort();
        targets.dedup();
        Ok(Destination {
            targets,
            artifact_url: self
                .artifact_url
                .map(|url| url.into_inner().0)
                .or(described(Binding::Artifact).filter(|_| can_call)),
            post_url: self
                .post_url
                .map(|url| url.into_inner().0)
                .or(described(Binding::Post).filter(|_| !context.site.keys.is_empty())),
            cas_services: self.cas_services.into_iter().map(|url| url.0).collect(),
            hostlist: Hostlist::check(
                &self.hostlist,
                context.server.soap_listener.is_some(),
                file,
            )?,
            soap_basic: self.soap_basic.map(|raw| raw.check(file)).transpose()?,
            login,
            version: self.version,
            subject,
            name_qualifier: self.name_qualifier,
            name_format: self.name_format,
            attribute_namespace: self.attribute_namespace.unwrap_or_else(|| namespace.to_owned()),
            attributes,
            query_attributes,
            query_anyone: self.query_anyone,
            actions: self
                .actions
                .into_iter()
                .map(|(action, method)| (action, method.0.to_string()))
                .collect(),
            action_script: mapper::script(self.action_script, true, file)?,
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
