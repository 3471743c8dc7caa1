//! With `rewrite_links`: the addresses in a request's headers, as the app would write them.

use http::header::{ORIGIN, REFERER};
use http::{HeaderMap, HeaderName, HeaderValue};
use url::Position;

use super::url_map::{below, http_scheme, stem};
use crate::config::{App, UpstreamHost};
use crate::net::Endpoint;
use crate::web::access::DESTINATION;

/// WebDAV's conditions, in which resources are named between `<` and `>` (RFC 4918, section 10.4).
const IF: HeaderName = HeaderName::from_static("if");

/// What the client sent. It is kept since each upstream of an app has an origin of its own.
pub struct InwardHeaders<'a> {
    app: &'a App,
    sent: Vec<(HeaderName, String)>,
}

impl<'a> InwardHeaders<'a> {
    /// The path in `Destination` must have been mapped already.
    pub fn of(headers: &HeaderMap, app: &'a App) -> Self {
        let sent = [ORIGIN, REFERER, DESTINATION, IF].into_iter().filter_map(|name| {
            let mut values = headers.get_all(&name).iter();
            let only = values.next().filter(|_| values.next().is_none())?;
            Some((name, str::from_utf8(only.as_bytes()).ok()?.to_owned()))
        });
        Self { app, sent: sent.collect() }
    }

    pub fn map_for(&self, upstream: &Endpoint, headers: &mut HeaderMap) {
        let app = self.app;
        let public = &app.url[..Position::BeforePath];
        let is_internal = app.upstream_host == UpstreamHost::Internal;
        // AJP tells the app the public scheme.
        let scheme = if upstream.url.scheme() == "ajp" {
            app.url.scheme()
        } else {
            http_scheme(&upstream.url)
        };
        let seen = format!(
            "{scheme}://{}",
            if is_internal { upstream.url.authority() } else { app.url.authority() }
        );
        // With the public Host, an app that checks these two has been told its scheme.
        let page_origin = if is_internal { &seen } else { public };
        for (name, text) in &self.sent {
            let poses_as_app = is_internal && seen != public && below(text, &seen).is_some();
            let mapped = match name.as_str() {
                "origin" if text == public => Some(page_origin.to_owned()),
                "origin" | "referer" if poses_as_app => Some("null".to_owned()),
                "referer" => self.inner_url(text, public, page_origin),
                "destination" => below(text, public).map(|path| format!("{seen}{path}")),
                "if" => Some(self.conditions(text, public, &seen)),
                _ => None,
            };
            if let Ok(value) = HeaderValue::try_from(mapped.as_ref().unwrap_or(text)) {
                headers.insert(name, value);
            }
        }
    }

    fn conditions(&self, text: &str, public: &str, seen: &str) -> String {
        let map = |piece: &str| {
            let (resource, rest) = piece.split_once('>')?;
            let inner = self
                .inner_url(resource, public, seen)
                .or_else(|| self.inner_url(resource, "", ""))?;
            Some(format!("{inner}>{rest}"))
        };
        text.split('<')
            .map(|piece| map(piece).unwrap_or_else(|| piece.to_owned()))
            .collect::<Vec<_>>()
            .join("<")
    }

    /// `None` unless `url` has the origin `from`, and lies within the app.
    fn inner_url(&self, url: &str, from: &str, to: &str) -> Option<String> {
        let outer = stem(self.app.url.path());
        let rest = below(below(url, from)?, outer)?;
        let inner = self.app.upstream_path.as_deref().map_or(outer, stem);
        let slash = if inner.is_empty() && !rest.starts_with('/') { "/" } else { "" };
        Some(format!("{to}{inner}{slash}{rest}"))
    }
}
