//! `[partner.destination]`: a service provider, to which we vouch for people. Each protocol has a
//! file.

mod raw;

mod cas;
mod saml1;

use std::mem::take;

use toml::Spanned;

use crate::config::load::file::Result;
use crate::config::load::mapper;
use crate::config::providers::AllowedProviders;
use crate::identity::{Field, LOCAL, Mapping, Release};
use crate::protocol::saml1::Version;

pub use cas::CasDestination;
pub use raw::{Context, Raw};
pub use saml1::Saml1Destination;

/// One destination may use several protocols at once.
pub struct Destination {
    /// Whose logins may travel on to this partner.
    pub login: AllowedProviders,
    pub subject: Mapping,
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
    pub fn check(mut self, context: &Context) -> Result<Destination> {
        let file = context.file;
        let attributes =
            mapper::release(take(&mut self.attributes), self.attributes_script.take(), file)?;
        let only_local = || vec![Spanned::new(context.name.span(), LOCAL.to_owned())];
        let listed = self.login.take().unwrap_or_else(only_local);
        let login = context.logins.allowed_providers(&listed, self.shared_accounts, file)?;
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
        let cas = CasDestination::new(&self);
        let usual_namespace = if cas.services.is_empty() {
            "urn:mace:shibboleth:1.0:attributeNamespace:uri"
        } else {
            "http://www.ja-sig.org/products/cas/"
        };
        Ok(Destination {
            login,
            subject,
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
