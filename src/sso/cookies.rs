//! The session cookie.

use std::sync::Arc;

use cookie::{Cookie, SameSite};
use http::HeaderValue;
use http::header::SET_COOKIE;

use super::{Sso, Visit};
use crate::config::Host;
use crate::net::Response;
use crate::proxy::OWN_COOKIE_PREFIX;
use crate::refusal::Refusal;
use crate::store::Token;

/// Bounds the look-ups that one request can cause.
const MAX_SESSION_COOKIES: usize = 3;

impl Sso {
    /// Fills in `visit.session` if the browser has a live one.
    pub async fn find_session(&self, visit: &mut Visit<'_>) -> Result<(), Refusal> {
        let name = session_cookie_name(visit.host);
        for token in visit.cookies.named(&name).filter_map(Token::parse).take(MAX_SESSION_COOKIES) {
            if let Some(session) =
                self.store.session(token.id(), visit.now, self.config.sessions.idle_timeout).await?
            {
                session.touch(visit.now);
                visit.session = Some((Arc::clone(&session), session.data()));
                break;
            }
        }
        Ok(())
    }

    /// `None` removes the cookie.
    pub(super) fn set_session_cookie(
        &self,
        response: &mut Response,
        host: &Host,
        token: Option<&Token>,
    ) {
        let mut cookie = Cookie::build((
            session_cookie_name(host),
            token.map(Token::encode).unwrap_or_default(),
        ))
        .path("/")
        .http_only(true)
        .secure(host.is_https)
        // Strict would withhold it from the redirect that ends a login.
        .same_site(SameSite::Lax)
        .build();
        if token.is_none() {
            cookie.set_max_age(cookie::time::Duration::ZERO);
        }
        if let Ok(header) = HeaderValue::try_from(cookie.to_string()) {
            response.headers_mut().append(SET_COOKIE, header);
        }
    }
}

/// Browsers share cookies between ports, so the port is part of the name. `__Host-` keeps other
/// hosts of the same domain from planting one.
fn session_cookie_name(host: &Host) -> String {
    let guard = if host.is_https { "__Host-" } else { "" };
    match host.unusual_port {
        Some(port) => format!("{guard}{OWN_COOKIE_PREFIX}-{port}"),
        None => format!("{guard}{OWN_COOKIE_PREFIX}"),
    }
}
