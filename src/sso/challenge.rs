//! What a request for an app gets when it needs a login.

use http::header::{LOCATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::Services;
use super::entry::begin_login;
use super::held_form::hold_form;
use crate::config::Host;
use crate::net::{Request, Response};
use crate::web::context::Visit;
use crate::web::pages::{json, redirect};
use crate::web::paths::login_url;
use crate::web::return_url::Target;
use crate::web::{Answer, fetch};

pub async fn challenge(services: &Services, request: Request, visit: &Visit<'_>) -> Answer {
    let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
    let mut url = format!("{}{path}", visit.host.origin);
    if !fetch::is_navigation(request.headers()) {
        return Ok(unauthorized(login_url(visit.host, &url, None).as_str()));
    }
    let is_browser = fetch::is_browser(request.headers());
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        url = hold_form(services, request, url, visit).await?;
    }
    // Only a script can see the URL's #fragment, which a partner's login form would lose.
    if is_browser {
        return services.pages.carry_fragment(&login_url(visit.host, &url, None));
    }
    begin_login(services, &Target::ours(&services.config, &url, None)?, None, visit).await
}

/// For scripts, images and WebSockets, which could only fail on a redirect to a login page.
pub fn unauthorized(login_url: &str) -> Response {
    let mut response = json(&serde_json::json!({ "login_url": login_url }));
    *response.status_mut() = StatusCode::UNAUTHORIZED;
    for (name, text) in [
        (LOCATION, login_url.to_owned()),
        (WWW_AUTHENTICATE, format!("SAML login_url=\"{login_url}\"")),
    ] {
        response.headers_mut().extend(HeaderValue::try_from(text).map(|value| (name, value)));
    }
    response
}

/// The same for forward-auth. With the `original` headers, a page load gets a redirect.
pub fn login_needed(host: &Host, url: &str, original: Option<&HeaderMap>) -> Answer {
    let login_url = login_url(host, url, None);
    if original.is_some_and(fetch::is_navigation) {
        redirect(&login_url)
    } else {
        Ok(unauthorized(login_url.as_str()))
    }
}
