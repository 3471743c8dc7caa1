//! What is known about one request before anything is decided.

use std::cell::Cell;
use std::fmt;
use std::sync::{Arc, OnceLock};

use http::HeaderMap;
use http::header::ORIGIN;
use jiff::Timestamp;

use crate::config::Host;
use crate::net::Pin;
use crate::proxy::{Client, OwnCookies};
use crate::refusal::Refusal;
use crate::store::{Session, SessionData};

const MAX_CAUSE_CHARACTERS: usize = 2000;

pub struct Visit<'a> {
    pub id: RequestId,
    pub now: Timestamp,
    pub host: &'a Host,
    pub client: Client,
    pub certificate: Option<&'a Pin>,
    pub is_back_channel: bool,
    pub cookies: OwnCookies,
    pub session: Option<(Arc<Session>, Arc<SessionData>)>,
    /// The partner that this request turned out to concern, for the log.
    partner: OnceLock<String>,
}

impl<'a> Visit<'a> {
    pub fn new(host: &'a Host, client: Client, now: Timestamp) -> Self {
        Self {
            id: RequestId::next(),
            now,
            host,
            client,
            certificate: None,
            is_back_channel: false,
            cookies: OwnCookies::default(),
            session: None,
            partner: OnceLock::new(),
        }
    }

    pub fn person(&self) -> Option<&crate::identity::Identity> {
        self.session.as_ref().map(|(_, data)| &data.identity)
    }

    pub fn concerns(&self, partner: &str) {
        self.partner.get_or_init(|| partner.to_owned());
    }

    pub fn log_refusal(&self, refusal: &Refusal) {
        let cause: String = refusal.cause.chars().take(MAX_CAUSE_CHARACTERS).collect();
        tracing::warn!(
            request = %self.id,
            client = %self.client.address,
            code = refusal.code.name(),
            partner = self.partner.get(),
            account = self.person().map(|person| person.account()),
            cause,
            "refused"
        );
    }

    /// Whether a browser says that a page of another origin made this request.
    pub fn is_cross_origin(&self, headers: &HeaderMap) -> bool {
        match headers.get("sec-fetch-site") {
            Some(site) => site != "same-origin" && site != "none",
            None => headers.get(ORIGIN).is_some_and(|origin| *origin != self.host.origin),
        }
    }
}

/// Shown on a page and repeated in the log. Unique, but no secret.
#[derive(Clone, Copy)]
pub struct RequestId(u64);

impl RequestId {
    fn next() -> Self {
        thread_local! {
            static LAST: Cell<u64> = Cell::new(u64::from_ne_bytes(crate::random::bytes()));
        }
        // An odd stride visits every value once, and keeps neighbours from looking alike.
        LAST.set(LAST.get().wrapping_add(0x9E37_79B9_7F4A_7C15));
        Self(LAST.get())
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}
