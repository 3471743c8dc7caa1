//! The cookies that an app set while the gateway was its client (RFC 6265, section 5).

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::web::cookies::retain_cookies;

const MAX_COOKIES: usize = 50;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct CookieJar(Vec<KeptCookie>);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct KeptCookie {
    name: String,
    value: String,
    path: String,
    /// The whole `Set-Cookie`, with its path stated.
    line: String,
}

impl CookieJar {
    /// `path` is that of the request that `headers` answer.
    pub fn take_from(&mut self, headers: &HeaderMap, path: &str, now: Timestamp) {
        for line in headers
            .get_all(SET_COOKIE)
            .iter()
            .filter_map(|line| str::from_utf8(line.as_bytes()).ok())
        {
            let Ok(cookie) = cookie::Cookie::parse(line) else { continue };
            let folder = path
                .rsplit_once('/')
                .map(|(folder, _)| folder)
                .filter(|folder| !folder.is_empty() && !folder.contains(';'));
            let stated = cookie.path().filter(|path| path.starts_with('/'));
            let path = stated.or(folder).unwrap_or("/").to_owned();
            self.0.retain(|kept| kept.name != cookie.name() || kept.path != path);
            let has_expired = match cookie.max_age() {
                Some(age) => !age.is_positive(),
                None => cookie
                    .expires_datetime()
                    .is_some_and(|end| end.unix_timestamp() <= now.as_second()),
            };
            if !has_expired && self.0.len() < MAX_COOKIES {
                let line =
                    if stated.is_some() { line.to_owned() } else { format!("{line}; Path={path}") };
                self.0.push(KeptCookie {
                    name: cookie.name().to_owned(),
                    value: cookie.value().to_owned(),
                    path,
                    line,
                });
            }
        }
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|kept| (kept.name.as_str(), kept.value.as_str()))
    }

    /// Puts those that apply at `path` in place of any of their names.
    pub fn add_to_request(&self, headers: &mut HeaderMap, path: &str) {
        let applies = |kept: &&KeptCookie| {
            path.strip_prefix(&kept.path).is_some_and(|rest| {
                rest.is_empty() || rest.starts_with(['/', ';']) || kept.path.ends_with('/')
            })
        };
        retain_cookies(headers, |name, _| self.pairs().all(|(own, _)| own.as_bytes() != name));
        for kept in self.0.iter().filter(applies) {
            headers.extend(
                HeaderValue::try_from(format!("{}={}", kept.name, kept.value))
                    .map(|pair| (COOKIE, pair)),
            );
        }
        retain_cookies(headers, |_, _| true);
    }

    /// Ahead of the answer's own cookies, which are newer.
    pub(super) fn add_to_response(&self, headers: &mut HeaderMap) {
        let newer: Vec<_> = headers.get_all(SET_COOKIE).iter().cloned().collect();
        headers.remove(SET_COOKIE);
        let own = self.0.iter().filter_map(|kept| HeaderValue::try_from(&kept.line).ok());
        headers.extend(own.chain(newer).map(|line| (SET_COOKIE, line)));
    }
}
