//! `[login.ldap]`.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use crate::config::load::file::{File, Result};
use crate::config::load::keys::{RawClientTls, client_tls};
use crate::config::load::values::{Duration, OneOrMore, Parsed, Secret, read_secret};
use crate::telemetry::dependency::Dependency;

pub struct Ldap {
    pub servers: Vec<LdapServer>,
    /// The position of the server that answered last.
    pub preferred: AtomicUsize,
    pub tls: Arc<rustls::ClientConfig>,
    /// The DN and password under which we search. Without them, anonymously.
    pub service: Option<(String, String)>,
    pub base_dn: String,
    pub filter: Filter,
    pub account_attribute: String,
    pub attributes: Vec<String>,
    /// A directory may well lack some of those.
    pub has_default_attributes: bool,
    pub groups: Option<Groups>,
    pub timeout: std::time::Duration,
}

pub struct LdapServer {
    pub url: Url,
    pub start_tls: bool,
    pub health: Arc<Dependency>,
}

pub struct Groups {
    pub base_dn: String,
    pub filter: Filter,
    pub attribute: String,
}

/// A search filter with placeholders.
pub struct Filter(String);

impl Filter {
    /// Fills in escaped values, in one pass so that a value cannot bring a placeholder of its own.
    pub fn fill(&self, values: &[(&str, &str)]) -> String {
        let mut pieces = self.0.split('{');
        let mut filter = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            match values.iter().find_map(|(name, value)| {
                Some((value, piece.strip_prefix(name)?.strip_prefix('}')?))
            }) {
                Some((value, rest)) => filter.extend([&*ldap3::ldap_escape(*value), rest]),
                None => filter.extend(["{", piece]),
            }
        }
        filter
    }

    fn check(
        given: Option<Spanned<String>>,
        default: &str,
        names: &[&str],
        file: &File,
    ) -> Result<Self> {
        let Some(at) = given else { return Ok(Self(default.to_owned())) };
        let filter = Self(at.get_ref().clone());
        let filled = filter.fill(&names.iter().map(|name| (*name, "x")).collect::<Vec<_>>());
        if filled == filter.0 || filled.contains('{') || ldap3::parse_filter(&filled).is_err() {
            return Err(file.error(
                &at,
                format!(
                    "this must be an LDAP filter that uses {{{}}}, as in \"{default}\"",
                    names.join("} or {")
                ),
            ));
        }
        Ok(filter)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    url: Spanned<OneOrMore<Parsed<Url>>>,
    #[serde(default)]
    allow_plain: bool,
    tls: Option<Spanned<RawClientTls>>,
    bind_dn: Option<Spanned<String>>,
    bind_password: Option<Spanned<Secret>>,
    base_dn: String,
    filter: Option<Spanned<String>>,
    account_attribute: Option<String>,
    attributes: Option<Vec<String>>,
    groups: Option<RawGroups>,
    timeout: Option<Duration>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawGroups {
    base_dn: String,
    filter: Option<Spanned<String>>,
    attribute: Option<String>,
}

impl Raw {
    pub fn check(self, file: &File) -> Result<Ldap> {
        let servers = self.servers(file)?;
        let service = match (self.bind_dn, self.bind_password) {
            (Some(dn), Some(password)) => Some((dn.into_inner(), read_secret(&password, file)?)),
            (None, None) => None,
            _ => {
                return Err(
                    file.error(&self.url, "bind_dn and bind_password go together; add the other")
                );
            }
        };
        let tls = client_tls(self.tls, file)?;
        if tls.is_legacy {
            return Err(file.error(
                &self.url,
                "legacy TLS is for apps and SOAP partners, not LDAP; take `legacy` out",
            ));
        }
        let account_attribute = self.account_attribute.unwrap_or_else(|| "uid".to_owned());
        let groups = self.groups.map(|raw| {
            let default = "(|(member={dn})(uniqueMember={dn})(memberUid={account}))";
            let filter = Filter::check(raw.filter, default, &["dn", "account"], file)?;
            Ok(Groups {
                base_dn: raw.base_dn,
                filter,
                attribute: raw.attribute.unwrap_or_else(|| "cn".to_owned()),
            })
        });
        Ok(Ldap {
            servers,
            preferred: 0.into(),
            tls: tls.config().map_err(|error| file.error(&self.url, error))?,
            service,
            base_dn: self.base_dn,
            filter: Filter::check(
                self.filter,
                &format!("({account_attribute}={{username}})"),
                &["username"],
                file,
            )?,
            account_attribute,
            has_default_attributes: self.attributes.is_none(),
            attributes: self.attributes.unwrap_or_else(|| {
                ["cn", "mail", "givenName", "sn", "displayName"].map(str::to_owned).into()
            }),
            groups: groups.transpose()?,
            timeout: Duration::or_seconds(self.timeout, 10),
        })
    }

    fn servers(&self, file: &File) -> Result<Vec<LdapServer>> {
        let urls = &self.url.get_ref().0;
        let is_usable = |Parsed(url): &Parsed<Url>| {
            matches!(url.scheme(), "ldap" | "ldaps")
                && url.host_str().is_some_and(|host| !host.is_empty())
        };
        if urls.is_empty() || !urls.iter().all(is_usable) {
            return Err(file.error(
                &self.url,
                "write this as in \"ldaps://ldap.example.org\" or \"ldap://ldap.example.org:389\"",
            ));
        }
        let server = |Parsed(url): &Parsed<Url>| {
            let start_tls = url.scheme() == "ldap" && !self.allow_plain;
            // ldap3 passes the brackets on as part of the name to verify.
            if matches!(url.host(), Some(url::Host::Ipv6(_)))
                && (start_tls || url.scheme() == "ldaps")
            {
                file.warn(&self.url, "TLS to an IPv6 address will fail; use the server's name");
            }
            let address = &url[url::Position::BeforeHost..url::Position::AfterPort];
            LdapServer {
                url: url.clone(),
                start_tls,
                health: Dependency::register("ldap", address),
            }
        };
        Ok(urls.iter().map(server).collect())
    }
}
