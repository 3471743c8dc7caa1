//! With `rewrite_links`: which answers are rewritten, and what that means for their headers.

use std::sync::Arc;

use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_ENCODING,
    CONTENT_LENGTH, CONTENT_TYPE, ETAG, IF_MATCH, IF_NONE_MATCH,
};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;

use super::body::{ContentKind, Rewriter, RewrittenBody};
use super::text::Syntax;
use super::url_map::UrlMap;
use crate::config::RewriteLinks;
use crate::net::{Body, Request, Response};
use crate::web::fetch;

/// Ends the weak ETag of a rewritten answer, so that the app's own can be had back from it.
const ETAG_SUFFIX: &str = "-rewritten\"";

pub struct LinkRewriting {
    scope: RewriteLinks,
    method: Method,
    /// Whether the client asks about a copy that was rewritten.
    revalidates: bool,
}

impl LinkRewriting {
    pub fn prepare(request: &mut Request, scope: RewriteLinks) -> Self {
        let headers = request.headers_mut();
        offer_only_gzip(headers);
        let revalidates = fetch::text(headers, IF_NONE_MATCH).contains(ETAG_SUFFIX);
        for name in [IF_NONE_MATCH, IF_MATCH] {
            let tags = fetch::text(headers, &name);
            if tags.contains(ETAG_SUFFIX) {
                let own: Vec<_> = tags.split(',').map(own_etag).collect();
                if let Ok(value) = HeaderValue::try_from(own.join(", ")) {
                    headers.insert(name, value);
                }
            }
        }
        Self { scope, method: request.method().clone(), revalidates }
    }

    pub fn apply(self, mut response: Response, map: &Arc<UrlMap>) -> Response {
        if response.status() == StatusCode::NOT_MODIFIED {
            if self.revalidates {
                mark_as_rewritten(response.headers_mut());
            }
            return response;
        }
        let is_gzip =
            match fetch::text(response.headers(), CONTENT_ENCODING).to_ascii_lowercase().as_str() {
                "" | "identity" => false,
                "gzip" | "x-gzip" => true,
                _ => return response,
            };
        let Some(kind) = self.kind_of(response.status(), response.headers()) else {
            return response;
        };
        if self.method != Method::HEAD && response.body().is_end_stream() {
            return response;
        }
        mark_as_rewritten(response.headers_mut());
        if self.method == Method::HEAD {
            return response;
        }
        response.map(|body| {
            Body::Stream(RewrittenBody::new(body, Rewriter::new(kind, map), is_gzip).boxed())
        })
    }

    fn kind_of(&self, status: StatusCode, headers: &HeaderMap) -> Option<ContentKind> {
        let lower = |name| -> String {
            let values = headers.get_all(name).iter();
            values
                .map(|value| String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase())
                .collect()
        };
        // Of several, browsers take the last.
        let content_type = headers.get_all(CONTENT_TYPE).iter().next_back()?;
        let content_type = String::from_utf8_lossy(content_type.as_bytes()).to_ascii_lowercase();
        let must_stay = status == StatusCode::PARTIAL_CONTENT
            || lower(CONTENT_DISPOSITION).starts_with("attachment")
            || lower(CACHE_CONTROL).contains("no-transform")
            // In these, a byte that looks like ASCII may be half of another character.
            || ["utf-16", "utf-32", "iso-2022"].iter().any(|charset| content_type.contains(charset));
        let is_webdav = status == StatusCode::MULTI_STATUS || self.method == "LOCK";
        match content_type.split(';').next().unwrap_or_default().trim() {
            _ if must_stay => None,
            "application/xml" | "text/xml" if is_webdav => Some(ContentKind::Text(Syntax::WebDav)),
            _ if self.scope == RewriteLinks::WebDav => None,
            "text/html" | "application/xhtml+xml" => Some(ContentKind::Html),
            "text/css" => Some(ContentKind::Text(Syntax::Css)),
            other => {
                let endings =
                    ["javascript", "ecmascript", "/json", "+json", "/rss+xml", "/atom+xml"];
                endings
                    .iter()
                    .any(|ending| other.ends_with(ending))
                    .then_some(ContentKind::Text(Syntax::Script))
            }
        }
    }
}

/// It is the only coding that we can unpack.
pub fn offer_only_gzip(headers: &mut HeaderMap) {
    if headers.contains_key(ACCEPT_ENCODING) {
        let offered = if accepts_gzip(headers) { "gzip" } else { "identity" };
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static(offered));
    }
}

fn accepts_gzip(headers: &HeaderMap) -> bool {
    fetch::text(headers, ACCEPT_ENCODING).split(',').any(|entry| {
        let (coding, weight) = entry.split_once(';').unwrap_or((entry, "1"));
        coding.trim().eq_ignore_ascii_case("gzip")
            && weight.contains(|digit| matches!(digit, '1'..='9'))
    })
}

fn own_etag(tag: &str) -> String {
    let tag = tag.trim();
    match tag.strip_prefix("W/").and_then(|tag| tag.strip_suffix(ETAG_SUFFIX)) {
        Some(open) => format!("{open}\""),
        None => tag.to_owned(),
    }
}

/// Takes back what the app said of its own bytes.
fn mark_as_rewritten(headers: &mut HeaderMap) {
    for name in [CONTENT_LENGTH.as_str(), "content-md5", "digest", "content-digest", "repr-digest"]
    {
        headers.remove(name);
    }
    headers.insert(ACCEPT_RANGES, HeaderValue::from_static("none"));
    let strong = fetch::text(headers, ETAG).strip_suffix('"').filter(|open| open.starts_with('"'));
    if let Some(Ok(weak)) =
        strong.map(|open| HeaderValue::try_from(format!("W/{open}{ETAG_SUFFIX}")))
    {
        headers.insert(ETAG, weak);
    }
}
