//! The session cookie, and those that outlast it or follow it to other hosts.

use crate::refusal::Refusal;
use crate::sso::Services;
use crate::store::Token;
use crate::web::context::RequestContext;

/// Bounds the look-ups that one request can cause.
const MAX_SESSION_COOKIES: usize = 4;

/// A session cookie's value.
#[derive(Clone, Copy)]
pub enum SessionCookie {
    ForThisHost(Token),
    /// The main host's own token, presented at another host.
    OfMainHost(Token),
}

/// The session tokens that the browser presents, live or not.
pub fn session_tokens<'a>(
    services: &'a Services,
    context: &'a RequestContext,
) -> impl Iterator<Item = Token> + 'a {
    session_cookies(services, context).map(|cookie| match cookie {
        SessionCookie::ForThisHost(token) | SessionCookie::OfMainHost(token) => token,
    })
}

pub fn session_cookies<'a>(
    services: &'a Services,
    context: &'a RequestContext,
) -> impl Iterator<Item = SessionCookie> + 'a {
    let host = context.host;
    let read = move |value| match Token::parse(value) {
        Some(token) if host.shares_session => Some(SessionCookie::ForThisHost(token)),
        Some(token) => Some(SessionCookie::OfMainHost(token)),
        None => Token::open_at(&host.origin, value, &services.seal).map(SessionCookie::ForThisHost),
    };
    context.cookies.named(&host.cookie_name).take(MAX_SESSION_COOKIES).filter_map(read)
}

/// A host of its own gets the token sealed for it, so that its cookie opens no other host.
pub fn set_session_cookie(
    services: &Services,
    token: Token,
    context: &RequestContext,
) -> Result<(), Refusal> {
    let host = context.host;
    let value = if host.shares_session {
        token.encode()
    } else {
        token.seal_for(&host.origin, &services.seal)?
    };
    context.set_cookie("", &value, None);
    Ok(())
}

pub const LOGGED_OUT_COOKIE: &str = ".left";

/// At the main host, the sessions that went elsewhere, so that a logout finds them all even if a
/// login in another tab has since replaced the session cookie.
pub const CROSS_HOST_COOKIE: &str = ".out.";
