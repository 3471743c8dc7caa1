//! From the addresses that an app writes to those that browsers must use.

use url::{Position, Url};

use crate::config::{App, RewriteLinks, UpstreamHost};
use crate::net::Endpoint;

pub struct UrlMap {
    pub public_origin: String,
    /// The public prefix and `upstream_path`, each without its final slash.
    prefixes: Option<(String, String)>,
    /// The schemes and authorities by which the app may call itself.
    own_origins: Vec<(String, String)>,
    awareness: Awareness,
}

/// Which of the addresses that an app writes may have the public prefix already.
#[derive(Clone, Copy, PartialEq)]
enum Awareness {
    /// It may heed X-Forwarded-Prefix, or have been told its address.
    Any,
    /// It is sent its own Host, so a person or its settings wrote those with the public origin.
    WithPublicOrigin,
    None,
}

impl UrlMap {
    pub fn new(app: &App) -> Self {
        let public_host = app.url.host_str().unwrap_or_default();
        let mut own_origins = spellings(app.url.scheme(), public_host, app.url.port());
        for Endpoint { url, .. } in &app.upstreams {
            let scheme = http_scheme(url);
            own_origins.extend(spellings(scheme, url.host_str().unwrap_or_default(), url.port()));
            // An app that is sent the public Host may add its own scheme or port to it.
            own_origins.extend(spellings(scheme, public_host, app.url.port()));
            own_origins.extend(spellings(scheme, public_host, url.port()));
        }
        let prefixes = app
            .upstream_path
            .as_deref()
            .map(|inner| (stem(app.url.path()).to_owned(), stem(inner).to_owned()));
        let awareness = match (app.rewrite_links, app.upstream_host) {
            (RewriteLinks::No, _) => Awareness::Any,
            (_, UpstreamHost::Internal) => Awareness::WithPublicOrigin,
            (_, UpstreamHost::Public) => Awareness::None,
        };
        Self {
            awareness,
            public_origin: app.url[..Position::BeforePath].to_owned(),
            prefixes,
            own_origins,
        }
    }

    /// `None` for a relative or foreign address, which stays as it is.
    pub fn public_url(&self, text: &str) -> Option<String> {
        if text.starts_with('/') && !text.starts_with("//") {
            let path = self.public_path(text)?;
            // A browser skips tabs, and takes what follows `//` or `/\` for a host.
            let may_name_host =
                path.get(1..).is_some_and(|rest| rest.starts_with(['/', '\\', '\t']));
            return Some(if may_name_host {
                format!("{}{path}", self.public_origin)
            } else {
                path
            });
        }
        let (scheme, after_scheme) = text.split_once("//")?;
        let scheme = if scheme.is_empty() { None } else { Some(scheme.strip_suffix(':')?) };
        let end = after_scheme.find(['/', '?', '#']).unwrap_or(after_scheme.len());
        let (authority, rest) = after_scheme.split_at_checked(end)?;
        self.own_origins.iter().find(|(own_scheme, own_authority)| {
            own_authority.eq_ignore_ascii_case(authority)
                && scheme.is_none_or(|scheme| scheme.eq_ignore_ascii_case(own_scheme))
        })?;
        let may_be_public = match self.awareness {
            Awareness::Any => true,
            Awareness::WithPublicOrigin => below(text, &self.public_origin).is_some(),
            Awareness::None => false,
        };
        Some(format!(
            "{}{}",
            self.public_origin,
            self.add_prefix(rest, may_be_public).as_deref().unwrap_or(rest)
        ))
    }

    pub fn public_path(&self, path: &str) -> Option<String> {
        self.add_prefix(path, self.awareness == Awareness::Any)
    }

    /// A cookie for a folder above `upstream_path` applies to all of the app.
    pub fn cookie_path(&self, path: &str) -> Option<String> {
        let (outer, inner) = self.prefixes.as_ref()?;
        let is_above = below(inner, stem(path)).is_some() && below(outer, stem(path)).is_none();
        self.public_path(path).or_else(|| is_above.then(|| format!("{outer}/")))
    }

    fn add_prefix(&self, path: &str, may_be_public: bool) -> Option<String> {
        let (outer, inner) = self.prefixes.as_ref()?;
        let is_public = may_be_public && outer.len() > inner.len() && below(path, outer).is_some();
        if is_public || path.starts_with("/_sso/") {
            return None;
        }
        let rest = below(path, inner)?;
        let slash =
            if outer.is_empty() && !path.is_empty() && !rest.starts_with('/') { "/" } else { "" };
        Some(format!("{outer}{slash}{rest}"))
    }
}

pub fn http_scheme(upstream: &Url) -> &'static str {
    if upstream.scheme() == "https" { "https" } else { "http" }
}

/// A default port may be written or left out.
fn spellings(scheme: &str, host: &str, port: Option<u16>) -> Vec<(String, String)> {
    let default = if scheme == "https" { 443 } else { 80 };
    let port = port.unwrap_or(default);
    let authorities =
        [format!("{host}:{port}")].into_iter().chain((port == default).then(|| host.to_owned()));
    authorities.map(|authority| (scheme.to_owned(), authority)).collect()
}

pub fn below<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    path.strip_prefix(prefix)
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#', ';']))
}

pub fn stem(path: &str) -> &str {
    path.trim_end_matches('/')
}

#[cfg(test)]
impl UrlMap {
    /// For `http://app:8080/`, published at `https://sso.test/wiki/` with `rewrite_links`.
    pub fn example() -> Self {
        Self {
            public_origin: "https://sso.test".to_owned(),
            prefixes: Some(("/wiki".to_owned(), String::new())),
            own_origins: spellings("http", "app", Some(8080)),
            awareness: Awareness::None,
        }
    }
}
