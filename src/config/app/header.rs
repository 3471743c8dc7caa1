//! An app's identity headers, and the names that clients may therefore not send.

use std::collections::BTreeMap;

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};
use regex::Regex;
use serde::Deserialize;
use toml::Spanned;

use crate::config::load::file::{File, Result};
use crate::config::load::values::{Parsed, Short, Shorthand};
use crate::identity::Template;

/// Headers that frame or route a message, or that the gateway sets itself.
const NOT_FOR_IDENTITY: [&str; 17] = [
    "x-forwarded-prefix",
    "connection",
    "content-length",
    "cookie",
    "expect",
    "forwarded",
    "host",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-real-ip",
];

/// Headers by which a client could pose as a proxy, or make an app serve another path than the
/// one that was judged. Everything that begins with `x-forwarded-` goes too.
const ALWAYS_RESERVED: [&str; 6] =
    ["forwarded", "proxy", "x-original-uri", "x-original-url", "x-real-ip", "x-rewrite-url"];

pub struct Header {
    pub name: HeaderName,
    /// The name in its configured letter case.
    pub spelling: String,
    pub template: Template,
    pub encoding: Encoding,
    pub separator: String,
    pub filter: Option<Regex>,
}

impl Header {
    pub fn is_seen_as(&self, other: &HeaderName) -> bool {
        as_apps_see(self.name.as_str()).eq(as_apps_see(other.as_str()))
    }
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Encoding {
    #[default]
    Safe,
    #[serde(rename = "utf-8")]
    Utf8,
    #[serde(rename = "latin-1")]
    Latin1,
    Percent,
    Base64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    value: Parsed<Template>,
    #[serde(default)]
    encoding: Encoding,
    separator: Option<String>,
    filter: Option<Parsed<Regex>>,
}

impl Shorthand for Raw {
    fn from_template(template: Template) -> Self {
        Self { value: Parsed(template), encoding: Encoding::Safe, separator: None, filter: None }
    }
}

pub fn check(raws: BTreeMap<Spanned<String>, Short<Raw>>, file: &File) -> Result<Vec<Header>> {
    let mut headers: Vec<Header> = Vec::new();
    for (at, Short(raw)) in raws {
        let spelling = at.get_ref().clone();
        let name = HeaderName::try_from(&spelling).map_err(|_| {
            file.error(
                &at,
                format!("{spelling:?} is not a header name; use letters, digits, `-` and `_`"),
            )
        })?;
        if NOT_FOR_IDENTITY.contains(&name.as_str())
            || headers.iter().any(|other| other.name == name)
        {
            return Err(file.error(
                &at,
                format!("the header {spelling} is already taken; choose another name"),
            ));
        }
        let separator = raw.separator.unwrap_or_else(|| ";".to_owned());
        let plain =
            |byte: u8| (byte == b' ' || byte.is_ascii_punctuation()) && !b"%\\".contains(&byte);
        if separator.is_empty() || !separator.bytes().all(plain) {
            return Err(file.error(
                &at,
                "a separator is made of spaces and punctuation other than `%` and `\\`",
            ));
        }
        let filter = raw.filter.map(|filter| filter.0);
        headers.push(Header {
            name,
            spelling,
            template: raw.value.0,
            encoding: raw.encoding,
            separator,
            filter,
        });
    }
    Ok(headers)
}

/// An empty value means that the header is removed.
pub fn check_response_headers(
    raws: BTreeMap<Spanned<String>, String>,
    file: &File,
) -> Result<Vec<(HeaderName, HeaderValue)>> {
    const FRAMING: [&str; 7] = [
        "connection",
        "content-encoding",
        "content-length",
        "keep-alive",
        "trailer",
        "transfer-encoding",
        "upgrade",
    ];
    let check = |(at, value): (Spanned<String>, String)| {
        let name = HeaderName::try_from(at.get_ref())
            .ok()
            .filter(|name| !FRAMING.contains(&name.as_str()));
        name.zip(HeaderValue::try_from(value).ok()).ok_or_else(|| {
            file.error(
                &at,
                "this must be a header that does not frame the answer, with a value of one line",
            )
        })
    };
    raws.into_iter().map(check).collect()
}

/// The headers that are removed from every request, whichever app it is for.
pub struct Reserved {
    /// In order.
    names: Vec<Vec<u8>>,
    /// Bit `n` is set if a name has `n` bytes, modulo 64. It spares most headers the look-up.
    lengths: u64,
}

impl Reserved {
    pub fn new<'a>(headers: impl Iterator<Item = &'a Header>) -> Self {
        // Other apps' own use of Authorization must go on working, so that is removed app by app.
        let configured = headers
            .filter(|header| header.name != AUTHORIZATION)
            .map(|header| header.name.as_str());
        let mut names: Vec<_> = configured
            .chain(ALWAYS_RESERVED)
            .map(|name| as_apps_see(name).collect::<Vec<_>>())
            .collect();
        names.sort_unstable();
        names.dedup();
        Self { lengths: names.iter().fold(0, |bits, name| bits | 1 << (name.len() % 64)), names }
    }

    pub fn contains(&self, name: &HeaderName) -> bool {
        let name = name.as_str();
        (name.starts_with('x') && as_apps_see(name).take(12).eq(*b"x-forwarded-"))
            || (self.lengths & 1 << (name.len() % 64) != 0
                && self
                    .names
                    .binary_search_by(|known| known.iter().copied().cmp(as_apps_see(name)))
                    .is_ok())
    }
}

/// CGI and its heirs turn every other character into `_`, so those all spell the same name.
pub fn as_apps_see(name: &str) -> impl Iterator<Item = u8> {
    name.bytes().map(|byte| if byte.is_ascii_alphanumeric() { byte } else { b'-' })
}
