//! `[login.ldap]`.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::ldap_filter::Filter;
use crate::config::load::file::{File, Result};
use crate::config::load::keys::{RawClientTls, client_tls};
use crate::config::load::values::{Duration, OneOrMore, Parsed, Secret, read_secret};
use crate::telemetry::dependency::Dependency;

pub struct Ldap {
    pub preset: Option<Preset>,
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

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Preset {
    ActiveDirectory,
}

/// What the keys are when they are left out.
struct Defaults {
    account_attribute: &'static str,
    /// `None` to search by the account attribute.
    filter: Option<&'static str>,
    attributes: &'static [&'static str],
    group_filter: &'static str,
    group_attribute: &'static str,
}

const STANDARD: Defaults = Defaults {
    account_attribute: "uid",
    filter: None,
    attributes: &["cn", "mail", "givenName", "sn", "displayName"],
    group_filter: "(|(member={dn})(uniqueMember={dn})(memberUid={account}))",
    group_attribute: "cn",
};

const ACTIVE_DIRECTORY: Defaults = Defaults {
    account_attribute: "sAMAccountName",
    // The type is that of a person's account, and so not a computer's.
    filter: Some(
        "(&(sAMAccountType=805306368)(|(sAMAccountName={username})(userPrincipalName={username})))",
    ),
    attributes: &[
        "cn",
        "mail",
        "givenName",
        "sn",
        "displayName",
        "sAMAccountName",
        "userPrincipalName",
        "objectGUID",
        "objectSid",
    ],
    // LDAP_MATCHING_RULE_IN_CHAIN, which follows nested groups.
    group_filter: "(member:1.2.840.113556.1.4.1941:={dn})",
    // Unlike a cn, it is unique in the domain, so nobody can make a namesake of a group.
    group_attribute: "sAMAccountName",
};

pub struct LdapServer {
    pub url: Url,
    pub start_tls: bool,
    pub health: Arc<Dependency>,
}

pub struct Groups {
    pub base_dn: String,
    pub has_default_filter: bool,
    pub filter: Filter,
    pub attribute: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    preset: Option<Preset>,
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
        let defaults = match self.preset {
            Some(Preset::ActiveDirectory) => &ACTIVE_DIRECTORY,
            None => &STANDARD,
        };
        let account_attribute =
            self.account_attribute.unwrap_or_else(|| defaults.account_attribute.to_owned());
        let by_account = format!("({account_attribute}={{username}})");
        let whole_domain = self.preset.map(|Preset::ActiveDirectory| RawGroups {
            base_dn: domain_dn(&self.base_dn).to_owned(),
            filter: None,
            attribute: None,
        });
        let groups = self.groups.or(whole_domain).map(|raw| {
            Ok(Groups {
                base_dn: raw.base_dn,
                has_default_filter: raw.filter.is_none(),
                filter: Filter::check(raw.filter, defaults.group_filter, &["dn", "account"], file)?,
                attribute: raw.attribute.unwrap_or_else(|| defaults.group_attribute.to_owned()),
            })
        });
        Ok(Ldap {
            preset: self.preset,
            servers,
            preferred: 0.into(),
            tls: tls.config().map_err(|error| file.error(&self.url, error))?,
            service,
            base_dn: self.base_dn,
            filter: Filter::check(
                self.filter,
                defaults.filter.unwrap_or(&by_account),
                &["username"],
                file,
            )?,
            account_attribute,
            has_default_attributes: self.attributes.is_none(),
            attributes: self.attributes.unwrap_or_else(|| {
                defaults.attributes.iter().map(|name| (*name).to_owned()).collect()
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

/// The `DC=` components at the end of a DN.
pub fn domain_dn(dn: &str) -> &str {
    let mut start = dn.len();
    let mut rest = dn;
    loop {
        let (before, last) = rest.rsplit_once(',').unwrap_or(("", rest));
        // After a backslash, the comma is part of a name, which its owner may have chosen.
        if before.ends_with('\\') || !last.trim_start().to_ascii_lowercase().starts_with("dc=") {
            return dn.get(start..).unwrap_or_default().trim_start();
        }
        start = rest.len() - last.len();
        rest = before;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_domain_is_the_end_of_a_dn() {
        for (dn, domain) in [
            ("CN=Bob,CN=Users,DC=corp,DC=test", "DC=corp,DC=test"),
            ("ou=People, dc=corp, dc=test", "dc=corp, dc=test"),
            ("DC=corp,DC=test", "DC=corp,DC=test"),
            (r"CN=Bob\,DC=child,DC=corp,DC=test", "DC=corp,DC=test"),
            ("o=corp", ""),
            ("", ""),
        ] {
            assert_eq!(domain_dn(dn), domain);
        }
    }
}
