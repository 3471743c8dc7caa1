//! Finds a request's session.

use std::sync::atomic::Ordering;

use jiff::Timestamp;

use super::cookies::{SessionCookie, session_cookies};
use crate::identity::LOCAL;
use crate::refusal::Refusal;
use crate::sso::Services;
use crate::store::Token;
use crate::web::context::{LoggedIn, Visit};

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
