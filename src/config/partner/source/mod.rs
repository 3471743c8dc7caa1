//! `[partner.source]`: they vouch for people to us.

use std::sync::OnceLock;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::caller::RawBasic;
use super::remote::{BackChannel, Stated};
use crate::config::load::file::{File, Result};
use crate::config::load::keys::{RawClientTls, client_tls, endpoint};
use crate::config::load::mapper::{self, RawMapping};
use crate::config::load::values::{Duration, HttpUrl, Name};
use crate::identity::{AccountMapper, AccountRule, Field};
use crate::protocol::Protocol;
use crate::protocol::metadata::Entity;
use crate::protocol::saml1::Version;
use crate::protocol::saml2::Binding;

pub struct Source {
    pub protocol: Protocol,
    pub login_style: LoginStyle,
    /// How we ask for the answer to come, where a request can say.
    pub binding: Binding,
    pub name_id_format: Option<String>,
    /// Where to ask for attributes after each login.
    pub attribute_authority: Option<BackChannel>,
    pub allow_unsigned_response: bool,
    pub allow_unsolicited: bool,
    pub version: Version,
    pub account: AccountMapper,
    /// Present if `account` is left to its SAML 1 default, `{uid}`: the first DN's parent, once one is seen.
    pub first_branch: Option<OnceLock<String>>,
    pub audiences: Vec<String>,
    pub require_audience: bool,
    /// URLs that are not behind this gateway.
    pub post_to_target: Vec<Url>,
}

/// The parameters with which a SAML 1 login is asked for.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LoginStyle {
    Target,
    Shibboleth,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum AnswerBinding {
    Post,
    Artifact,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum RequestBinding {
    Redirect,
    Post,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Raw {
    protocol: Option<Protocol>,
    login_url: Option<HttpUrl>,
    logout_url: Option<HttpUrl>,
    login_style: Option<LoginStyle>,
    binding: Option<AnswerBinding>,
    request_binding: Option<RequestBinding>,
    name_id_format: Option<String>,
    soap_url: Option<Spanned<HttpUrl>>,
    attribute_query_url: Option<Spanned<HttpUrl>>,
    soap_timeout: Option<Duration>,
    soap_tls: Option<Spanned<RawClientTls>>,
    soap_basic: Option<RawBasic>,
    allow_plain_backchannel: bool,
    allow_unsigned_response: bool,
    allow_unsolicited: bool,
    version: Version,
    account: Option<RawMapping>,
    account_script: Option<Spanned<String>>,
    scope: Option<Name>,
    audiences: Vec<String>,
    require_audience: Option<bool>,
    post_to_target: Vec<HttpUrl>,
}

impl Raw {
    /// Fills in the source's part of `stated`.
    pub fn check(
        self,
        stated: &mut Stated,
        entity: Option<&Entity>,
        file: &File,
    ) -> Result<Source> {
        let described =
            entity.and_then(|entity| entity.sources.first()).map(|(protocol, _)| *protocol);
        let protocol = self.protocol.or(described).unwrap_or_default();
        stated.protocol = Some(protocol);
        // Metadata has no way to describe a plain transfer service.
        let default_style = if entity.is_some() && self.login_url.is_none() {
            LoginStyle::Shibboleth
        } else {
            LoginStyle::Target
        };
        stated.login_url = self.login_url.map(|url| url.0);
        stated.logout_url = self.logout_url.map(|url| url.0);
        stated.request_binding = self.request_binding.map(|binding| match binding {
            RequestBinding::Redirect => Binding::Redirect,
            RequestBinding::Post => Binding::Post,
        });
        stated.soap_tls = client_tls(self.soap_tls, file)?;
        stated.soap_timeout = Duration::or_seconds(self.soap_timeout, 10);
        stated.soap_basic = self.soap_basic.map(|raw| raw.check(file)).transpose()?;
        stated.allow_plain_backchannel = self.allow_plain_backchannel;
        for url in self.soap_url.iter().chain(&self.attribute_query_url) {
            let is_trusted =
                endpoint(url, &stated.soap_tls, file)?.is_tls() || self.allow_plain_backchannel;
            if !is_trusted && stated.verifier.keys.is_empty() && entity.is_none() {
                file.warn(url, "no answer from this URL can be trusted; make it https, add the partner's `certs`, or set allow_plain_backchannel = true");
            }
        }
        stated.soap_url = self.soap_url.map(|url| url.into_inner().0);
        let attribute_authority =
            self.attribute_query_url.map(|url| match protocol {
                Protocol::Saml1 => stated
                    .back_channel(&url.get_ref().0)
                    .map_err(|problem| file.error(&url, problem)),
                _ => Err(file
                    .error(&url, "attribute queries are for protocol = \"saml1\"; take this out")),
            });
        // With Recipient unsigned or absent, only the audience shows that an assertion is for us.
        let needs_audience =
            self.allow_unsigned_response || matches!(protocol, Protocol::Saml2 | Protocol::Wsfed);
        let is_default_uid =
            protocol == Protocol::Saml1 && self.account.is_none() && self.account_script.is_none();
        Ok(Source {
            first_branch: is_default_uid.then(OnceLock::new),
            protocol,
            login_style: self.login_style.unwrap_or(default_style),
            binding: if matches!(self.binding, Some(AnswerBinding::Artifact)) {
                Binding::Artifact
            } else {
                Binding::Post
            },
            name_id_format: self.name_id_format,
            attribute_authority: attribute_authority.transpose()?,
            allow_unsigned_response: self.allow_unsigned_response,
            allow_unsolicited: self.allow_unsolicited,
            version: self.version,
            account: AccountMapper {
                rule: account_rule(protocol, self.account, self.account_script, file)?,
                scope: self.scope.map(|name| name.0),
            },
            audiences: self.audiences,
            require_audience: self.require_audience.unwrap_or(needs_audience),
            post_to_target: self.post_to_target.into_iter().map(|url| url.0).collect(),
        })
    }
}

fn account_rule(
    protocol: Protocol,
    mapping: Option<RawMapping>,
    script: Option<Spanned<String>>,
    file: &File,
) -> Result<AccountRule> {
    let Some(raw) = mapping else {
        // Only SAML 1.x sends DNs by custom. Elsewhere people may choose a name that looks like one.
        let field = if protocol == Protocol::Saml1 { Field::Uid } else { Field::Subject };
        return Ok(mapper::script(script, false, file)?
            .map_or(AccountRule::Mapping(field.into()), AccountRule::Script));
    };
    let at = Spanned::new(raw.span(), ());
    let mapping = mapper::mapping(raw, file)?;
    if script.is_some() {
        return Err(file.error(&at, "`account` and `account_script` are alternatives; keep one"));
    }
    if mapping.template.fields().any(|field| *field == Field::Account) {
        return Err(file.error(
            &at,
            "`account` cannot be made from {account}; use {uid}, {subject} or {attr.NAME}",
        ));
    }
    Ok(AccountRule::Mapping(mapping))
}
