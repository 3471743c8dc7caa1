//! Finds a request's session.

use std::sync::atomic::Ordering;

use jiff::Timestamp;

use super::cookies::{SessionCookie, session_cookies};
use crate::identity::LOCAL;
use crate::refusal::Refusal;
use crate::sso::Services;
use crate::store::Token;
use crate::web::context::{RequestContext, UserSession};

pub async fn find_session(
    services: &Services,
    context: &RequestContext<'_>,
) -> Result<Option<UserSession>, Refusal> {
    for cookie in session_cookies(services, context) {
        let user = match cookie {
            SessionCookie::ForThisHost(token) => session_of(services, token, context.now).await?,
            SessionCookie::OfMainHost(token) => Box::pin(session_of(services, token, context.now))
                .await?
                .filter(|user| !user.data.is_host_bound),
        };
        if let Some(user) = user {
            services.store.touch(&user.session, context.now).await;
            return Ok(Some(user));
        }
    }
    Ok(None)
}

pub async fn session_of(
    services: &Services,
    token: Token,
    now: Timestamp,
) -> Result<Option<UserSession>, Refusal> {
    let Some(session) = services.store.session(token.id(), now).await? else { return Ok(None) };
    let data = session.data()?;
    if data.trusted_by.load(Ordering::Relaxed) != services.generation {
        let identity = &data.identity;
        // Opened before anything wanted its assertion: a new login will bring one.
        let lacks_assertion = services.keeps_assertions
            && identity.partner() != LOCAL
            && data.provider_tokens.is_none()
            && identity.claims().assertions.is_empty();
        if lacks_assertion || !services.config.still_trusts(identity) {
            return Ok(None);
        }
        data.trusted_by.store(services.generation, Ordering::Relaxed);
    }
    Ok(Some(UserSession { token, session, data, is_by_token: false }))
}
