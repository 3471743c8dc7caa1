//! The session cookie, and the short-lived ones that tie a flow to the browser that began it.

use std::sync::atomic::Ordering;

use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Sso;
use crate::crypto::random;
use crate::identity::LOCAL;
use crate::refusal::Refusal;
use crate::store::Token;
use crate::web::context::{LoggedIn, Visit};
use crate::web::paths::{FLOW_ID_CHARACTERS, is_flow_id};

/// Bounds the look-ups that one request can cause.
const MAX_SESSION_COOKIES: usize = 4;
const FLOW: &str = ".flow.";
/// Each tab has a cookie of its own, and abandoned ones must not swell the request without end.
const MAX_BYTES_OF_FLOWS: usize = 4000;
/// Tabs that open at once cannot see each other's cookies, so 16 of this size must fit.
const USUAL_FLOW_BYTES: usize = MAX_BYTES_OF_FLOWS / 16;
pub const FLOW_LIFETIME: SignedDuration = SignedDuration::from_mins(30);

/// A session cookie's value.
#[derive(Clone, Copy)]
enum SessionCookie {
    ForThisHost(Token),
    /// The main host's form, at another host.
    Unbound(Token),
}

impl Sso {
    pub async fn find_session(&self, visit: &Visit<'_>) -> Result<Option<LoggedIn>, Refusal> {
        for cookie in self.session_cookies(visit) {
            let user = match cookie {
                SessionCookie::ForThisHost(token) => self.session_of(token, visit.now).await?,
                SessionCookie::Unbound(token) => Box::pin(self.session_of(token, visit.now))
                    .await?
                    .filter(|user| !user.data.is_host_bound),
            };
            if let Some(user) = user {
                self.store.touch(&user.session, visit.now).await;
                return Ok(Some(user));
            }
        }
        Ok(None)
    }

    /// The session tokens that the browser presents, live or not.
    pub(super) fn tokens<'a>(&'a self, visit: &'a Visit) -> impl Iterator<Item = Token> + 'a {
        self.session_cookies(visit).map(|cookie| match cookie {
            SessionCookie::ForThisHost(token) | SessionCookie::Unbound(token) => token,
        })
    }

    fn session_cookies<'a>(&'a self, visit: &'a Visit) -> impl Iterator<Item = SessionCookie> + 'a {
        let host = visit.host;
        let read = move |value| match Token::parse(value) {
            Some(token) if host.shares_session => Some(SessionCookie::ForThisHost(token)),
            Some(token) => Some(SessionCookie::Unbound(token)),
            None => Token::open_at(&host.origin, value, &self.seal).map(SessionCookie::ForThisHost),
        };
        visit.cookies.named(&host.cookie_name).take(MAX_SESSION_COOKIES).filter_map(read)
    }

    /// A host of its own gets the token sealed for it, so that its cookie opens no other host.
    pub(super) fn set_session_cookie(&self, token: Token, visit: &Visit) -> Result<(), Refusal> {
        let host = visit.host;
        let value = if host.shares_session {
            token.encode()
        } else {
            token.seal_for(&host.origin, &self.seal)?
        };
        visit.set_cookie("", &value, None);
        Ok(())
    }

    pub(super) async fn session_of(
        &self,
        token: Token,
        now: Timestamp,
    ) -> Result<Option<LoggedIn>, Refusal> {
        let Some(session) = self.store.session(token.id(), now).await? else { return Ok(None) };
        let data = session.data()?;
        if data.trusted_by.load(Ordering::Relaxed) != self.generation {
            let person = &data.identity;
            // Opened before anything wanted its assertion: a new login will bring one.
            let lacks_assertion = self.keeps_assertions
                && person.partner() != LOCAL
                && person.claims().assertions.is_empty();
            if lacks_assertion || !self.config.still_trusts(person) {
                return Ok(None);
            }
            data.trusted_by.store(self.generation, Ordering::Relaxed);
        }
        Ok(Some(LoggedIn { token, session, data }))
    }

    /// Leaves `state` with the browser, and returns the ID under which it can be had back.
    /// Nothing is stored here, so strangers who begin flows take no room.
    pub(super) fn begin_flow(
        &self,
        purpose: &str,
        state: &impl Serialize,
        visit: &Visit,
    ) -> Result<String, Refusal> {
        let id = random::hex::<16>();
        let value =
            self.seal.close_until(&format!("{purpose} {id}"), state, visit.now + FLOW_LIFETIME)?;
        let open: Vec<_> = visit.cookies_under(FLOW).collect();
        let mut bytes = flow_bytes(&value, visit);
        // Browsers list the oldest first.
        for (earlier, value) in open.iter().rev() {
            bytes += flow_bytes(value, visit);
            if bytes > MAX_BYTES_OF_FLOWS {
                end_flow(earlier, visit);
            }
        }
        visit.set_cookie(&format!("{FLOW}{id}"), &value, Some(FLOW_LIFETIME));
        Ok(id)
    }

    pub(super) fn fits_in_flow(&self, state: &impl Serialize, visit: &Visit) -> bool {
        let sealed = self.seal.close_until("", state, visit.now);
        sealed.is_ok_and(|value| flow_bytes(&value, visit) <= USUAL_FLOW_BYTES)
    }

    pub(super) fn flow<T: DeserializeOwned>(
        &self,
        purpose: &str,
        id: &str,
        visit: &Visit,
    ) -> Option<T> {
        self.seal.open_at(
            &format!("{purpose} {id}"),
            visit.cookie(&format!("{FLOW}{id}"))?,
            visit.now,
        )
    }
}

/// What a flow's cookie adds to a Cookie header.
fn flow_bytes(value: &str, visit: &Visit) -> usize {
    visit.host.cookie_name.len() + FLOW.len() + FLOW_ID_CHARACTERS + "=; ".len() + value.len()
}

pub fn has_flow_cookie(id: &str, visit: &Visit) -> bool {
    visit.cookie(&format!("{FLOW}{id}")).is_some()
}

pub fn has_session_cookie(visit: &Visit) -> bool {
    visit.cookie("").is_some()
}

pub fn end_flow(id: &str, visit: &Visit) {
    if is_flow_id(id) {
        visit.remove_cookie(&format!("{FLOW}{id}"));
    }
}
