//! Requests from pages on the origins in an app's `cors_origins` (Fetch, section 3.2).

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ALLOW, AUTHORIZATION, COOKIE, DATE, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, Method};
use hyper::body::Body as _;

use super::access::{MethodOverride, Route};
use crate::config::App;
use crate::net::{Request, Response};

/// The request's `Origin`, if the app lists it.
pub fn listed_origin(app: &App, headers: &HeaderMap) -> Option<HeaderValue> {
    app.cors_origins
        .iter()
        .find_map(|listed| headers.get(ORIGIN).filter(|origin| *origin == listed).cloned())
}

/// For a request with a listed origin. Anyone can send one, so it must be nothing else besides.
pub fn is_preflight(request: &Request, route: &Route) -> bool {
    let query = request.uri().query().unwrap_or_default();
    request.method() == Method::OPTIONS
        && request.headers().contains_key(ACCESS_CONTROL_REQUEST_METHOD)
        && request.body().is_end_stream()
        && MethodOverride::find(query, request.headers()) == MethodOverride::None
        && !route.may_traverse
}

pub fn remove_credentials(preflight: &mut Request) {
    for name in [COOKIE, AUTHORIZATION] {
        preflight.headers_mut().remove(name);
    }
}

/// Only what the browser needs, since some apps answer OPTIONS with the page itself.
pub fn preflight_answer(answer: &Response) -> Response {
    let mut kept = Response::default();
    *kept.status_mut() = answer.status();
    let is_needed = |name: &http::HeaderName| {
        name.as_str().starts_with("access-control-") || [ALLOW, DATE, VARY].contains(name)
    };
    let needed = answer.headers().iter().filter(|(name, _)| is_needed(name));
    kept.headers_mut().extend(needed.map(|(name, value)| (name.clone(), value.clone())));
    kept
}

/// For an answer of the gateway's own.
pub fn allow_reading(origin: HeaderValue, headers: &mut HeaderMap) {
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    headers.insert(
        ACCESS_CONTROL_EXPOSE_HEADERS,
        HeaderValue::from_static("Location, WWW-Authenticate"),
    );
    headers.append(VARY, HeaderValue::from_static("Origin"));
}
