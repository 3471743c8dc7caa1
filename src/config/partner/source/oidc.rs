//! `protocol = "oidc"`.

use std::collections::BTreeMap;

use jiff::SignedDuration;
use toml::Spanned;
use url::Url;

use super::oidc_provider::{ProviderCache, is_secure_or_local};
use super::raw::{AssertionAudience, ClientAuth, Keys, Raw, ResponseMode};
use crate::config::load::file::{File, Result};
use crate::config::load::keys::client_tls;
use crate::config::load::values::{Duration, Name, read_secret};
use crate::config::partner::endpoints::Overrides;
use crate::identity::Attributes;
use crate::protocol::oidc::request::OWN_PARAMETERS;
use crate::protocol::oidc::{Provider, Registration, TokenVerifier, WELL_KNOWN};
use crate::telemetry::dependency::Dependency;

pub const KEYS: Keys = &[&[
    "algorithms",
    "client_assertion_audience",
    "client_auth",
    "client_id",
    "client_secret",
    "login_parameters",
    "post_logout_redirect_uri",
    "refresh",
    "require_claims",
    "response_mode",
    "scopes",
    "timeout",
    "tls",
    "userinfo",
]];

pub struct OidcSource {
    pub registration: Registration,
    pub credentials: ClientCredentials,
    pub provider: ProviderCache,
    pub scopes: Vec<String>,
    pub wants_form_post: bool,
    pub login_parameters: BTreeMap<String, String>,
    pub calls_userinfo: bool,
    pub post_logout_redirect_uri: Option<Url>,
    /// How often the provider is asked whether a session may go on.
    pub refresh: Option<SignedDuration>,
}

/// How we prove ourselves at the token endpoint.
pub enum ClientCredentials {
    /// By HTTP Basic, unless the provider says that it takes only the form.
    Secret(String),
    SecretByBasic(String),
    SecretInForm(String),
    /// With the site's signing key.
    PrivateKeyJwt(AssertionAudience),
}

impl ClientCredentials {
    pub fn secret(&self) -> Option<&str> {
        match self {
            Self::Secret(secret) | Self::SecretByBasic(secret) | Self::SecretInForm(secret) => {
                Some(secret)
            }
            Self::PrivateKeyJwt(_) => None,
        }
    }
}

impl OidcSource {
    pub fn new(
        raw: &Raw,
        name: &Spanned<Name>,
        overrides: &Overrides,
        file: &File,
    ) -> Result<Self> {
        let is_usable = |issuer: &String| {
            Url::parse(issuer).is_ok_and(|url| is_secure_or_local(&url) && url.query().is_none())
                && !issuer.ends_with(WELL_KNOWN)
        };
        let issuer = overrides.issuer.clone().filter(is_usable).ok_or_else(|| {
            file.error(
                name,
                "set `issuer` to the provider's https URL, without \
                 /.well-known/openid-configuration",
            )
        })?;
        let client_id = raw.client_id.clone().filter(|id| !id.is_empty());
        let client_id =
            client_id.ok_or_else(|| file.error(name, "set `client_id` in [partner.source]"))?;
        let required_claims = raw
            .require_claims
            .iter()
            .flatten()
            .map(|(claim, values)| (claim.clone(), values.0.clone()));
        let required_claims: Attributes = required_claims.collect();
        let login_parameters = raw.login_parameters.clone().unwrap_or_default();
        if let Some(own) =
            login_parameters.keys().find(|parameter| OWN_PARAMETERS.contains(&parameter.as_str()))
        {
            return Err(file.error(
                name,
                format!("samlgate sets `{own}` itself; take it out of login_parameters"),
            ));
        }
        Ok(Self {
            provider: ProviderCache {
                issuer,
                timeout: Duration::or_seconds(raw.timeout, 10),
                tls: client_tls(raw.tls.clone(), file)?,
                proxy: overrides.proxy.clone(),
                has_tenant_list: required_claims.contains_key("tid"),
                health: Dependency::register("metadata", &name.get_ref().0),
                current: Default::default(),
                last_fetch: Default::default(),
            },
            registration: Registration {
                client_id,
                algorithms: raw.algorithms.clone().unwrap_or_default(),
                required_claims,
            },
            credentials: credentials(raw, name, file)?,
            scopes: scopes(raw),
            wants_form_post: matches!(raw.response_mode, Some(ResponseMode::FormPost)),
            login_parameters,
            calls_userinfo: raw.userinfo.unwrap_or(true),
            post_logout_redirect_uri: raw.post_logout_redirect_uri.clone().map(|url| url.0),
            refresh: raw.refresh.map(|interval| interval.0),
        })
    }

    pub fn verifier<'a>(&'a self, provider: &'a Provider) -> TokenVerifier<'a> {
        TokenVerifier { provider, registration: &self.registration }
    }
}

fn credentials(raw: &Raw, name: &Spanned<Name>, file: &File) -> Result<ClientCredentials> {
    let secret = raw.client_secret.as_ref().map(|secret| read_secret(secret, file)).transpose()?;
    match (raw.client_auth, secret) {
        (None, Some(secret)) => Ok(ClientCredentials::Secret(secret)),
        (Some(ClientAuth::ClientSecretBasic), Some(secret)) => {
            Ok(ClientCredentials::SecretByBasic(secret))
        }
        (Some(ClientAuth::ClientSecretPost), Some(secret)) => {
            Ok(ClientCredentials::SecretInForm(secret))
        }
        (Some(ClientAuth::PrivateKeyJwt), None) => {
            Ok(ClientCredentials::PrivateKeyJwt(raw.client_assertion_audience.unwrap_or_default()))
        }
        _ => Err(file.error(
            name,
            "set either `client_secret` or client_auth = \"private_key_jwt\" in [partner.source]",
        )),
    }
}

fn scopes(raw: &Raw) -> Vec<String> {
    let mut scopes =
        raw.scopes.clone().unwrap_or_else(|| vec!["profile".to_owned(), "email".to_owned()]);
    if !scopes.iter().any(|scope| scope == "openid") {
        scopes.insert(0, "openid".to_owned());
    }
    scopes
}
