//! `[partner.source]`: they vouch for people to us.

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::file::Result;
use super::keys::{RawClientTls, client_tls, endpoint};
use super::partner::Context;
use super::values::{Duration, HttpUrl, Parsed};
use crate::identity::{AccountMapper, Field, Template};
use crate::net::Endpoint;
use crate::protocol::saml1::{Channel, SourceId, Version};

pub struct Source {
    pub id: SourceId,
    /// Absent where logins only ever begin at the partner.
    pub login_url: Option<Url>,
    pub soap: Option<BackChannel>,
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
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    #[serde(default)]
    protocol: Protocol,
    login_url: Option<HttpUrl>,
    soap_url: Option<Spanned<HttpUrl>>,
    soap_timeout: Option<Duration>,
    soap_tls: Option<Spanned<RawClientTls>>,
    #[serde(default)]
    allow_plain_backchannel: bool,
    #[serde(default)]
    version: Version,
    account: Option<Spanned<Parsed<Template>>>,
    #[serde(default)]
    audiences: Vec<String>,
    #[serde(default)]
    require_audience: bool,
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
    pub fn check(self, context: &Context, id: SourceId) -> Result<Source> {
        let Context { file, has_certs, .. } = *context;
        let Protocol::Saml1 = self.protocol;
        let tls = client_tls(self.soap_tls, file)?;
        let soap = match &self.soap_url {
            Some(url) => {
                let endpoint = endpoint(url, &tls, file)?;
                let trusted = endpoint.is_tls() || self.allow_plain_backchannel;
                if !trusted && !has_certs {
                    file.warn(url, "no answer from this URL can be trusted; make it https, add the partner's `certs`, or set allow_plain_backchannel = true");
                }
                let channel = if trusted { Channel::Trusted } else { Channel::Untrusted };
                Some(BackChannel {
                    endpoint,
                    timeout: Duration::or_seconds(self.soap_timeout, 10),
                    channel,
                })
            }
            None if has_certs => None,
            None => {
                return Err(file.error(
                    context.name,
                    "this source could log nobody in; add its `soap_url`, or its `certs`",
                ));
            }
        };
        let account = match self.account {
            Some(at) if at.get_ref().0.fields().any(|field| *field == Field::Account) => {
                return Err(file.error(
                    &at,
                    "`account` cannot be made from {account}; use {uid}, {subject} or {attr.NAME}",
                ));
            }
            Some(template) => AccountMapper { template: template.into_inner().0 },
            None => AccountMapper::default(),
        };
        Ok(Source {
            id,
            login_url: self.login_url.map(|url| url.0),
            soap,
            version: self.version,
            account,
            audiences: self.audiences,
            require_audience: self.require_audience,
            post_to_target: self.post_to_target.into_iter().map(|url| url.0).collect(),
        })
    }
}
