//! The first thing done to every request: removing what a client must not be able to say.

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRAILER, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, Method};
use hyper::body::Body as _;

use crate::config::Reserved;
use crate::net::Request;
use crate::refusal::{Code, Refusal};
use crate::web::cookies::{OwnCookies, take_own_cookies};

#[derive(Clone)]
pub struct WantsWebSocket;

/// Afterwards the request has no identity header, hop-by-hop header or cookie of ours, so nothing
/// that the client sent can remove or double what we add.
pub fn clean(request: &mut Request, reserved: &Reserved) -> Result<OwnCookies, Refusal> {
    if request.method() == Method::CONNECT || !request.uri().path().starts_with('/') {
        return Err(Code::BadRequest.because("the request names no path"));
    }
    // No other protocol is let through, since one such as h2c could carry requests past the rules.
    if request.method() == Method::GET
        && request.body().is_end_stream()
        && request
            .headers()
            .get(UPGRADE)
            .is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
    {
        request.extensions_mut().insert(WantsWebSocket);
    }
    let headers = request.headers_mut();
    if headers.get_all(HOST).iter().nth(1).is_some() {
        return Err(Code::BadRequest.because("the request has more than one Host header"));
    }
    if headers.contains_key(TRANSFER_ENCODING) {
        let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
        if !codings.next().is_some_and(|coding| coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
            || codings.next().is_some()
        {
            return Err(Code::BadRequest.because("the only Transfer-Encoding accepted is chunked"));
        }
    }
    let cookies = take_own_cookies(headers);
    remove_hop_by_hop(headers);
    // Without `Trailer`, hyper sends no trailer fields, which could otherwise carry an identity.
    remove_where(headers, |name| name == TRAILER || reserved.contains(name));
    Ok(cookies)
}

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let is_hop_by_hop = |name: &HeaderName| {
        name == CONNECTION
            || name == TE
            || name == TRANSFER_ENCODING
            || name == UPGRADE
            || matches!(name.as_str(), "keep-alive" | "proxy-connection")
    };
    // Most messages have none, or `Connection: keep-alive` alone.
    let mut present = headers.iter().filter(|(name, _)| is_hop_by_hop(name));
    match (present.next(), present.next()) {
        (None, _) => return,
        (Some((name, value)), None) if name == CONNECTION && value == "keep-alive" => {
            return drop(headers.remove(CONNECTION));
        }
        _ => {}
    }
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    let options: Vec<_> = headers.get_all(CONNECTION).iter().cloned().collect();
    for name in options.iter().flat_map(|value| value.as_bytes().split(|&byte| byte == b',')) {
        if let Ok(name) = str::from_utf8(name.trim_ascii())
            && name != HOST
            && name != CONTENT_LENGTH
        {
            headers.remove(name);
        }
    }
    remove_where(headers, is_hop_by_hop);
}

fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<_> = headers.keys().filter(|name| unwanted(name)).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}
