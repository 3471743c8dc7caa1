//! `[partner.source]`: an identity provider, which vouches for people to us. Each protocol has a
//! file.

mod oidc_provider;
mod raw;

mod cas;
mod oidc;
mod saml2;
mod wsfed;

mod saml1;

use toml::Spanned;
use url::Url;

use super::endpoints::{BackChannel, Overrides, PartnerEndpoints};
use crate::config::load::file::{File, Result};
use crate::config::load::keys::{client_tls, endpoint};
use crate::config::load::mapper::{self, RawMapping};
use crate::config::load::values::{Duration, Name, Parsed};
use crate::config::local::ldap_filter::Lookup;
use crate::identity::{AccountMapper, AccountRule, Field, Template};
use crate::protocol::Protocol;
use crate::protocol::metadata::Entity;
use crate::protocol::saml2::Binding;
use raw::{Keys, RawPin, RequestBinding};

pub use cas::CasSource;
pub use oidc::{ClientCredentials, OidcSource};
pub use raw::{AssertionAudience, LoginStyle, Raw};
pub use saml1::Saml1Source;
pub use saml2::Saml2Source;
pub use wsfed::WsfedSource;

pub struct Source {
    pub protocol: SourceProtocol,
    pub account: AccountMapper,
    pub has_default_account: bool,
    pub lookup: Option<Lookup>,
    /// The permanent ID, with `pin_account`.
    pub pin_by: Option<Template>,
    pub allow_unverified_email: bool,
    pub audiences: Vec<String>,
    pub require_audience: bool,
    /// URLs that are not behind this gateway.
    pub post_to_target: Vec<Url>,
}

/// No `match` on this has a `_` arm, so the compiler names each place where a new protocol must
/// say what it does.
pub enum SourceProtocol {
    Saml1(Box<Saml1Source>),
    Saml2(Saml2Source),
    Cas(CasSource),
    Wsfed(WsfedSource),
    Oidc(Box<OidcSource>),
}

impl Source {
    pub fn admits_only_some(&self) -> bool {
        self.lookup.is_some()
            || matches!(&self.protocol, SourceProtocol::Oidc(oidc) if !oidc.registration.required_claims.is_empty())
    }

    /// Whether an e-mail address may decide who someone is. A script may use anything.
    pub fn identifies_by_email(&self) -> bool {
        let AccountRule::Mapping(account) = &self.account.rule else { return true };
        let templates = std::iter::once(&account.template).chain(&self.pin_by);
        let mut fields =
            templates.flat_map(Template::fields).chain(self.lookup.iter().flat_map(Lookup::fields));
        fields.any(
            |field| matches!(field, Field::Attribute(name) if name == "email" || name == "mail"),
        )
    }
}

impl SourceProtocol {
    pub fn name(&self) -> Protocol {
        match self {
            Self::Saml1(_) => Protocol::Saml1,
            Self::Saml2(_) => Protocol::Saml2,
            Self::Cas(_) => Protocol::Cas,
            Self::Wsfed(_) => Protocol::Wsfed,
            Self::Oidc(_) => Protocol::Oidc,
        }
    }

    pub fn allows_unsolicited(&self) -> bool {
        match self {
            // It has no request that a response could answer.
            Self::Saml1(_) => true,
            Self::Saml2(saml2) => saml2.allow_unsolicited,
            Self::Cas(_) | Self::Oidc(_) => false,
            Self::Wsfed(wsfed) => wsfed.allow_unsolicited,
        }
    }

    pub fn attribute_authority(&self) -> Option<&BackChannel> {
        match self {
            Self::Saml1(saml1) => saml1.attribute_authority.as_ref(),
            Self::Saml2(_) | Self::Cas(_) | Self::Wsfed(_) | Self::Oidc(_) => None,
        }
    }

    /// What the partner lacks in order to log anyone in, if anything.
    pub fn lacks(&self, remote: &PartnerEndpoints) -> Option<&'static str> {
        match self {
            Self::Saml1(saml1) => saml1.lacks(remote),
            Self::Saml2(saml2) => saml2.lacks(remote),
            Self::Cas(cas) => cas.lacks(remote),
            Self::Wsfed(wsfed) => wsfed.lacks(remote),
            Self::Oidc(_) => None,
        }
    }

    fn keys(&self) -> Keys {
        match self {
            Self::Saml1(_) => saml1::KEYS,
            Self::Saml2(_) => saml2::KEYS,
            Self::Cas(_) => cas::KEYS,
            Self::Wsfed(_) => wsfed::KEYS,
            Self::Oidc(_) => oidc::KEYS,
        }
    }

    fn requires_audience_by_default(&self) -> bool {
        match self {
            // A signed Recipient, or the back channel, shows whom the assertion is for.
            Self::Saml1(_) | Self::Cas(_) => false,
            // SAML 2.0 Profiles, section 4.1.4.2. A WS-Federation token may have no recipient at all.
            Self::Saml2(_) | Self::Wsfed(_) | Self::Oidc(_) => true,
        }
    }

    fn default_account(&self) -> Field {
        match self {
            Self::Saml1(_) => Field::Uid,
            // Only SAML 1.x sends DNs by custom. Elsewhere people may choose a name that looks like
            // one.
            Self::Saml2(_) | Self::Cas(_) | Self::Wsfed(_) | Self::Oidc(_) => Field::Subject,
        }
    }
}

impl Raw {
    /// Fills in the source's part of `overrides`.
    pub fn check(
        self,
        name: &Spanned<Name>,
        overrides: &mut Overrides,
        entity: Option<&Entity>,
        file: &File,
    ) -> Result<Source> {
        let described =
            entity.and_then(|entity| entity.sources.first()).map(|(protocol, _)| *protocol);
        let implied = self.client_id.as_ref().map(|_| Protocol::Oidc);
        let chosen = self.protocol.or(described).or(implied).unwrap_or_default();
        overrides.protocol = Some(chosen);
        self.state_endpoints(overrides, entity.is_some(), file)?;
        let protocol = match chosen {
            Protocol::Saml1 => SourceProtocol::Saml1(Box::new(Saml1Source::new(
                &self,
                overrides,
                entity.is_some(),
                file,
            )?)),
            Protocol::Saml2 => SourceProtocol::Saml2(Saml2Source::new(&self)),
            Protocol::Cas => SourceProtocol::Cas(CasSource::new(&self)),
            Protocol::Wsfed => SourceProtocol::Wsfed(WsfedSource::new(&self)),
            Protocol::Oidc => {
                SourceProtocol::Oidc(Box::new(OidcSource::new(&self, name, overrides, file)?))
            }
        };
        if let Some(url) = &self.attribute_query_url
            && protocol.attribute_authority().is_none()
        {
            return Err(
                file.error(url, "attribute queries are for protocol = \"saml1\"; take this out")
            );
        }
        for key in self.unused_keys(protocol.keys()) {
            file.warn(
                name,
                format!("`{key}` does nothing with protocol = \"{chosen}\"; take it out"),
            );
        }
        // With Recipient unsigned, only the audience shows that an assertion is for us.
        let needs_audience =
            self.allow_unsigned_response || protocol.requires_audience_by_default();
        Ok(Source {
            has_default_account: self.account.is_none() && self.account_script.is_none(),
            account: AccountMapper {
                rule: account_rule(
                    protocol.default_account(),
                    self.account,
                    self.account_script,
                    file,
                )?,
                scope: self.scope.map(|name| name.0),
            },
            protocol,
            lookup: self.lookup.map(|raw| Lookup::check(&raw.filter, file)).transpose()?,
            allow_unverified_email: self.allow_unverified_email,
            pin_by: pin_by(self.pin_account, name, file)?,
            audiences: self.audiences,
            require_audience: self.require_audience.unwrap_or(needs_audience),
            post_to_target: self.post_to_target.into_iter().map(|url| url.0).collect(),
        })
    }

    fn state_endpoints(
        &self,
        overrides: &mut Overrides,
        has_metadata: bool,
        file: &File,
    ) -> Result<()> {
        overrides.login_url = self.login_url.clone().map(|url| url.0);
        overrides.logout_url = self.logout_url.clone().map(|url| url.0);
        overrides.request_binding = self.request_binding.map(|binding| match binding {
            RequestBinding::Redirect => Binding::Redirect,
            RequestBinding::Post => Binding::Post,
        });
        let validate_url =
            self.validate_url.as_ref().filter(|_| overrides.protocol == Some(Protocol::Cas));
        let back_channel = validate_url.or(self.soap_url.as_ref());
        overrides.soap_url = back_channel.map(|url| url.get_ref().0.clone());
        overrides.soap_tls = client_tls(self.soap_tls.clone(), file)?;
        overrides.soap_timeout = Duration::or_seconds(self.soap_timeout, 10);
        overrides.soap_basic = self.soap_basic.as_ref().map(|raw| raw.check(file)).transpose()?;
        overrides.allow_plain_backchannel = self.allow_plain_backchannel;
        for url in back_channel.into_iter().chain(&self.attribute_query_url) {
            let is_trusted =
                endpoint(url, &overrides.soap_tls, file)?.is_tls() || self.allow_plain_backchannel;
            if !is_trusted && overrides.verifier.keys.is_empty() && !has_metadata {
                file.warn(
                    url,
                    "no answer from this URL can be trusted; make it https, add the partner's \
                     `certs`, or set allow_plain_backchannel = true",
                );
            }
        }
        Ok(())
    }
}

fn pin_by(raw: Option<RawPin>, name: &Spanned<Name>, file: &File) -> Result<Option<Template>> {
    match raw {
        None | Some(RawPin::BySubject(false)) => Ok(None),
        Some(RawPin::BySubject(true)) => Ok(Some(Field::Subject.into())),
        Some(RawPin::By(Parsed(template)))
            if template
                .fields()
                .any(|field| matches!(field, Field::Subject | Field::Attribute(_))) =>
        {
            Ok(Some(template))
        }
        Some(RawPin::By(_)) => {
            Err(file.error(name, "`pin_account` must use {subject} or {attr.NAME}"))
        }
    }
}

fn account_rule(
    default: Field,
    mapping: Option<RawMapping>,
    script: Option<Spanned<String>>,
    file: &File,
) -> Result<AccountRule> {
    let Some(raw) = mapping else {
        return Ok(mapper::script(script, false, file)?
            .map_or(AccountRule::Mapping(default.into()), AccountRule::Script));
    };
    let at = Spanned::new(raw.span(), ());
    let mapping = mapper::mapping(raw, file)?;
    if script.is_some() {
        return Err(file.error(&at, "`account` and `account_script` are alternatives; keep one"));
    }
    if mapping.template.uses(&Field::Account) {
        return Err(file.error(
            &at,
            "`account` cannot be made from {account}; use {uid}, {subject} or {attr.NAME}",
        ));
    }
    Ok(AccountRule::Mapping(mapping))
}
