//! Ends sessions that a message names, at every instance.

use serde::{Deserialize, Serialize};

use super::Services;
use super::instances::end_at_other_instances;
use super::logged_out::remember_logout;
use super::logout::log_logout;
use super::single_logout::handle_of;
use crate::protocol::saml2::LogoutRequest;
use crate::refusal::{Code, Refusal};
use crate::store::{Handle, SessionData, SessionId};
use crate::web::context::Visit;

#[derive(Clone, Serialize, Deserialize)]
pub enum Ending {
    /// A partner's LogoutRequest. An unsigned one ends nothing, and fails if it names a session.
    Requested { partner: String, request: LogoutRequest },
    /// The session that a CAS ticket opened.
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
    end_at_other_instances(services, ending, visit.now).await
}

pub async fn end_here(
    services: &Services,
    ending: &Ending,
    visit: &Visit<'_>,
) -> Result<(), Refusal> {
    match ending {
        Ending::Requested { partner, request } => {
            let handle = handle_of(partner, &request.subject.name);
            if request.is_signed {
                remember_logout(services, partner, request, visit).await?;
                return end_sessions(services, handle, |data| is_named(data, request), visit).await;
            }
            for session in services.store.sessions_with(handle).await? {
                if is_named(&session.peek()?, request) {
                    return Err(not_by_its_browser());
                }
            }
            Ok(())
        }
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

async fn end_sessions(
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

pub fn is_named(data: &SessionData, request: &LogoutRequest) -> bool {
    data.at_partner
        .as_ref()
        .is_some_and(|(subject, index)| request.names(&subject.name, index.as_deref()))
}

pub fn not_by_its_browser() -> Refusal {
    Code::Unsigned.because(
        "an unsigned LogoutRequest must come through the browser whose session and SessionIndex it names",
    )
}
