//! The gateway's own paths, and the URLs that lead to them.

use url::Url;

use crate::config::{Host, SAML2_SSO_PATH, WSFED_LOGIN_PATH};

pub const LOGIN_PATH: &str = "/_sso/login";

pub const LOGOUT_PATH: &str = "/_sso/logout";

pub const WHOAMI_PATH: &str = "/_sso/whoami";
pub const TOKENS_PATH: &str = "/_sso/tokens";
pub const PASSWORDS_PATH: &str = "/_sso/passwords";

pub const JWKS_PATH: &str = "/_sso/jwks";
pub const OIDC_KEYS_PATH: &str = "/_sso/oidc/jwks";
pub const OIDC_LOGOUT_PATH: &str = "/_sso/oidc/logout";
pub const CROSS_HOST_PATH: &str = "/_sso/hand-off";

pub const CAS_LOGIN_PATH: &str = "/_sso/cas/login";

pub const METHOD: &str = "method";
pub const PASSIVE: &str = "passive";
pub const MARK: &str = "samlgate-form=";

pub const FLOW_ID_CHARACTERS: usize = 32;

/// `target` comes last, so that a script can add the fragment to it.
pub fn login_url(host: &Host, target: &str, partner: Option<&str>) -> Url {
    let mut url = host.url_of(LOGIN_PATH);
    url.query_pairs_mut()
        .extend_pairs(partner.map(|name| ("partner", name)))
        .append_pair("target", target);
    url
}

/// Where a hand-off to `host` begins.
pub fn cross_host_url(host: &Host, target: &Url) -> Url {
    let mut url = host.url_of(CROSS_HOST_PATH);
    url.query_pairs_mut().append_pair("target", target.as_str());
    url
}

/// Splits a URL, or a path and query, into what it was and the ID of the form held for it.
pub fn split_mark(url: &str) -> Option<(&str, &str)> {
    let (before, id) = url.rsplit_once(MARK)?;
    let before = before.strip_suffix(['?', '&'])?;
    is_flow_id(id).then_some((before, id))
}

/// Whether it has the form of the ID that binds a flow to its cookie.
pub fn is_flow_id(text: &str) -> bool {
    text.len() == FLOW_ID_CHARACTERS && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub fn wants_renewal(url: &Url) -> bool {
    [CAS_LOGIN_PATH, SAML2_SSO_PATH, WSFED_LOGIN_PATH].contains(&url.path())
        && url.query_pairs().any(|(name, value)| name == "renew" && value != "false")
}

/// Whether a partner's request waits there that allows no page to be shown.
pub fn wants_passive_login(url: &Url) -> bool {
    url.path() == SAML2_SSO_PATH
        && url.query_pairs().any(|(name, _)| name == PASSIVE)
        && !wants_renewal(url)
}

/// The authentication methods of which a partner's request asks for one.
pub fn wanted_methods(url: &Url) -> Vec<String> {
    let is_request = [SAML2_SSO_PATH, WSFED_LOGIN_PATH].contains(&url.path());
    url.query_pairs()
        .filter(|(name, _)| is_request && name == METHOD)
        .map(|(_, method)| method.into_owned())
        .collect()
}

/// `target` as a URL, if a passive request waits there.
pub fn passive_target(target: &str) -> Option<Url> {
    Url::parse(target).ok().filter(wants_passive_login)
}
