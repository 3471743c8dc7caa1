//! `[partner.source]`: they vouch for people to us.

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::caller::{Basic, RawBasic};
use super::file::{File, Result};
use super::keys::{RawClientTls, client_tls, endpoint};
use super::mapper::{self, RawMapping};
use super::partner::Context;
use super::values::{Duration, HttpUrl, Name};
use crate::identity::{AccountMapper, AccountRule, Field};
use crate::net::Endpoint;
use crate::protocol::saml1::{Channel, SourceId, Version};

pub struct Source {
    pub ids: Vec<SourceId>,
    /// Absent where logins only ever begin at the partner.
    pub login_url: Option<Url>,
    pub login_style: LoginStyle,
    pub binding: Binding,
    pub soap: Option<BackChannel>,
    /// Where to ask for attributes after each login.
    pub attribute_authority: Option<BackChannel>,
    pub allow_unsigned_response: bool,
    pub version: Version,
    pub account: AccountMapper,
    pub audiences: Vec<String>,
    pub require_audience: bool,
    /// URLs that are not behind this gateway.
    pub post_to_target: Vec<Url>,
}

pub struct BackChannel {
    pub endpoint: Endpoint,
    pub timeout: std::time::Duration,
    pub channel: Channel,
    pub basic: Option<Basic>,
}

/// The parameters with which a SAML 1 login is asked for.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LoginStyle {
    #[default]
    Target,
    Shibboleth,
}

/// How we ask for the answer to come, where a request can say.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Binding {
    #[default]
    Post,
    Artifact,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    #[serde(default)]
    protocol: Protocol,
    login_url: Option<HttpUrl>,
    #[serde(default)]
    login_style: LoginStyle,
    #[serde(default)]
    binding: Binding,
    soap_url: Option<Spanned<HttpUrl>>,
    attribute_query_url: Option<Spanned<HttpUrl>>,
    soap_basic: Option<RawBasic>,
    #[serde(default)]
    allow_unsigned_response: bool,
    soap_timeout: Option<Duration>,
    soap_tls: Option<Spanned<RawClientTls>>,
    #[serde(default)]
    allow_plain_backchannel: bool,
    #[serde(default)]
    version: Version,
    account: Option<RawMapping>,
    account_script: Option<Spanned<String>>,
    scope: Option<Name>,
    #[serde(default)]
    audiences: Vec<String>,
    require_audience: Option<bool>,
    #[serde(default)]
    post_to_target: Vec<HttpUrl>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Protocol {
    #[default]
    Saml1,
}

impl Raw {
    pub fn check(self, context: &Context, ids: Vec<SourceId>) -> Result<Source> {
        let Context { file, has_certs, .. } = *context;
        let Protocol::Saml1 = self.protocol;
        if self.soap_url.is_none() && (!has_certs || self.binding == Binding::Artifact) {
            return Err(file.error(context.name, "this source could log nobody in; add its `soap_url` for artifacts, or its `certs` for POST"));
        }
        let tls = client_tls(self.soap_tls, file)?;
        let basic = self.soap_basic.map(|raw| raw.check(file)).transpose()?;
        let back_channel = |url: Spanned<HttpUrl>| {
            let endpoint = endpoint(&url, &tls, file)?;
            let trusted = endpoint.is_tls() || self.allow_plain_backchannel;
            if !trusted && !has_certs {
                file.warn(&url, "no answer from this URL can be trusted; make it https, add the partner's `certs`, or set allow_plain_backchannel = true");
            }
            let channel = if trusted { Channel::Trusted } else { Channel::Untrusted };
            Ok(BackChannel {
                endpoint,
                timeout: Duration::or_seconds(self.soap_timeout, 10),
                channel,
                basic: basic.clone(),
            })
        };
        let rule = account_rule(self.account, self.account_script, file)?;
        Ok(Source {
            ids,
            login_url: self.login_url.map(|url| url.0),
            login_style: self.login_style,
            binding: self.binding,
            soap: self.soap_url.map(back_channel).transpose()?,
            attribute_authority: self.attribute_query_url.map(back_channel).transpose()?,
            allow_unsigned_response: self.allow_unsigned_response,
            version: self.version,
            account: AccountMapper { rule, scope: self.scope.map(|name| name.0) },
            audiences: self.audiences,
            // With Recipient unsigned, only the audience shows that an assertion was meant for us.
            require_audience: self.require_audience.unwrap_or(self.allow_unsigned_response),
            post_to_target: self.post_to_target.into_iter().map(|url| url.0).collect(),
        })
    }
}

fn account_rule(
    mapping: Option<RawMapping>,
    script: Option<Spanned<String>>,
    file: &File,
) -> Result<AccountRule> {
    let Some(raw) = mapping else {
        return Ok(mapper::script(script, false, file)?
            .map_or(AccountRule::Mapping(Field::Uid.into()), AccountRule::Script));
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
