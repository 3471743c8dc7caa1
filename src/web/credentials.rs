//! The tokens that clients send in `Authorization`, and the challenge for those that send none.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};

use super::fetch;
use crate::config::App;
use crate::crypto::base64;
use crate::store::token_entry;

pub enum Credentials {
    /// One of the gateway's own.
    ApiToken(String),
    AccessToken(String),
}

/// One of our own tokens is taken out at every app, so that none gets it.
pub fn take_credentials(headers: &mut HeaderMap, app: &App) -> Option<Credentials> {
    let own = headers.get_all(AUTHORIZATION).iter().find_map(own_token);
    if let Some(token) = own {
        headers.remove(AUTHORIZATION);
        return Some(Credentials::ApiToken(token));
    }
    app.bearer_audience.as_ref()?;
    let header = headers
        .get_all(AUTHORIZATION)
        .iter()
        .find(|header| after_scheme(header, "Bearer").is_some())?
        .clone();
    let token = after_scheme(&header, "Bearer")?.to_owned();
    // The app may read it too, so it gets no other than the one that was judged.
    headers.insert(AUTHORIZATION, header);
    Some(Credentials::AccessToken(token))
}

fn after_scheme<'h>(header: &'h HeaderValue, scheme: &str) -> Option<&'h str> {
    let (given, rest) = header.to_str().ok()?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then(|| rest.trim())
}

/// Under any scheme, and as the name or the password of Basic.
fn own_token(header: &HeaderValue) -> Option<String> {
    let decoded = after_scheme(header, "Basic").and_then(base64::decode);
    let text = decoded.as_deref().unwrap_or(header.as_bytes());
    let words = text.split(|byte| !byte.is_ascii_alphanumeric() && !b"_-.".contains(byte));
    words
        .filter_map(|word| str::from_utf8(word).ok())
        .find(|word| token_entry(word).is_some())
        .map(str::to_owned)
}

/// Whether the client could do nothing with a login page, at an app that has a way in for it.
pub fn wants_challenge(app: &App, headers: &HeaderMap) -> bool {
    app.takes_tokens() && !fetch::asks_for_page(headers) && !fetch::is_office(headers)
}

/// The values of `WWW-Authenticate` (RFC 6750, section 3). `error` is about the token that was sent.
pub fn challenges(app: &App, headers: &HeaderMap, error: Option<&str>) -> Vec<HeaderValue> {
    let realm = format!("realm=\"{}\"", app.name);
    let bearer = format!(
        "Bearer {realm}{}",
        error.map(|error| format!(", error=\"{error}\"")).unwrap_or_default()
    );
    // A browser would answer Basic with a password dialog over the page.
    let is_browser = fetch::has_modern_engine(headers);
    let basic = (app.tokens && !is_browser).then(|| format!("Basic {realm}"));
    // Basic is first, since an old nginx passes on only one, and git knows no other.
    basic.into_iter().chain([bearer]).filter_map(|text| text.try_into().ok()).collect()
}
