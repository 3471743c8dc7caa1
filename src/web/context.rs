//! What is known about one request, and what the gateway has to add to its answer.

use std::cell::Cell;
use std::fmt;
use std::sync::{Arc, Mutex, OnceLock};

use cookie::{Cookie, SameSite};
use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::{SignedDuration, Timestamp};

use super::client_ip::Client;
use super::cookies::OwnCookies;
use crate::config::Host;
use crate::crypto::random;
use crate::identity::Identity;
use crate::net::Connection;
use crate::refusal::Refusal;
use crate::store::{Session, SessionData, Token};
use crate::telemetry::metrics::METRICS;

const MAX_CAUSE_CHARACTERS: usize = 2000;

pub struct RequestContext<'a> {
    pub id: RequestId,
    pub now: Timestamp,
    pub host: &'a Host,
    pub connection: &'a Connection,
    pub client: Client,
    pub cookies: OwnCookies,
    pub user: Option<UserSession>,
    /// The index of the app that it was routed to.
    pub app: Option<usize>,
    /// An origin that may read the answer, for as long as that will be the gateway's own.
    pub cors_origin: Option<HeaderValue>,
    /// The partner that this request turned out to concern, for the log.
    partner: OnceLock<String>,
    /// Where a refusal's page may invite the person to go on to.
    retry_url: OnceLock<String>,
    /// The ID of a login whose answer this request brings, although its browser did not begin it.
    pub foreign_flow: OnceLock<String>,
    added_headers: Mutex<Vec<(HeaderName, HeaderValue)>>,
}

#[derive(Clone)]
pub struct UserSession {
    pub token: Token,
    pub session: Arc<Session>,
    pub data: Arc<SessionData>,
    /// Whether it stands for a token, and not for a cookie.
    pub is_by_token: bool,
}

impl UserSession {
    pub fn identity(&self) -> &Identity {
        &self.data.identity
    }
}

impl AsRef<Identity> for UserSession {
    fn as_ref(&self) -> &Identity {
        self.identity()
    }
}

impl<'a> RequestContext<'a> {
    pub fn new(host: &'a Host, connection: &'a Connection, client: Client, now: Timestamp) -> Self {
        Self {
            id: RequestId::next(),
            now,
            host,
            connection,
            client,
            cookies: OwnCookies::default(),
            user: None,
            app: None,
            cors_origin: None,
            partner: OnceLock::new(),
            retry_url: OnceLock::new(),
            foreign_flow: OnceLock::new(),
            added_headers: Mutex::default(),
        }
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.user.as_ref().map(UserSession::identity)
    }

    pub fn is_by_token(&self) -> bool {
        self.user.as_ref().is_some_and(|user| user.is_by_token)
    }

    pub fn set_partner(&self, partner: &str) {
        self.partner.get_or_init(|| partner.to_owned());
    }

    pub fn set_retry_url(&self, url: &str) {
        self.retry_url.get_or_init(|| url.to_owned());
    }

    pub fn retry_url(&self) -> Option<&str> {
        self.retry_url.get().map(String::as_str)
    }

    pub fn log_refusal(&self, refusal: &Refusal) {
        let cause: String = refusal.cause.chars().take(MAX_CAUSE_CHARACTERS).collect();
        METRICS
            .refusals
            .with_label_values(&[
                self.partner.get().map_or("", String::as_str),
                refusal.code.name(),
            ])
            .inc();
        tracing::warn!(
            request = %self.id,
            client = %self.client.address,
            code = refusal.code.name(),
            partner = self.partner.get(),
            account = self.identity().map(Identity::account),
            cause,
            "refused"
        );
    }

    /// Our cookies whose names are the session cookie's and then `suffix` and perhaps more, by that
    /// rest.
    pub fn cookies_under<'s>(
        &'s self,
        suffix: &'s str,
    ) -> impl Iterator<Item = (&'s str, &'s str)> {
        self.cookies.iter().filter_map(move |(name, value)| {
            let rest = str::from_utf8(name)
                .ok()?
                .strip_prefix(&self.host.cookie_name)?
                .strip_prefix(suffix)?;
            Some((rest, str::from_utf8(value).ok()?))
        })
    }

    pub fn cookie<'s>(&'s self, suffix: &'s str) -> Option<&'s str> {
        self.cookies_under(suffix).find(|(rest, _)| rest.is_empty()).map(|(_, value)| value)
    }

    /// With no `lifetime`, it lasts until the browser closes.
    pub fn set_cookie(&self, suffix: &str, value: &str, lifetime: Option<SignedDuration>) {
        let mut cookie = Cookie::build((format!("{}{suffix}", self.host.cookie_name), value))
            .path("/")
            .http_only(true)
            .secure(self.host.is_https)
            // Strict would withhold it from the redirect that ends a login.
            .same_site(SameSite::Lax)
            .build();
        cookie.set_max_age(
            lifetime.map(|lifetime| cookie::time::Duration::seconds(lifetime.as_secs())),
        );
        if let Some(domain) = &self.host.cookie_domain {
            cookie.set_domain(domain);
        }
        if let Ok(header) = HeaderValue::try_from(cookie.to_string()) {
            self.add_header(SET_COOKIE, header);
        }
    }

    /// To whatever answer the request gets.
    pub fn add_header(&self, name: HeaderName, value: HeaderValue) {
        if let Ok(mut all) = self.added_headers.lock() {
            all.push((name, value));
        }
    }

    pub fn remove_cookie(&self, suffix: &str) {
        self.set_cookie(suffix, "", Some(SignedDuration::ZERO));
    }

    pub fn add_headers_to(&mut self, headers: &mut HeaderMap) {
        for (name, value) in self.added_headers.get_mut().map(std::mem::take).unwrap_or_default() {
            headers.append(name, value);
        }
    }
}

/// Shown on a page and repeated in the log. Unique, but no secret.
#[derive(Clone, Copy)]
pub struct RequestId(u64);

impl RequestId {
    pub fn hex(self) -> [u8; 16] {
        std::array::from_fn(|place| match (self.0 >> (60 - 4 * place)) as u8 & 15 {
            digit @ ..10 => b'0' + digit,
            digit => b'a' + digit - 10,
        })
    }

    fn next() -> Self {
        thread_local! {
            static LAST: Cell<u64> = Cell::new(u64::from_ne_bytes(random::bytes()));
        }
        // An odd stride visits every value once, and keeps neighbours from looking alike.
        LAST.set(LAST.get().wrapping_add(0x9E37_79B9_7F4A_7C15));
        Self(LAST.get())
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(str::from_utf8(&self.hex()).unwrap_or_default())
    }
}
