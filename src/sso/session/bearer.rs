//! Finds whose a request is by a token.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::header::RETRY_AFTER;
use jiff::{SignedDuration, Timestamp};

use crate::config::App;
use crate::crypto::base64;
use crate::crypto::digest::sha256_of_list;
use crate::identity::Identity;
use crate::refusal::{Code, Refusal};
use crate::sso::services::Services;
use crate::store::{BearerSession, Key, Kind, Session, Token, TokenDigest, token_entry};
use crate::web::context::{RequestContext, UserSession};

/// How long a node trusts one of our tokens before it reads the store again.
const RECHECK_AFTER: SignedDuration = SignedDuration::from_secs(1);
const WINDOW: SignedDuration = SignedDuration::from_mins(5);
/// Times `limits.password_attempts`.
const WRONG_TOKENS_PER_ADDRESS: i64 = 4;
/// Each may cost a call to the provider.
const MAX_REPEATS: i64 = 300;

/// A token that has just been checked.
pub struct CheckedToken {
    pub identity: Identity,
    pub expires: Timestamp,
    pub recheck_after: SignedDuration,
    pub entry: Option<Arc<str>>,
}

/// `check` is run unless this node has confirmed the token for this app a moment ago.
pub async fn session_of_token(
    services: &Services,
    app: &App,
    token: &str,
    context: &RequestContext<'_>,
    check: impl Future<Output = Result<CheckedToken, Refusal>>,
) -> Result<UserSession, Refusal> {
    let digest = sha256_of_list(&[&app.name, token]);
    let known =
        services.store.bearers.get(&digest).filter(|known| !known.session.is_over(context.now));
    let is_known = known.is_some();
    let is_confirmed = |known: &BearerSession| {
        context.now < known.confirmed_until
            && known
                .session
                .data()
                .is_ok_and(|data| data.trusted_by.load(Relaxed) == services.generation)
    };
    let session = match known.filter(is_confirmed) {
        Some(known) => known.session,
        None => {
            Box::pin(async {
                let checked = if is_known {
                    check.await
                } else {
                    throttled(services, &digest, context, check).await
                };
                if checked.as_ref().is_err_and(|refusal| refusal.code == Code::InvalidToken) {
                    services.store.bearers.end(&digest);
                }
                confirm(services, digest, checked?, context.now)
            })
            .await?
        }
    };
    session.touch(context.now);
    Ok(UserSession {
        token: Token::of_digest(digest),
        data: session.data()?,
        session,
        is_by_token: true,
    })
}

fn confirm(
    services: &Services,
    digest: TokenDigest,
    checked: CheckedToken,
    now: Timestamp,
) -> Result<Arc<Session>, Refusal> {
    let CheckedToken { identity, expires, recheck_after, entry } = checked;
    let session = BearerSession::open(digest, identity, now, expires)?;
    let session = services
        .store
        .bearers
        .confirm(digest, BearerSession { session, confirmed_until: now + recheck_after, entry })?;
    session.data()?.trusted_by.store(services.generation, Relaxed);
    Ok(session)
}

/// Each wrong token counts once, so a forgotten job with an old one does not shut out its office.
async fn throttled(
    services: &Services,
    digest: &TokenDigest,
    context: &RequestContext<'_>,
    check: impl Future<Output = Result<CheckedToken, Refusal>>,
) -> Result<CheckedToken, Refusal> {
    let store = &services.store;
    let now = context.now;
    let network = context.client.network();
    let wrong_tokens = Key::new(Kind::Attempts, &["wrong tokens", &network]);
    let limit =
        WRONG_TOKENS_PER_ADDRESS * i64::from(services.config.limits.password_attempts.get());
    let this_token =
        Key::new(Kind::Attempts, &["wrong token", &network, &base64::encode_url(digest)]);
    let until = now + WINDOW;
    // Counted before the check, so that parallel guesses gain nothing, and given back unless it was wrong.
    let repeats = store.count(this_token, 1, now, until).await?;
    let is_first = repeats == 1;
    let outcome = if store.count(wrong_tokens, is_first.into(), now, until).await? > limit
        || repeats > MAX_REPEATS
    {
        context.add_header(RETRY_AFTER, WINDOW.as_secs().into());
        Err(Code::Throttled.because(format!(
            "{limit} wrong tokens, or one {MAX_REPEATS} times, from this address in {WINDOW:#}"
        )))
    } else {
        check.await
    };
    if !outcome.as_ref().is_err_and(|refusal| refusal.code == Code::InvalidToken) {
        store.count(wrong_tokens, -i64::from(is_first), now, until).await?;
        if is_first {
            store.take::<i64>(this_token, now).await?;
        }
    }
    outcome
}

pub async fn check_api_token(
    services: &Services,
    app: &App,
    token: &str,
    now: Timestamp,
) -> Result<CheckedToken, Refusal> {
    let invalid = |cause: String| Code::InvalidToken.because(cause);
    let stored = services
        .store
        .find_token(token)
        .await?
        .ok_or_else(|| invalid("the token is unknown or revoked".to_owned()))?;
    let name = format!("the token {} of {:?}", stored.id(), stored.account);
    if stored.expires <= now {
        return Err(invalid(format!("{name} expired at {:.0}", stored.expires)));
    }
    if stored.app != app.name {
        return Err(invalid(format!(
            "{name} is for app `{}`, and not for `{}`",
            stored.app, app.name
        )));
    }
    if !app.tokens || !app.login.allows(&stored.partner) || !stored.is_trusted_by(&services.config)
    {
        return Err(invalid(format!(
            "{name} is from a login that app `{}` takes no tokens from any longer",
            app.name
        )));
    }
    Ok(CheckedToken {
        identity: stored.identity(),
        expires: stored.expires,
        recheck_after: RECHECK_AFTER,
        entry: token_entry(token).map(Arc::from),
    })
}
