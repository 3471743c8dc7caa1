//! The keys of `[partner.source]`, as they stand in the file.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

use crate::config::load::keys::RawClientTls;
use crate::config::load::mapper::RawMapping;
use crate::config::load::values::{Duration, HttpUrl, Name, OneOrMore, Parsed, Secret};
use crate::config::partner::caller::RawBasic;
use crate::crypto::jws::JwsAlgorithm;
use crate::identity::Template;
use crate::protocol::Protocol;
use crate::protocol::saml1::Version;
use crate::protocol::saml2::Binding;

/// Groups of the keys that only some protocols use.
pub type Keys = &'static [&'static [&'static str]];

pub const BACK_CHANNEL_KEYS: [&str; 5] =
    ["soap_url", "soap_timeout", "soap_tls", "soap_basic", "allow_plain_backchannel"];

/// The parameters with which a SAML 1 login is asked for.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LoginStyle {
    Target,
    Shibboleth,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AnswerBinding {
    Post,
    Artifact,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RequestBinding {
    Redirect,
    Post,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ResponseMode {
    Query,
    FormPost,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClientAuth {
    ClientSecretBasic,
    ClientSecretPost,
    PrivateKeyJwt,
}

/// Standards and providers differ on whom a client assertion must name.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AssertionAudience {
    #[default]
    TokenEndpoint,
    Issuer,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RawLookup {
    pub filter: Spanned<String>,
}

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "write true, or a template for the permanent ID such as \"{attr.oid}\""
)]
pub enum RawPin {
    BySubject(bool),
    By(Parsed<Template>),
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Raw {
    pub protocol: Option<Protocol>,
    pub login_url: Option<HttpUrl>,
    pub logout_url: Option<HttpUrl>,
    pub login_style: Option<LoginStyle>,
    pub binding: Option<AnswerBinding>,
    pub request_binding: Option<RequestBinding>,
    pub name_id_format: Option<String>,
    pub soap_url: Option<Spanned<HttpUrl>>,
    pub validate_url: Option<Spanned<HttpUrl>>,
    pub attribute_query_url: Option<Spanned<HttpUrl>>,
    pub soap_timeout: Option<Duration>,
    pub soap_tls: Option<Spanned<RawClientTls>>,
    pub soap_basic: Option<RawBasic>,
    pub allow_plain_backchannel: bool,
    pub allow_unsigned_response: bool,
    pub allow_unsolicited: bool,
    pub version: Option<Version>,
    pub client_id: Option<String>,
    pub client_secret: Option<Spanned<Secret>>,
    pub client_auth: Option<ClientAuth>,
    pub client_assertion_audience: Option<AssertionAudience>,
    pub scopes: Option<Vec<String>>,
    pub response_mode: Option<ResponseMode>,
    pub login_parameters: Option<BTreeMap<String, String>>,
    pub userinfo: Option<bool>,
    pub require_claims: Option<BTreeMap<String, OneOrMore<String>>>,
    pub algorithms: Option<Vec<JwsAlgorithm>>,
    pub post_logout_redirect_uri: Option<HttpUrl>,
    pub refresh: Option<Duration>,
    pub timeout: Option<Duration>,
    pub tls: Option<Spanned<RawClientTls>>,
    pub account: Option<RawMapping>,
    pub account_script: Option<Spanned<String>>,
    pub scope: Option<Name>,
    pub lookup: Option<RawLookup>,
    pub pin_account: Option<RawPin>,
    pub allow_unverified_email: bool,
    pub audiences: Vec<String>,
    pub require_audience: Option<bool>,
    pub post_to_target: Vec<HttpUrl>,
}

impl Raw {
    pub fn answer_binding(&self) -> Binding {
        match self.binding {
            Some(AnswerBinding::Artifact) => Binding::Artifact,
            Some(AnswerBinding::Post) | None => Binding::Post,
        }
    }

    /// The keys that are set, though a protocol that uses only `usable` has no use for them.
    pub fn unused_keys(&self, usable: Keys) -> Vec<&'static str> {
        let keys = [
            ("login_style", self.login_style.is_some()),
            ("binding", self.binding.is_some()),
            ("request_binding", self.request_binding.is_some()),
            ("name_id_format", self.name_id_format.is_some()),
            ("soap_url", self.soap_url.is_some()),
            ("validate_url", self.validate_url.is_some()),
            ("attribute_query_url", self.attribute_query_url.is_some()),
            ("soap_timeout", self.soap_timeout.is_some()),
            ("soap_tls", self.soap_tls.is_some()),
            ("soap_basic", self.soap_basic.is_some()),
            ("allow_plain_backchannel", self.allow_plain_backchannel),
            ("allow_unsigned_response", self.allow_unsigned_response),
            ("allow_unsolicited", self.allow_unsolicited),
            ("version", self.version.is_some()),
            ("client_id", self.client_id.is_some()),
            ("client_secret", self.client_secret.is_some()),
            ("client_auth", self.client_auth.is_some()),
            ("client_assertion_audience", self.client_assertion_audience.is_some()),
            ("scopes", self.scopes.is_some()),
            ("response_mode", self.response_mode.is_some()),
            ("login_parameters", self.login_parameters.is_some()),
            ("userinfo", self.userinfo.is_some()),
            ("require_claims", self.require_claims.is_some()),
            ("algorithms", self.algorithms.is_some()),
            ("post_logout_redirect_uri", self.post_logout_redirect_uri.is_some()),
            ("refresh", self.refresh.is_some()),
            ("timeout", self.timeout.is_some()),
            ("tls", self.tls.is_some()),
        ];
        let is_usable = |key| usable.iter().any(|group| group.contains(key));
        keys.iter()
            .filter(|(key, is_set)| *is_set && !is_usable(key))
            .map(|(key, _)| *key)
            .collect()
    }
}
