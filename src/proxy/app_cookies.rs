//! Binds an app's own session cookies to the gateway session under which they were set.
//!
//! Beside each goes a MAC cookie: a keyed hash of its value and the session family. A cookie
//! without the right MAC never reaches the app. Values stay as they are, for scripts to read.

use std::borrow::Cow;
use std::collections::HashSet;

use http::HeaderMap;
use http::HeaderValue;
use http::Uri;
use http::header::SET_COOKIE;
use percent_encoding::percent_decode_str;

use crate::config::App;
use crate::config::Host;
use crate::crypto::base64;
use crate::crypto::seal::Sealer;
use crate::store::SessionFamily;
use crate::web::cookies::OwnCookies;
use crate::web::cookies::bare_name;
use crate::web::cookies::cookie_pieces;
use crate::web::cookies::retain_cookies;
use crate::web::cookies::split_pair;

/// In a query, any other name is more likely the app's own parameter than its session ID.
const SESSION_IDS_IN_QUERIES: [&str; 4] = ["PHPSESSID", "JSESSIONID", "CFID", "CFTOKEN"];
const MAC_CHARACTERS: usize = 20;
/// Each costs a keyed hash. No browser keeps this many cookies for a host.
const MAX_CHECKS: usize = 200;

pub struct CookieBinding<'a> {
    pub app: &'a App,
    pub host: &'a Host,
    pub seal: &'a Sealer,
    /// The default stands for "nobody".
    pub family: SessionFamily,
}

/// The MAC cookies that one request shows.
struct MacCookies<'a> {
    shown: HashSet<&'a [u8]>,
    checks_left: usize,
}

impl<'a> MacCookies<'a> {
    fn new(own: &'a OwnCookies) -> Self {
        let shown =
            own.iter().map(|(_, value)| value).filter(|value| value.len() == MAC_CHARACTERS);
        Self { shown: shown.collect(), checks_left: MAX_CHECKS }
    }

    fn cover(&mut self, binding: &CookieBinding, name: &[u8], value: &[u8]) -> bool {
        if self.checks_left == 0 {
            return false;
        }
        self.checks_left -= 1;
        self.shown.contains(binding.mac(name, value).as_bytes())
    }
}

impl CookieBinding<'_> {
    pub fn strip_unbound(&self, headers: &mut HeaderMap, own: &OwnCookies) {
        let mut macs = MacCookies::new(own);
        retain_cookies(headers, |name, value| {
            if self.binds_all() {
                return macs.cover(self, name, value);
            }
            let mut hidden = cookie_pieces(name, value).skip(1);
            !hidden.any(|piece| self.is_bound(split_pair(piece).0))
                && (!self.is_bound(name) || macs.cover(self, name, value))
        });
    }

    /// `uri` without others' session IDs, which servlet containers, PHP and ColdFusion take from a
    /// URL as they would from the cookie. `None` if it has none.
    pub fn strip_from_uri(&self, uri: &Uri, own: &OwnCookies) -> Option<String> {
        let binds_one_in_query = uri.query().is_some()
            && SESSION_IDS_IN_QUERIES.iter().any(|name| self.is_bound(name.as_bytes()));
        if !binds_one_in_query && !uri.path().contains([';', '%']) {
            return None;
        }
        let mut macs = MacCookies::new(own);
        let mut is_kept = |parameter: &str| {
            let decoded = Cow::from(percent_decode_str(parameter));
            let (name, value) = split_pair(&decoded);
            let name = bare_name(name);
            // The parameter is `jsessionid`, where the cookie is `JSESSIONID`.
            let listed = self
                .app
                .cookies
                .iter()
                .map(String::as_bytes)
                .filter(|listed| listed.eq_ignore_ascii_case(name));
            let is_session_id = if self.binds_all() {
                SESSION_IDS_IN_QUERIES
                    .iter()
                    .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
            } else {
                self.is_bound(name)
            };
            !is_session_id
                || [name, &name.to_ascii_uppercase()]
                    .into_iter()
                    .chain(listed)
                    .any(|name| macs.cover(self, name, value))
        };
        let path = retain_path_parameters(uri.path(), &mut is_kept);
        let pairs = || uri.query().into_iter().flat_map(|query| query.split('&'));
        let kept: Vec<_> =
            pairs().filter(|pair| !names_session_id(pair) || is_kept(pair)).collect();
        if path.len() == uri.path().len() && kept.len() == pairs().count() {
            return None;
        }
        Some(if kept.is_empty() { path } else { format!("{path}?{}", kept.join("&")) })
    }

    pub fn add_mac_cookies(&self, headers: &mut HeaderMap) {
        let macs: Vec<_> = headers
            .get_all(SET_COOKIE)
            .iter()
            .filter_map(|header| self.mac_cookie_for(header))
            .collect();
        headers.extend(macs.into_iter().map(|mac| (SET_COOKIE, mac)));
    }

    fn mac_cookie_for(&self, header: &HeaderValue) -> Option<HeaderValue> {
        let mut parts = header.as_bytes().split(|&byte| byte == b';');
        let (name, value) =
            Some(split_pair(parts.next()?)).filter(|(name, _)| self.is_bound(name))?;
        // One name can hold a different cookie at each path.
        let path = parts
            .clone()
            .map(split_pair)
            .rfind(|(key, _)| key.eq_ignore_ascii_case(b"path"))
            .unwrap_or_default()
            .1;
        let mut mac = format!(
            "{}={}; Path=/; HttpOnly",
            self.mac_cookie_name(name, path),
            self.mac(name, value)
        )
        .into_bytes();
        // It must come and go when the cookie does.
        for part in parts.filter(|part| {
            ["expires", "max-age", "samesite"]
                .iter()
                .any(|kept| split_pair(part).0.eq_ignore_ascii_case(kept.as_bytes()))
        }) {
            mac.extend([b";", part].concat());
        }
        mac.extend(if self.host.is_https { b"; Secure".as_slice() } else { b"" });
        HeaderValue::try_from(mac).ok()
    }

    fn binds_all(&self) -> bool {
        self.app.cookies.iter().any(|name| name == "*")
    }

    /// Loosely, since apps fold case, decode names, and turn `.` into `_`.
    fn is_bound(&self, name: &[u8]) -> bool {
        let fold =
            |byte: u8| if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'_' };
        let seen = || percent_encoding::percent_decode(name).map(fold);
        self.app.cookies.iter().any(|bound| match bound.strip_suffix('*') {
            Some(prefix) => seen().take(prefix.len()).eq(prefix.bytes().map(fold)),
            None => seen().eq(bound.bytes().map(fold)),
        })
    }

    fn mac_cookie_name(&self, name: &[u8], path: &[u8]) -> String {
        let hash = self.seal.mac(&[b"receipt name", self.app.name.as_bytes(), name, path]);
        format!("{}.app.{}", self.host.cookie_name, base64::encode_url(hash.split_at(6).0))
    }

    fn mac(&self, name: &[u8], value: &[u8]) -> String {
        base64::encode_url(
            self.seal
                .mac(&[b"receipt", self.app.name.as_bytes(), &self.family.0, name, value])
                .split_at(15)
                .0,
        )
    }
}

fn names_session_id(pair: &str) -> bool {
    if pair.len() <= "CFID".len() {
        return false;
    }
    let name = Cow::from(percent_decode_str(pair.split('=').next().unwrap_or_default()));
    SESSION_IDS_IN_QUERIES
        .iter()
        .any(|known| bare_name(&name).eq_ignore_ascii_case(known.as_bytes()))
}

/// Drops the `;name=value` parameters that `keep` refuses. A proxy behind us may decode a `%3B`.
fn retain_path_parameters(path: &str, mut keep: impl FnMut(&str) -> bool) -> String {
    let separator_at = |at: usize| match path.as_bytes().get(at..) {
        Some([b';' | b'/', ..]) => Some((at, 1)),
        Some([b'%', b'3', b'B' | b'b', ..]) => Some((at, 3)),
        _ => None,
    };
    let mut separators = (0..path.len()).filter_map(separator_at).peekable();
    let mut kept = String::with_capacity(path.len());
    while let Some((start, length)) = separators.next() {
        let end = separators.peek().map_or(path.len(), |(next, _)| *next);
        let piece = path.get(start..end).unwrap_or_default();
        if piece.starts_with('/') || keep(piece.get(length..).unwrap_or_default()) {
            kept.push_str(piece);
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_refused_parameters_leave_a_path() {
        for (path, kept) in [
            ("/", "/"),
            ("/id=1//a;v=2;", "/id=1//a;v=2;"),
            ("/a;id=1", "/a"),
            ("/a;v=2;id=1;w/b;id=2/c", "/a;v=2;w/b/c"),
            ("/é%3Bid=1%3bv=2", "/é%3bv=2"),
        ] {
            assert_eq!(
                retain_path_parameters(path, |parameter| !parameter.starts_with("id=")),
                kept
            );
        }
    }
}
