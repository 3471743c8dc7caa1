//! What an app can send, and what a person can send to an app under form login.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;

use super::CONFIG;
use crate::config::LoginFields;
use crate::delivery::form_login::guard::FieldGuard;
use crate::delivery::form_login::page::Page;
use crate::net::{Body, BoxError};
use crate::proxy::{AjpPacket, ContentKind, CookieJar, Rewriter, UrlMap};

pub fn ajp(bytes: &[u8]) {
    AjpPacket::parse(Bytes::copy_from_slice(bytes));
}

/// As a login page, as a cookie, and as a posted form, which the guard must refuse if it has both fields.
pub fn forms(bytes: &[u8]) {
    static GUARD: LazyLock<FieldGuard> = LazyLock::new(|| {
        FieldGuard::new(&LoginFields { user: "u".to_owned(), password: "p".to_owned() }).unwrap()
    });
    let page = Page::read(bytes, "text/html");
    for form in &page.forms {
        assert!(form.encode(&[("p", "ü&=")], &page).is_ascii());
    }
    let cookie =
        http::HeaderValue::from_bytes(bytes).ok().map(|line| (http::header::SET_COOKIE, line));
    let mut jar = CookieJar::default();
    jar.take_from(&cookie.into_iter().collect(), "/a/b", jiff::Timestamp::UNIX_EPOCH);
    jar.add_to_request(&mut http::HeaderMap::new(), "/a/b");

    let pieces: Vec<_> = pieces(bytes)
        .map(|piece| Ok::<_, BoxError>(Frame::data(Bytes::copy_from_slice(piece))))
        .collect();
    let mut request = http::Request::post("/")
        .body(Body::Stream(StreamBody::new(stream::iter(pieces)).boxed()))
        .unwrap();
    GUARD.watch(&mut request).unwrap();
    let has_passed = request.into_body().collect().now_or_never().unwrap().is_ok();
    let has_value = |wanted| {
        form_urlencoded::parse(bytes).any(|(name, value)| name == wanted && !value.is_empty())
    };
    assert!(!(has_passed && has_value("u") && has_value("p")), "a login passed the guard");
}

/// The result must not depend on where the app's answer is cut into pieces.
pub fn links(bytes: &[u8]) {
    static MAP: LazyLock<Arc<UrlMap>> =
        LazyLock::new(|| Arc::new(UrlMap::new(CONFIG.apps.first().unwrap())));
    let Ok(whole) = Rewriter::new(ContentKind::Html, &MAP).write(bytes, true) else { return };
    let mut rewriter = Rewriter::new(ContentKind::Html, &MAP);
    let mut pieced: Vec<u8> =
        pieces(bytes).flat_map(|piece| rewriter.write(piece, false).unwrap()).collect();
    pieced.extend(rewriter.write(b"", true).unwrap());
    assert_eq!(whole, pieced);
}

fn pieces(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.chunks(bytes.first().map_or(1, |size| usize::from(*size % 32) + 1))
}
