//! Opens a session, and sends the browser on to its return URL.

use jiff::Timestamp;

use super::choice::remember_choice;
use super::cookies::{session_tokens, set_session_cookie};
use super::end::{EndedBy, revoke_browser_sessions, sites_left};
use super::loops::{note_login, tries_so_far};
use super::proof::Authenticated;
use crate::config::Config;
use crate::delivery::post_to_target::form::post_to_target;
use crate::identity::{Claims, Identity, Subject};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::propagation::front_channel::{Ending, LogoutUnderWay, SavedResponse};
use crate::store::{LookupKey, Session, SessionData, SessionFamily, Token};
use crate::telemetry::metrics::METRICS;
use crate::web::Answer;
use crate::web::context::RequestContext;
use crate::web::pages::redirect;
use crate::web::paths::{cross_host_url, wants_passive_login};
use crate::web::return_url::ReturnUrl;

pub struct NewSession {
    pub user: Authenticated,
    /// A fingerprint of the message that the browser presented.
    pub opened_by: String,
    pub logout_ref: Option<LogoutRef>,
    /// When the partner wants the session to be over.
    pub ends: Option<Timestamp>,
}

/// What a logout, in either direction, will call this login.
pub struct LogoutRef {
    /// By which the partner can end the session.
    pub key: LookupKey,
    /// The NameID and SessionIndex, by which we ask the partner to end its own.
    pub idp_session: Option<(Subject, Option<String>)>,
    pub provider_tokens: Option<String>,
}

pub async fn open_session(
    services: &Services,
    new: NewSession,
    target: &ReturnUrl<'_>,
    context: &RequestContext<'_>,
) -> Answer {
    // Someone has logged in while the provider was being asked, and that session stays.
    if context.user.is_some() && wants_passive_login(&target.url) {
        return redirect(&target.url);
    }
    let identity = new.user.into_identity();
    target.check_user(&identity)?;
    refuse_if_still_too_weak(&services.config, &identity, target, context)?;
    let response = go_to(services, target, &identity, context)?;

    let token = Token::generate(family_for(services, &identity, context).await?);
    let mut data = SessionData::new(identity, new.opened_by);
    data.family = token.family.handle();
    if let Some(LogoutRef { key, idp_session, provider_tokens }) = new.logout_ref {
        data.handle = Some(key);
        data.idp_session = idp_session;
        data.provider_tokens = provider_tokens;
    }
    if !services.keeps_assertions {
        data.identity.forget_assertions();
    }
    let longest = context.now + services.config.sessions.lifetime;
    let expires = new.ends.map_or(longest, |ends| ends.min(longest));
    services.store.open(Session::new(token.id(), &data, context.now, expires)?).await?;

    note_login(services, token.id(), target.url.as_str(), context).await?;
    log_login(&data.identity, context);
    set_session_cookie(services, token, context)?;
    remember_choice(services, data.identity.partner(), context);
    // Whoever had this browser before must not stay logged in at a site.
    match sites_left(services, context).await?.filter(|left| !left.waiting.is_empty()) {
        Some(left) => {
            let ending = Ending::Login(SavedResponse::of(response).await?);
            Box::pin(LogoutUnderWay::begin(services, left, None, ending, context)).await
        }
        None => Ok(response),
    }
}

/// Sending the user round again would only bring the same answer.
fn refuse_if_still_too_weak(
    config: &Config,
    identity: &Identity,
    target: &ReturnUrl,
    context: &RequestContext,
) -> Result<(), Refusal> {
    if tries_so_far(target.url.as_str(), context) == 0
        || !target.needs_fresh_login(config, identity, context.now)
    {
        return Ok(());
    }
    let Claims { auth_time, auth_method, .. } = identity.claims();
    Err(Code::LoginTooWeak.because(format!(
        "the person authenticated at {auth_time:.0} by {auth_method:?}, \
         which does not meet the rule's max_age or auth_method"
    )))
}

/// The same user's earlier sessions live on for other tabs, and end along with the new one.
/// Anyone else's sessions in this browser end now.
async fn family_for(
    services: &Services,
    identity: &Identity,
    context: &RequestContext<'_>,
) -> Result<SessionFamily, Refusal> {
    let own = session_tokens(services, context)
        .map(|token| token.family)
        .find(|family| family.belongs_to(identity, &services.seal));
    if let Some(family) = own
        && !services.store.is_closed(family.handle(), context.now).await?
    {
        return Ok(family);
    }
    revoke_browser_sessions(services, EndedBy::User, context).await?;
    Ok(SessionFamily::begin(identity, &services.seal))
}

fn log_login(identity: &Identity, context: &RequestContext) {
    METRICS.logins.with_label_values(&[identity.partner()]).inc();
    tracing::info!(
        request = %context.id,
        client = %context.client.address,
        partner = identity.partner(),
        account = identity.account(),
        subject = identity.claims().subject,
        "login"
    );
}

/// Back and reload present a message again. In the session that it opened, that is no replay.
pub fn resume(
    services: &Services,
    message: &str,
    target: &ReturnUrl,
    context: &RequestContext,
) -> Option<Answer> {
    context.set_retry_url(target.url.as_str());
    let identity = context.user.as_ref().filter(|user| user.data.opened_by == message)?.identity();
    Some(
        target
            .check_provider(identity.partner())
            .and_then(|()| go_to(services, target, identity, context)),
    )
}

pub fn go_to(
    services: &Services,
    target: &ReturnUrl,
    identity: &Identity,
    context: &RequestContext,
) -> Answer {
    match (target.host, identity.claims().assertions.as_slice()) {
        (Some(host), _) if !host.shares_session && !std::ptr::eq(host, context.host) => {
            redirect(&cross_host_url(host, &target.url))
        }
        (_, [_, ..]) if target.is_posted_to => {
            post_to_target(&services.pages, &target.url, target.app, identity)
        }
        _ => redirect(&target.url),
    }
}
