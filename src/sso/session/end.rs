//! Ends a browser's sessions, or those that a message names, at every instance.

use serde::{Deserialize, Serialize};

use super::cookies::{HANDED_OFF, LEFT, session_tokens};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::transport::instances::{RequestKind, call_all};
use crate::store::{Handle, SessionData, SessionId};
use crate::telemetry::metrics::METRICS;
use crate::web::context::Visit;
use crate::web::state::FLOW_LIFETIME;

#[derive(Clone, Serialize, Deserialize)]
pub enum Ending {
    /// Those that a partner knows by this name.
    Handle(Handle),
    /// Those whose cookies a browser brought to the logout page.
    Sessions(Vec<SessionId>),
}

/// Fails unless every instance has done it.
pub async fn end_everywhere(
    services: &Services,
    ending: Ending,
    visit: &Visit<'_>,
) -> Result<(), Refusal> {
    end_here(services, &ending, visit).await?;
    for outcome in call_all(services, RequestKind::End, &ending, visit.now).await {
        outcome?.map_err(|cause| Code::InstanceUnreachable.because(cause))?;
    }
    Ok(())
}

pub async fn end_here(
    services: &Services,
    ending: &Ending,
    visit: &Visit<'_>,
) -> Result<(), Refusal> {
    match ending {
        Ending::Handle(handle) => end_sessions(services, *handle, |_| true, visit).await,
        Ending::Sessions(ids) => {
            for id in ids {
                if let Some(session) = services.store.session(*id, visit.now).await? {
                    end_lineage(services, &session.peek()?, "user", visit).await?;
                }
            }
            // An earlier try may have ended the session here, and failed to write that down.
            Ok(services.store.end(ids).await?)
        }
    }
}

/// At a partner's word.
pub async fn end_sessions(
    services: &Services,
    handle: Handle,
    is_meant: impl Fn(&SessionData) -> bool,
    visit: &Visit<'_>,
) -> Result<(), Refusal> {
    for session in services.store.sessions_with(handle).await? {
        let data = session.peek()?;
        if is_meant(&data) {
            end_lineage(services, &data, "partner", visit).await?;
        }
    }
    // As above: what an earlier try ended may not be on disk yet.
    Ok(services.store.flush().await?)
}

async fn end_lineage(
    services: &Services,
    data: &SessionData,
    by: &str,
    visit: &Visit<'_>,
) -> Result<(), Refusal> {
    services.store.close_lineage(data.lineage, visit.now).await?;
    services.store.end_all(data.lineage).await?;
    log_logout(Some(visit), data.identity.partner(), data.identity.account(), by);
    Ok(())
}

/// Logs this browser out.
pub async fn leave(services: &Services, visit: &Visit<'_>) -> Result<(), Refusal> {
    end_session(services, visit).await?;
    // The session may be at another instance, if the load balancer has changed its mind.
    let ids: Vec<_> = session_tokens(services, visit).map(|token| token.id()).collect();
    if visit.user.is_none() && !ids.is_empty() {
        end_everywhere(services, Ending::Sessions(ids), visit).await?;
    }
    visit.remove_cookie("");
    // A form still open in another tab is this person's, whoever logs in next.
    if let Some(user) = &visit.user {
        visit.set_cookie(
            LEFT,
            &services.seal.close_until(LEFT, &user.token.lineage, visit.now + FLOW_LIFETIME)?,
            Some(FLOW_LIFETIME),
        );
    }
    Ok(())
}

/// Ends every session that this browser is known to have.
pub async fn end_session(services: &Services, visit: &Visit<'_>) -> Result<(), Refusal> {
    let mut lineages: Vec<_> = visit.user.iter().map(|user| user.data.lineage).collect();
    for (name, sealed) in visit
        .cookies_under(HANDED_OFF)
        .filter(|(name, _)| name.bytes().all(|byte| byte.is_ascii_alphanumeric()))
    {
        lineages.extend(services.seal.open_at::<Handle>(HANDED_OFF, sealed, visit.now));
        visit.remove_cookie(&format!("{HANDED_OFF}{name}"));
    }
    for lineage in lineages {
        services.store.close_lineage(lineage, visit.now).await?;
        services.store.end_all(lineage).await?;
    }
    if let Some(person) = visit.person() {
        log_logout(Some(visit), person.partner(), person.account(), "user");
    }
    Ok(())
}

pub fn log_logout(visit: Option<&Visit>, partner: &str, account: &str, by: &str) {
    METRICS.logouts.with_label_values(&[partner]).inc();
    let request = visit.map(|visit| tracing::field::display(visit.id));
    tracing::info!(request, partner, account, by, "logout");
}
