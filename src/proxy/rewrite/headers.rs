//! The addresses in the path and headers of a request, and in the headers of its answer.

use http::header::{CONTENT_LOCATION, Entry, LOCATION, REFRESH, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, Uri};

use super::url_map::{UrlMap, stem};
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

pub fn response_headers(headers: &mut HeaderMap, app: &App, map: &UrlMap) {
    for name in &REWRITTEN {
        let Entry::Occupied(mut entry) = headers.entry(name) else { continue };
        for value in entry.iter_mut() {
            // One character for each byte, so that text in any encoding survives.
            let text: String = value.as_bytes().iter().copied().map(char::from).collect();
            let changed = match *name {
                SET_COOKIE => Some(cookie(&text, app, map)),
                REFRESH => refresh(&text, map),
                _ => location(&text, map),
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

/// The value of a Refresh header, or of the `<meta>` that stands for one.
pub fn refresh(text: &str, map: &UrlMap) -> Option<String> {
    let (_, rest) = text.split_once([';', ','])?;
    let labelled =
        rest.split_once('=').filter(|(label, _)| label.trim().eq_ignore_ascii_case("url"));
    let url = labelled.map_or(rest, |(_, url)| url);
    Some(format!(
        "{}{}",
        text.strip_suffix(url)?,
        location(url.trim_matches(['\'', '"', ' ']), map)?
    ))
}

fn location(text: &str, map: &UrlMap) -> Option<String> {
    let is_origin_alone =
        text.split_once("//").is_some_and(|(_, rest)| !rest.contains(['/', '?', '#']));
    if is_origin_alone && !text.starts_with('/') {
        map.public_url(&format!("{text}/"))
    } else {
        map.public_url(text)
    }
}

fn cookie(header: &str, app: &App, map: &UrlMap) -> String {
    let mut parts = header.split(';');
    let pair = parts.next().unwrap_or_default();
    let attributes = parts.filter_map(|attribute| {
        let (name, value) = attribute.split_once('=').unwrap_or((attribute, ""));
        match name.trim().to_ascii_lowercase().as_str() {
            // Without it, the cookie belongs to the public host.
            "domain" if !domain_covers(&value.trim().to_ascii_lowercase(), &app.url) => None,
            // A browser drops such a cookie unless its path is `/`.
            "path" if !pair.trim_start().starts_with("__Host-") => Some(
                map.cookie_path(value.trim())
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
