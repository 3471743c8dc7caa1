//! The session cookie, and the short-lived ones that tie a flow to the browser that began it.

use std::sync::atomic::Ordering;

use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Services;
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

pub async fn find_session(
    services: &Services,
    visit: &Visit<'_>,
) -> Result<Option<LoggedIn>, Refusal> {
    for cookie in session_cookies(services, visit) {
        let user = match cookie {
            SessionCookie::ForThisHost(token) => session_of(services, token, visit.now).await?,
            SessionCookie::Unbound(token) => Box::pin(session_of(services, token, visit.now))
                .await?
                .filter(|user| !user.data.is_host_bound),
        };
        if let Some(user) = user {
            services.store.touch(&user.session, visit.now).await;
            return Ok(Some(user));
        }
    }
    Ok(None)
}

/// The session tokens that the browser presents, live or not.
pub fn session_tokens<'a>(
    services: &'a Services,
    visit: &'a Visit,
) -> impl Iterator<Item = Token> + 'a {
    session_cookies(services, visit).map(|cookie| match cookie {
        SessionCookie::ForThisHost(token) | SessionCookie::Unbound(token) => token,
    })
}

fn session_cookies<'a>(
    services: &'a Services,
    visit: &'a Visit,
) -> impl Iterator<Item = SessionCookie> + 'a {
    let host = visit.host;
    let read = move |value| match Token::parse(value) {
        Some(token) if host.shares_session => Some(SessionCookie::ForThisHost(token)),
        Some(token) => Some(SessionCookie::Unbound(token)),
        None => Token::open_at(&host.origin, value, &services.seal).map(SessionCookie::ForThisHost),
    };
    visit.cookies.named(&host.cookie_name).take(MAX_SESSION_COOKIES).filter_map(read)
}

/// A host of its own gets the token sealed for it, so that its cookie opens no other host.
pub fn set_session_cookie(services: &Services, token: Token, visit: &Visit) -> Result<(), Refusal> {
    let host = visit.host;
    let value = if host.shares_session {
        token.encode()
    } else {
        token.seal_for(&host.origin, &services.seal)?
    };
    visit.set_cookie("", &value, None);
    Ok(())
}

pub async fn session_of(
    services: &Services,
    token: Token,
    now: Timestamp,
) -> Result<Option<LoggedIn>, Refusal> {
    let Some(session) = services.store.session(token.id(), now).await? else { return Ok(None) };
    let data = session.data()?;
    if data.trusted_by.load(Ordering::Relaxed) != services.generation {
        let person = &data.identity;
        // Opened before anything wanted its assertion: a new login will bring one.
        let lacks_assertion = services.keeps_assertions
            && person.partner() != LOCAL
            && person.claims().assertions.is_empty();
        if lacks_assertion || !services.config.still_trusts(person) {
            return Ok(None);
        }
        data.trusted_by.store(services.generation, Ordering::Relaxed);
    }
    Ok(Some(LoggedIn { token, session, data }))
}

/// Leaves `state` with the browser, and returns the ID under which it can be had back.
/// Nothing is stored here, so strangers who begin flows take no room.
pub fn begin_flow(
    services: &Services,
    purpose: &str,
    state: &impl Serialize,
    visit: &Visit,
) -> Result<String, Refusal> {
    let id = random::hex::<16>();
    let value =
        services.seal.close_until(&format!("{purpose} {id}"), state, visit.now + FLOW_LIFETIME)?;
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

pub fn fits_in_flow(services: &Services, state: &impl Serialize, visit: &Visit) -> bool {
    let sealed = services.seal.close_until("", state, visit.now);
    sealed.is_ok_and(|value| flow_bytes(&value, visit) <= USUAL_FLOW_BYTES)
}

pub fn flow_state<T: DeserializeOwned>(
    services: &Services,
    purpose: &str,
    id: &str,
    visit: &Visit,
) -> Option<T> {
    services.seal.open_at(
        &format!("{purpose} {id}"),
        visit.cookie(&format!("{FLOW}{id}"))?,
        visit.now,
    )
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
