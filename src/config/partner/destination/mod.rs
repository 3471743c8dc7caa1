//! `[partner.destination]`: a service provider, to which we vouch for people. Each protocol has a
//! file.

mod raw;

mod cas;
mod saml1;

use std::mem::take;

use toml::Spanned;
use url::Url;

use crate::config::load::file::Result;
use crate::config::load::keys::client_tls;
use crate::config::load::mapper;
use crate::config::providers::AllowedProviders;
use crate::identity::{Field, LOCAL, Mapping, Release};
use crate::net::ClientTls;
use crate::protocol::saml1::Version;

pub use cas::CasDestination;
pub use raw::{Context, DestinationProtocol, LogoutChannel, Raw};
pub use saml1::Saml1Destination;

/// One destination may use several protocols at once.
pub struct Destination {
    /// Whose logins may travel on to this partner.
    pub login: AllowedProviders,
    pub subject: Mapping,
    /// Whether `subject` was written, and is not just the account.
    pub has_own_subject: bool,
    /// Whether one attribute value, such as a mail address, means the same person at all its logins.
    pub has_one_namespace: bool,
    pub protocol: DestinationProtocol,
    /// Where a WS-Federation token may be posted, the default first.
    pub reply_urls: Vec<Url>,
    /// Its link on the front page.
    pub start_url: Option<Url>,
    pub logout: LogoutChannel,
    pub logout_tls: ClientTls,
    pub name_qualifier: Option<String>,
    pub name_format: Option<String>,
    pub attributes: Release,
    /// These two shape our SAML 1.x assertions, which CAS carries too.
    pub version: Version,
    pub attribute_namespace: String,
    pub saml1: Saml1Destination,
    pub cas: CasDestination,
}

impl Raw {
    fn lacks(&self, context: &Context) -> Option<&'static str> {
        match self.protocol {
            DestinationProtocol::Saml1 if self.reply_url.is_some() => {
                Some("reply_url needs protocol = \"wsfed\" or \"saml2\"")
            }
            DestinationProtocol::Saml1 => None,
            _ if context.site.keys.is_empty() => Some(
                "this partner's assertions must be signed; set signing_key and signing_cert in \
                 [site]",
            ),
            _ if !context.has_issuer => {
                Some("set `issuer` to the partner's entity ID or realm, or give its `metadata`")
            }
            DestinationProtocol::Saml2
                if self.name_format.as_ref().is_some_and(|format| !format.contains(':')) =>
            {
                Some(
                    "write name_format whole, as in \
                     \"urn:oasis:names:tc:SAML:2.0:nameid-format:persistent\"",
                )
            }
            DestinationProtocol::Wsfed if self.reply_urls().is_empty() => {
                Some("set reply_url to the address at which the app takes tokens")
            }
            DestinationProtocol::Wsfed | DestinationProtocol::Saml2 => None,
        }
    }

    pub fn check(mut self, context: &Context) -> Result<Destination> {
        let file = context.file;
        let attributes =
            mapper::release(take(&mut self.attributes), self.attributes_script.take(), file)?;
        let only_local = || vec![Spanned::new(context.name.span(), LOCAL.to_owned())];
        let listed = self.login.take().unwrap_or_else(only_local);
        let login = context.logins.allowed_providers(&listed, self.shared_accounts, file)?;
        let has_own_subject = self.subject.is_some();
        let subject = match self.subject.take() {
            Some(raw) => mapper::mapping(raw, file)?,
            None => Field::Account.into(),
        };
        if login.names.len() > 1 && !self.shared_accounts && !keeps_accounts_apart(&subject) {
            return Err(file.error(
                context.name,
                "with this `subject`, people from two logins could arrive as the same account; \
                 make it of {account} and fixed text, or set shared_accounts = true",
            ));
        }
        if login.names.is_empty() {
            file.warn(context.name, "`login` is empty, so nobody can be sent to this partner");
        }
        if let Some(problem) = self.lacks(context) {
            return Err(file.error(context.name, problem));
        }
        let cas = CasDestination::new(&self);
        if cas.services.iter().any(|url| url.as_str().contains('*')) {
            file.warn(
                context.name,
                "cas_services are prefixes, and `*` in one matches only itself",
            );
        }
        let usual_namespace = match self.protocol {
            DestinationProtocol::Wsfed => "http://schemas.xmlsoap.org/ws/2005/05/identity/claims",
            _ if !cas.services.is_empty() => "http://www.ja-sig.org/products/cas/",
            _ => "urn:mace:shibboleth:1.0:attributeNamespace:uri",
        };
        Ok(Destination {
            has_one_namespace: login.names.len() == 1 || self.shared_accounts,
            login,
            subject,
            has_own_subject,
            protocol: self.protocol,
            reply_urls: self.reply_urls(),
            start_url: self.start_url.take().map(|url| url.0),
            logout: self.logout,
            logout_tls: client_tls(self.logout_tls.take(), file)?,
            name_qualifier: self.name_qualifier.take(),
            name_format: self.name_format.take(),
            version: self.version,
            attribute_namespace: self.attribute_namespace.take().unwrap_or(usual_namespace.into()),
            cas,
            saml1: Saml1Destination::new(self, &attributes, context)?,
            attributes,
        })
    }
}

fn keeps_accounts_apart(subject: &Mapping) -> bool {
    subject.pattern.is_none()
        && subject.table.is_none()
        && subject.template.fields().eq([&Field::Account])
}
