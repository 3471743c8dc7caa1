//! Clients that are not browsers, for the proxy and for forward-auth alike.

use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::config::App;
use crate::net::Response;
use crate::refusal::{Code, Refusal};
use crate::sso::{self, Services};
use crate::web::context::RequestContext;
use crate::web::credentials::{challenges, take_credentials, wants_challenge};
use crate::web::pages::json;
use crate::web::paths::{TOKENS_PATH, login_url};

/// A token, if the request has one, decides who it is from. A wrong one is never passed over.
pub async fn authenticate(
    services: &Services,
    app: &App,
    headers: &mut HeaderMap,
    context: &mut RequestContext<'_>,
) -> Result<(), Refusal> {
    if !headers.contains_key(AUTHORIZATION) {
        return Ok(());
    }
    let Some(credentials) = take_credentials(headers, app) else { return Ok(()) };
    context.user = None;
    match Box::pin(sso::authenticate_client(services, app, &credentials, context)).await {
        Ok(user) => context.user = Some(user),
        Err(refusal) => {
            if refusal.code == Code::InvalidToken {
                add_challenges(app, headers, Some("invalid_token"), context);
            }
            return Err(refusal);
        }
    }
    Ok(())
}

/// The 401 for a client that needs a login and cannot follow a login page. `None` for any other.
pub fn challenge(
    app: &App,
    headers: &HeaderMap,
    url: &str,
    context: &RequestContext,
) -> Option<Response> {
    let has_token = context.is_by_token();
    if !has_token && !wants_challenge(app, headers) {
        return None;
    }
    // RFC 9470, section 3.
    add_challenges(app, headers, has_token.then_some("insufficient_user_authentication"), context);
    let mut answer =
        serde_json::json!({ "login_url": login_url(context.host, url, None).as_str() });
    if let Some(fields) = answer.as_object_mut().filter(|_| app.tokens) {
        fields.insert("tokens_url".to_owned(), context.host.url_of(TOKENS_PATH).as_str().into());
    }
    let mut response = json(&answer);
    *response.status_mut() = StatusCode::UNAUTHORIZED;
    Some(response)
}

/// For a request that the rules refuse (RFC 6750, section 3.1).
pub fn note_denial(refusal: &Refusal, context: &RequestContext) {
    if refusal.code == Code::AccessDenied && context.is_by_token() {
        context.add_header(
            WWW_AUTHENTICATE,
            HeaderValue::from_static("Bearer error=\"insufficient_scope\""),
        );
    }
}

fn add_challenges(app: &App, headers: &HeaderMap, error: Option<&str>, context: &RequestContext) {
    for value in challenges(app, headers, error) {
        context.add_header(WWW_AUTHENTICATE, value);
    }
}
