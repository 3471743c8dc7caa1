//! Keeps the gateway's cookies and the apps' cookies apart.

use bytes::Bytes;
use http::HeaderMap;
use http::HeaderValue;
use http::header::COOKIE;
use http::header::Entry;
use http::header::SET_COOKIE;

use crate::config::OWN_COOKIE_PREFIX;

/// The gateway's cookies in one request.
#[derive(Default)]
pub struct OwnCookies(Vec<u8>);

impl OwnCookies {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        pairs(&self.0).map(split_pair)
    }

    pub fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
        self.iter().filter(move |(found, _)| *found == name.as_bytes()).map(|(_, value)| value)
    }
}

pub fn take_own_cookies(headers: &mut HeaderMap) -> OwnCookies {
    let mut own = Vec::new();
    retain_cookies(headers, |name, value| {
        if is_own(name) {
            own.reserve(name.len() + value.len() + 2);
            for piece in [name, b"=", value, b";"] {
                own.extend_from_slice(piece);
            }
        }
        !is_own(name)
    });
    OwnCookies(own)
}

/// Drops the cookies that `keep` refuses, and joins the rest into the one header that HTTP/1.1
/// allows. A header that needs neither stays byte for byte.
pub fn retain_cookies(headers: &mut HeaderMap, mut keep: impl FnMut(&[u8], &[u8]) -> bool) {
    let Entry::Occupied(mut entry) = headers.entry(COOKIE) else { return };
    let mut kept = Vec::new();
    let mut changed = entry.iter().nth(1).is_some();
    for pair in entry.iter().flat_map(|header| pairs(header.as_bytes())) {
        let (name, value) = split_pair(pair);
        if !keep(name, value) {
            changed = true;
            continue;
        }
        if !kept.is_empty() {
            kept.extend_from_slice(b"; ");
        }
        kept.extend_from_slice(pair);
    }
    if changed {
        match HeaderValue::from_maybe_shared(Bytes::from(kept)) {
            Ok(joined) if !joined.is_empty() => drop(entry.insert(joined)),
            _ => drop(entry.remove()),
        }
    }
}

/// Where older parsers would see cookies begin, since they also start one after a comma or a space.
pub fn cookie_pieces<'a>(name: &'a [u8], value: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    [name, value].into_iter().flat_map(|half| half.split(|byte| b", \t".contains(byte)))
}

/// An app must not be able to put a browser into a session of its choosing.
pub fn drop_forged_set_cookies(headers: &mut HeaderMap) {
    // A cookie with no name is sent back as its value alone.
    let is_forged = |header: &HeaderValue| match split_pair(header.as_bytes()) {
        ([], value) => is_own(split_pair(value).0),
        (name, _) => is_own(name),
    };
    if headers.get_all(SET_COOKIE).iter().any(is_forged) {
        let honest: Vec<_> = headers
            .get_all(SET_COOKIE)
            .iter()
            .filter(|header| !is_forged(header))
            .cloned()
            .collect();
        headers.remove(SET_COOKIE);
        headers.extend(honest.into_iter().map(|header| (SET_COOKIE, header)));
    }
}

fn is_own(name: &[u8]) -> bool {
    let bare = name.strip_prefix(b"__Host-").or(name.strip_prefix(b"__Secure-")).unwrap_or(name);
    matches!(bare.strip_prefix(OWN_COOKIE_PREFIX.as_bytes()), Some([] | [b'-' | b'.', ..]))
}

fn pairs(header: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    let ends = memchr::memchr_iter(b';', header).chain([header.len()]);
    ends.filter_map(move |end| header.get(std::mem::replace(&mut start, end + 1)..end))
        .map(<[u8]>::trim_ascii)
        .filter(|pair| !pair.is_empty())
}

pub fn split_pair(pair: &[u8]) -> (&[u8], &[u8]) {
    let mut halves = pair.splitn(2, |&byte| byte == b'=').map(<[u8]>::trim_ascii);
    (halves.next().unwrap_or_default(), halves.next().unwrap_or_default())
}

/// PHP drops the spaces before a name, and ends it at NUL.
pub fn bare_name(name: &[u8]) -> &[u8] {
    let mut words = name.split(|byte| matches!(byte, b'\0' | b'+' | b' '));
    words.find(|word| !word.is_empty()).unwrap_or_default()
}
