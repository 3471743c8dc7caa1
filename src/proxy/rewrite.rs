//! For an app that thinks it lives at another host or path than the public one.

use http::header::{CONTENT_LOCATION, Entry, LOCATION, REFRESH, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use url::Url;

use crate::config::{App, domain_covers};
use crate::identity::NormalizedPath;
use crate::web::access::{DESTINATION, DavDestination};

pub static REWRITTEN: [HeaderName; 4] = [LOCATION, CONTENT_LOCATION, REFRESH, SET_COOKIE];

/// Swaps the public prefix for `upstream_path`. The caller has checked that the path is within it.
pub fn request_path(uri: &Uri, app: &App, upstream_path: &str) -> Option<Uri> {
    let path = inner_path(uri.path(), app, upstream_path);
    Uri::try_from(uri.query().map_or(path.clone(), |query| format!("{path}?{query}"))).ok()
}

/// The same for a WebDAV `Destination`, so that the app writes where the rules were asked about.
pub fn destination_header(headers: &mut HeaderMap, app: &App, upstream_path: &str) {
    let Ok(Some(DavDestination { origin, path: Some(path), .. })) = DavDestination::find(headers)
    else {
        return;
    };
    if NormalizedPath::literal(path).is_within(&NormalizedPath::literal(app.url.path()))
        && let Ok(mapped) = format!("{origin}{}", inner_path(path, app, upstream_path)).try_into()
    {
        headers.insert(DESTINATION, mapped);
    }
}

fn inner_path(path: &str, app: &App, upstream_path: &str) -> String {
    match app.path_below(path) {
        "" => upstream_path.to_owned(),
        rest => format!("{}{rest}", stem(upstream_path)),
    }
}

pub fn response_headers(headers: &mut HeaderMap, app: &App) {
    for name in &REWRITTEN {
        let Entry::Occupied(mut entry) = headers.entry(name) else { continue };
        for value in entry.iter_mut() {
            // One character for each byte, so that text in any encoding survives.
            let text: String = value.as_bytes().iter().copied().map(char::from).collect();
            let changed = match *name {
                SET_COOKIE => Some(cookie(&text, app)),
                REFRESH => text.split_once('=').and_then(|(delay, url)| {
                    Some(format!("{delay}={}", location(url.trim_matches(['\'', '"']), app)?))
                }),
                _ => location(&text, app),
            };
            let bytes = changed.map(|text| {
                text.chars()
                    .filter_map(|character| u8::try_from(character).ok())
                    .collect::<Vec<_>>()
            });
            if let Some(Ok(changed)) = bytes.map(HeaderValue::try_from) {
                *value = changed;
            }
        }
    }
}

fn location(text: &str, app: &App) -> Option<String> {
    if text.starts_with('/') && !text.starts_with("//") {
        let path = public_path(text, app)?;
        // A browser skips tabs, and takes what follows `//` or `/\` for a host.
        let may_name_host = path.get(1..).is_some_and(|rest| rest.starts_with(['/', '\\', '\t']));
        let origin = if may_name_host { &app.url[..url::Position::BeforePath] } else { "" };
        return Some(format!("{origin}{path}"));
    }
    let (_, after_scheme) = text.split_once("//")?;
    let rest =
        after_scheme.find(['/', '?', '#']).and_then(|at| after_scheme.get(at..)).unwrap_or("/");
    let url =
        Url::options().base_url(Some(&app.url)).parse(text).ok().filter(|url| url.has_host())?;
    let is_upstream = |upstream: &Url| {
        // An app that is sent the public Host may add its own scheme or port to it.
        url.origin() == upstream.origin()
            || (url.host() == app.url.host()
                && url.scheme() == upstream.scheme()
                && [app.url.port(), upstream.port()].contains(&url.port()))
    };
    let is_absolute = text.starts_with("//")
        || text.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case("http"));
    (is_absolute
        && (url.origin() == app.url.origin()
            || app.upstreams.iter().any(|upstream| is_upstream(&upstream.url))))
    .then(|| {
        format!(
            "{}{}",
            &app.url[..url::Position::BeforePath],
            public_path(rest, app).as_deref().unwrap_or(rest)
        )
    })
}

fn public_path(path: &str, app: &App) -> Option<String> {
    let inner = stem(app.upstream_path.as_deref()?);
    let outer = stem(app.url.path());
    // An app that heeds X-Forwarded-Prefix has done this already.
    let is_public = outer.len() > inner.len() && below(path, outer).is_some();
    if is_public || path.starts_with("/_sso/") {
        return None;
    }
    let rest = below(path, inner)?;
    Some(if outer.is_empty() && !rest.starts_with('/') {
        format!("/{rest}")
    } else {
        format!("{outer}{rest}")
    })
}

fn cookie(header: &str, app: &App) -> String {
    let mut parts = header.split(';');
    let pair = parts.next().unwrap_or_default();
    let attributes = parts.filter_map(|attribute| {
        let (name, value) = attribute.split_once('=').unwrap_or((attribute, ""));
        match name.trim().to_ascii_lowercase().as_str() {
            // Without it, the cookie belongs to the public host.
            "domain" if !domain_covers(&value.trim().to_ascii_lowercase(), &app.url) => None,
            // A browser drops such a cookie unless its path is `/`.
            "path" if !pair.trim_start().starts_with("__Host-") => Some(
                public_path(value.trim(), app)
                    .map_or(attribute.to_owned(), |path| format!("{name}={path}")),
            ),
            _ => Some(attribute.to_owned()),
        }
    });
    let mut parts: Vec<_> = std::iter::once(pair.to_owned()).chain(attributes).collect();
    let is_secure = parts.iter().skip(1).any(|part| part.trim().eq_ignore_ascii_case("secure"));
    if app.url.scheme() == "https" && !is_secure {
        parts.push(" Secure".to_owned());
    }
    parts.join(";")
}

fn below<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    path.strip_prefix(prefix)
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#', ';']))
}

fn stem(path: &str) -> &str {
    path.trim_end_matches('/')
}
