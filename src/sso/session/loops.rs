//! Notices when a browser is going round in circles, and stops it at a page that says why.

use jiff::SignedDuration;

use crate::crypto::digest::fingerprint;
use crate::refusal::Code;
use crate::refusal::Refusal;
use crate::sso::Services;
use crate::store::Key;
use crate::store::Kind;
use crate::store::SessionId;
use crate::web::context::RequestContext;

const TRIES: &str = ".tries";
const WINDOW: SignedDuration = SignedDuration::from_secs(15);
/// Room for ten tabs of the same page.
const MAX_TRIES: u32 = 10;
const MAX_COOKIELESS_LOGINS: u32 = 3;

/// Called each time that someone is sent off to log in for `target`.
pub async fn count_login_start(
    services: &Services,
    target: &str,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    // A browser that keeps no cookies cannot keep the count either, so we do.
    if context.cookies.is_empty()
        && let Some((first, MAX_COOKIELESS_LOGINS..)) =
            services.store.get::<(SessionId, u32)>(key(target, context), context.now).await?
        && services
            .store
            .session(first, context.now)
            .await?
            .is_some_and(|session| !session.was_used())
    {
        services.store.take::<(SessionId, u32)>(key(target, context), context.now).await?;
        return Err(Code::NoCookie.because(format!(
            "logins succeed, but the cookie never comes back; the browser blocks cookies, or \
             does not reach us as {}",
            context.host.origin
        )));
    }
    let tries = tries_so_far(target, context) + 1;
    if tries > MAX_TRIES {
        context.remove_cookie(TRIES);
        context.set_retry_url(target);
        return Err(Code::LoginLoop.because(format!(
            "sent to log in {MAX_TRIES} times in a row; check that login_url is the partner's \
             transfer service, and that the app does not redirect to its logout URL"
        )));
    }
    context.set_cookie(TRIES, &format!("{}{tries}", label(target)), Some(WINDOW));
    Ok(())
}

/// Called when a session has been opened for `target`.
pub async fn note_login(
    services: &Services,
    session: SessionId,
    target: &str,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    if context.cookies.is_empty() {
        let earlier: Option<(SessionId, u32)> =
            services.store.get(key(target, context), context.now).await?;
        let record =
            earlier.map_or((session, 1), |(first, count)| (first, count.saturating_add(1)));
        if record.1 <= MAX_COOKIELESS_LOGINS {
            services.store.put(key(target, context), &record, context.now + WINDOW).await?;
        }
    }
    Ok(())
}

/// How often this browser has just been sent to log in for `target`.
pub fn tries_so_far(target: &str, context: &RequestContext) -> u32 {
    context
        .cookie(TRIES)
        .and_then(|value| value.strip_prefix(&label(target))?.parse::<u8>().ok())
        .map_or(0, u32::from)
}

fn label(target: &str) -> String {
    fingerprint(target).chars().filter(char::is_ascii_alphabetic).take(8).collect()
}

fn key(target: &str, context: &RequestContext) -> Key {
    Key::new(Kind::Attempts, &["cookieless", &context.client.address.to_string(), target])
}
