//! Ends a browser's sessions, or those that a message names, at every instance.

use http::{HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use super::cookies::{CROSS_HOST_COOKIE, LOGGED_OUT_COOKIE, session_tokens};
use super::provider_session::ProviderSession;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::propagation::back_channel::{
    SitesLeft, read_sites_left, tell_sites, tell_sites_later,
};
use crate::sso::transport::instances::{CallKind, require_of_all};
use crate::store::{ApiToken, LookupKey, PasswordOwner, SessionData, SessionId};
use crate::telemetry::metrics::METRICS;
use crate::web::context::{RequestContext, UserSession};
use crate::web::state::FLOW_LIFETIME;

#[derive(Clone, Serialize, Deserialize)]
pub enum Revocation {
    /// Those that a partner knows by this name.
    #[serde(rename = "Handle")]
    LookupKey(LookupKey),
    /// Those whose cookies a browser brought to the logout page.
    Sessions(Vec<SessionId>),
}

#[derive(Clone, Copy)]
pub enum EndedBy {
    User,
    Partner,
    Operator,
    Configuration,
}

impl EndedBy {
    pub fn name(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Partner => "partner",
            Self::Operator => "operator",
            Self::Configuration => "configuration",
        }
    }
}

/// Fails unless every instance has done it.
pub async fn revoke_everywhere(
    services: &Services,
    revocation: Revocation,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    revoke_here(services, &revocation, context).await?;
    require_of_all(services, CallKind::End, &revocation, Code::InstanceUnreachable, context.now)
        .await
}

pub async fn revoke_here(
    services: &Services,
    revocation: &Revocation,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    match revocation {
        Revocation::LookupKey(handle) => revoke_by_key(services, *handle, |_| true, context).await,
        Revocation::Sessions(ids) => {
            for id in ids {
                if let Some(session) = services.store.session(*id, context.now).await? {
                    revoke_family(services, *id, &session.peek()?, EndedBy::User, context).await?;
                }
            }
            // An earlier try may have ended the session here, and failed to write that down.
            Ok(services.store.end(ids).await?)
        }
    }
}

/// At a partner's word.
pub async fn revoke_by_key(
    services: &Services,
    handle: LookupKey,
    is_meant: impl Fn(&SessionData) -> bool,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    for session in services.store.sessions_with(handle).await? {
        let data = session.peek()?;
        if is_meant(&data) {
            revoke_family(services, session.id, &data, EndedBy::Partner, context).await?;
        }
    }
    // As above: what an earlier try ended may not be on disk yet.
    Ok(services.store.flush().await?)
}

async fn revoke_family(
    services: &Services,
    id: SessionId,
    data: &SessionData,
    by: EndedBy,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    services.store.close_family(data.family, context.now).await?;
    services.store.end_family(data.family, &[id]).await?;
    log_logout(Some(context), data.identity.partner(), data.identity.account(), by);
    if context.user.as_ref().is_some_and(|user| user.data.family == data.family) {
        return tell_sites(services, data.family).await;
    }
    tell_sites_later(services, vec![data.family]);
    Ok(())
}

/// At a partner site's word. The caller tells the other sites. Returns whether a provider has a
/// session too.
pub async fn revoke_without_telling(
    services: &Services,
    family: LookupKey,
    context: &RequestContext<'_>,
) -> Result<bool, Refusal> {
    let sessions = services.store.sessions_with(family).await?;
    services.store.close_family(family, context.now).await?;
    services.store.end_family(family, &[]).await?;
    let Some(session) = sessions.first() else { return Ok(false) };
    let identity = session.peek()?.identity;
    log_logout(Some(context), identity.partner(), identity.account(), EndedBy::Partner);
    Ok(identity.partner() != crate::identity::LOCAL)
}

/// Logs this browser out.
pub async fn local_logout(
    services: &Services,
    by: EndedBy,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    if matches!(by, EndedBy::User) {
        ProviderSession::keep(services, context).await;
    }
    revoke_browser_sessions(services, by, context).await?;
    // The session may be at another instance, if the load balancer has changed its mind.
    let ids: Vec<_> = session_tokens(services, context).map(|token| token.id()).collect();
    if context.user.is_none() && !ids.is_empty() {
        revoke_everywhere(services, Revocation::Sessions(ids), context).await?;
    }
    context.remove_cookie("");
    if let Some(user) = &context.user {
        let cache = HeaderValue::from_static("\"cache\"");
        context.add_header(HeaderName::from_static("clear-site-data"), cache);
        // A form still open in another tab is this person's, whoever logs in next.
        context.set_cookie(
            LOGGED_OUT_COOKIE,
            &services.seal.seal_until(
                LOGGED_OUT_COOKIE,
                &user.token.family,
                context.now + FLOW_LIFETIME,
            )?,
            Some(FLOW_LIFETIME),
        );
    }
    Ok(())
}

/// Ends every session that this browser is known to have.
pub async fn revoke_browser_sessions(
    services: &Services,
    by: EndedBy,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    // A provider's request may have ended it a moment ago, and that was logged.
    let ending = context.user.as_ref().filter(|user| !user.session.has_ended());
    let mut families: Vec<_> = context.user.iter().map(|user| user.data.family).collect();
    for (name, sealed) in context
        .cookies_under(CROSS_HOST_COOKIE)
        .filter(|(name, _)| name.bytes().all(|byte| byte.is_ascii_alphanumeric()))
    {
        families.extend(services.seal.open_at::<LookupKey>(CROSS_HOST_COOKIE, sealed, context.now));
        context.remove_cookie(&format!("{CROSS_HOST_COOKIE}{name}"));
    }
    for &family in &families {
        services.store.close_family(family, context.now).await?;
        let own = context.user.iter().filter(|user| user.data.family == family);
        let known: Vec<_> = own.map(|user| user.session.id).collect();
        services.store.end_family(family, &known).await?;
    }
    if let Some(identity) = ending.map(UserSession::identity) {
        log_logout(Some(context), identity.partner(), identity.account(), by);
    }
    if services.config.partners.destinations().next().is_some() {
        // A site's session can outlast ours, whose cookie still names its family.
        for family in session_tokens(services, context).map(|token| token.family.handle()) {
            if !families.contains(&family) {
                families.push(family);
            }
        }
        for family in families {
            tell_sites(services, family).await?;
        }
    }
    Ok(())
}

pub fn log_logout(context: Option<&RequestContext>, partner: &str, account: &str, by: EndedBy) {
    METRICS.logouts.with_label_values(&[partner]).inc();
    let request = context.map(|context| tracing::field::display(context.id));
    let by = by.name();
    tracing::info!(request, partner, account, by, "logout");
}

pub fn log_token(event: &str, token: &ApiToken, by: EndedBy) {
    tracing::info!(
        id = token.id(),
        app = token.app,
        partner = token.partner,
        account = token.account,
        by = by.name(),
        "{event}"
    );
}

pub fn log_password_deleted(owner: &PasswordOwner, by: EndedBy) {
    tracing::info!(app = owner.app, account = owner.account, by = by.name(), "password deleted");
}

/// What [`local_logout`] could not do by back channel.
pub async fn sites_left(
    services: &Services,
    context: &RequestContext<'_>,
) -> Result<Option<SitesLeft>, Refusal> {
    if services.config.partners.destinations().next().is_none() {
        return Ok(None);
    }
    let families: Vec<_> =
        session_tokens(services, context).map(|token| token.family.handle()).collect();
    let mut all: Option<SitesLeft> = None;
    for family in families {
        if let Some(left) = read_sites_left(services, family).await? {
            all.get_or_insert_default().add(left);
        }
    }
    Ok(all)
}
