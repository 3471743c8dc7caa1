//! What a request asks to have done: its method, any override of it, and a WebDAV destination.

use http::header::HeaderMap;
use http::{HeaderName, Method};

use super::Route;
use crate::config::as_apps_see;
use crate::identity::may_traverse;
use crate::refusal::{Code, Refusal};
use crate::web::cookies::bare_name;

pub const DESTINATION: HeaderName = HeaderName::from_static("destination");
const OVERRIDE_HEADERS: [&str; 3] =
    ["x-http-method-override", "x-http-method", "x-method-override"];
const OVERRIDE_PARAMETERS: [&str; 2] = ["-method", "-httpmethod"];
/// No rule can name this, so it stands for all the methods that none names.
const UNLISTED: &str = "";

pub struct Action<'r> {
    method: &'r str,
    /// What else the app may take the method for.
    overrides: Vec<String>,
    pub(super) destination: Option<DavDestination<'r>>,
}

/// Where a COPY or MOVE writes (RFC 4918, section 10.3).
pub struct DavDestination<'r> {
    /// Empty if the header is a path alone.
    pub origin: &'r str,
    /// `None` for a relative one, as CouchDB takes. Apps resolve those in their own ways.
    pub path: Option<&'r str>,
    pub overwrites: bool,
}

impl<'r> Action<'r> {
    pub fn plain(method: &'r str) -> Self {
        Self { method, overrides: Vec::new(), destination: None }
    }

    pub fn of_request(
        route: &Route,
        method: &'r str,
        query: Option<&str>,
        headers: &'r HeaderMap,
    ) -> Result<Self, Refusal> {
        let mut action = Self::plain(method);
        let listed = || route.reachable_apps().flat_map(|app| app.rules.listed_methods());
        let has_destination = headers.contains_key(DESTINATION);
        if method == "GET" && !has_destination && listed().next().is_none() {
            return Ok(action);
        }
        action.overrides = match MethodOverride::find(query.unwrap_or_default(), headers) {
            MethodOverride::None => Vec::new(),
            MethodOverride::One(method) => vec![method],
            MethodOverride::Unreadable => {
                listed().chain([UNLISTED, "MOVE"]).map(str::to_owned).collect()
            }
        };
        action.overrides.sort_unstable();
        action.overrides.dedup();
        // Its answer is the request as the app got it, with any password or token that we added.
        if action.may_be("TRACE") || action.may_be("TRACK") {
            return Err(Code::WrongMethod.because("TRACE and TRACK are never passed to an app"));
        }
        if action.may_be("COPY") || action.may_be("MOVE") {
            action.destination = DavDestination::find(headers)?;
        }
        Ok(action)
    }

    /// Every method that the app may take this for.
    pub(super) fn methods(&self) -> impl Iterator<Item = &str> + Clone {
        std::iter::once(self.method).chain(self.overrides.iter().map(String::as_str))
    }

    pub(super) fn may_be(&self, wanted: &str) -> bool {
        self.methods().any(|method| method.eq_ignore_ascii_case(wanted))
    }
}

impl<'r> DavDestination<'r> {
    pub fn find(headers: &'r HeaderMap) -> Result<Option<Self>, Refusal> {
        let mut values = headers.get_all(DESTINATION).iter();
        let Some(value) = values.next() else { return Ok(None) };
        let (origin, path) = match (str::from_utf8(value.as_bytes()), values.next()) {
            (Ok(text), None) => split_origin(text),
            _ => None,
        }
        .ok_or_else(|| Code::BadRequest.because("Destination must be one http(s) URL or path"))?;
        let overwrites = !headers.get_all("overwrite").iter().eq(["F"]);
        Ok(Some(Self { origin, path, overwrites }))
    }
}

fn split_origin(text: &str) -> Option<(&str, Option<&str>)> {
    if text.starts_with('/') {
        return Some(("", Some(text)));
    }
    if !text.contains(':') && !text.is_empty() && !may_traverse(&format!("/{text}")) {
        return Some(("", None));
    }
    let (scheme, rest) = text.split_once("://")?;
    let (authority, _) = rest.split_once('/')?;
    let is_http = ["http", "https"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._:[]@%".contains(&byte);
    if !is_http || authority.is_empty() || !authority.bytes().all(is_plain) {
        return None;
    }
    let (origin, path) = text.split_at_checked(scheme.len() + "://".len() + authority.len())?;
    Some((origin, Some(path)))
}

/// What a header or query parameter asks the app to take the method for.
#[derive(Debug, PartialEq)]
pub enum MethodOverride {
    None,
    One(String),
    /// A list, several that differ, or something that is no method. Apps make anything of those.
    Unreadable,
}

impl MethodOverride {
    pub fn find(query: &str, headers: &HeaderMap) -> Self {
        let mut found = Self::None;
        for (name, value) in headers {
            if is_one_of(&OVERRIDE_HEADERS, name.as_str()) {
                found = found.and(value.as_bytes());
            }
        }
        let pairs = query.split(['&', ';']).filter(|pair| pair.len() > "_method".len());
        for (name, value) in pairs.flat_map(|pair| form_urlencoded::parse(pair.as_bytes())) {
            let name = name.to_ascii_lowercase();
            // PHP reads `_method[]` as `_method`, and ` _method` too.
            let bare = name.split('[').next().map(|name| bare_name(name.as_bytes()));
            let bare = bare.and_then(|bare| str::from_utf8(bare).ok()).unwrap_or_default();
            let is_override =
                |name| is_one_of(&OVERRIDE_PARAMETERS, name) || is_one_of(&OVERRIDE_HEADERS, name);
            if is_override(&name) || is_override(bare) {
                found = found.and(value.as_bytes());
            }
        }
        found
    }

    fn and(self, value: &[u8]) -> Self {
        if value.is_empty() {
            return self;
        }
        let Ok(method) = Method::from_bytes(&value.to_ascii_uppercase()) else {
            return Self::Unreadable;
        };
        match self {
            Self::None => Self::One(method.to_string()),
            Self::One(earlier) if earlier == method.as_str() => Self::One(earlier),
            Self::One(_) | Self::Unreadable => Self::Unreadable,
        }
    }
}

fn is_one_of(known: &[&str], name: &str) -> bool {
    known.iter().any(|known| known.len() == name.len() && as_apps_see(name).eq(known.bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_override_is_found_in_any_spelling() {
        let delete = || MethodOverride::One("DELETE".to_owned());
        type Headers = &'static [(&'static str, &'static [u8])];
        let cases: [(&str, Headers, MethodOverride); 14] = [
            ("+_method=DELETE", &[], delete()),
            ("_method%00x=DELETE", &[], delete()),
            ("method=DELETE&a_method=PUT", &[("x-method", b"PUT")], MethodOverride::None),
            ("_method=", &[("x-http-method", b"")], MethodOverride::None),
            ("", &[("x-http-method-override", b"delete")], delete()),
            ("", &[("x-http-method.override", b"DELETE")], delete()),
            ("", &[("x_http_method", b"DELETE"), ("x-method-override", b"DELETE")], delete()),
            ("a=1&_method=DELETE", &[], delete()),
            ("a=1;%2EMETHOD[]=%44ELETE", &[], delete()),
            ("X-HTTP-Method-Override=DELETE", &[], delete()),
            ("_method=PUT", &[("x-http-method", b"DELETE")], MethodOverride::Unreadable),
            ("", &[("x-http-method", b"GET, DELETE")], MethodOverride::Unreadable),
            ("", &[("x-http-method", b"DELETE,\xff")], MethodOverride::Unreadable),
            ("", &[("x-http-method", b"DELETE\xa0")], MethodOverride::Unreadable),
        ];
        for (query, lines, expected) in cases {
            let mut headers = HeaderMap::new();
            for (name, value) in lines {
                headers.append(*name, (*value).try_into().unwrap());
            }
            assert_eq!(MethodOverride::find(query, &headers), expected, "{query} {lines:?}");
        }
    }

    #[test]
    fn a_destination_is_an_http_url_or_a_path() {
        for (text, expected) in [
            ("/a", Some(("", Some("/a")))),
            ("HTTPS://[::1]:8443/a?b", Some(("HTTPS://[::1]:8443", Some("/a?b")))),
            ("../a", None),
            ("a/b", Some(("", None))),
            ("http:/a", None),
            ("http:///a/b", None),
            ("http://host\\admin/a", None),
            ("http://host?/a", None),
            ("file://host/a", None),
        ] {
            assert_eq!(split_origin(text), expected, "{text}");
        }
    }
}
