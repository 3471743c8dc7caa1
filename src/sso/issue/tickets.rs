//! Artifacts and CAS tickets: what a browser carries in place of an assertion, to be redeemed once.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::issued::Issued;
use crate::protocol::saml1::{Artifact, RequestContent};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::store::{Key, Kind, SessionId};

/// What an artifact stands for.
#[derive(Serialize, Deserialize)]
pub struct StoredArtifact {
    pub assertion: Issued,
    session: SessionId,
}

pub async fn artifact_for(
    services: &Services,
    assertion: Issued,
    session: SessionId,
) -> Result<String, Refusal> {
    let site = &services.config.site;
    let artifact =
        Artifact::generate(site.source_id, site.instances.as_ref().map(|all| all.own.id)).encode();
    let until = assertion.until;
    services
        .store
        .put(Key::new(Kind::Artifact, &[&artifact]), &StoredArtifact { assertion, session }, until)
        .await?;
    Ok(artifact)
}

/// All the assertions or none. Another partner's attempt leaves an artifact alive.
pub async fn redeem(
    services: &Services,
    artifacts: &[String],
    inquiry: &RequestContent,
    callers: &[String],
    now: Timestamp,
) -> Result<Vec<Issued>, Refusal> {
    let unknown = || Code::ArtifactUnresolved.because("the artifact is unknown, used or expired");
    let mut keys = Vec::new();
    for text in artifacts {
        let key = Key::new(Kind::Artifact, &[&Artifact::parse(text)?.encode()]);
        let StoredArtifact { assertion, session } =
            services.store.get(key, now).await?.ok_or_else(unknown)?;
        assertion.is_for(inquiry, callers).map_err(|why| Code::ArtifactUnresolved.because(why))?;
        if services.store.session(session, now).await?.is_none() {
            return Err(Code::ArtifactUnresolved
                .because("the session that the artifact came from has ended"));
        }
        keys.push(key);
    }
    let mut redeemed = Vec::new();
    for key in keys {
        redeemed.push(
            services.store.take::<StoredArtifact>(key, now).await?.ok_or_else(unknown)?.assertion,
        );
    }
    Ok(redeemed)
}

#[derive(Serialize, Deserialize)]
pub struct ServiceTicket {
    pub service: String,
    pub assertion: Issued,
    /// The ticket ends with it. Only a ticket from an earlier release has none.
    #[serde(default)]
    pub session: Option<SessionId>,
    /// Whether it came from a login with `renew`.
    #[serde(default)]
    pub is_renewed: bool,
}

/// Begins the cause, which is all that another instance reports.
pub const OTHER_SERVICE: &str = "the ticket is for";

/// Any attempt uses the ticket up, as the protocol demands.
pub async fn redeem_ticket(
    services: &Services,
    ticket: &str,
    asked_for: &str,
    renew: bool,
    now: Timestamp,
) -> Result<Issued, Refusal> {
    let found: Option<ServiceTicket> =
        services.store.take(Key::new(Kind::Artifact, &["cas", ticket]), now).await?;
    let ServiceTicket { service, assertion, session, is_renewed } = found.ok_or_else(|| {
        Code::ArtifactUnresolved.because("the ticket is unknown, used or expired")
    })?;
    if service != asked_for {
        return Err(Code::ArtifactUnresolved
            .because(format!("{OTHER_SERVICE} {service:?}; TARGET is {asked_for:?}")));
    }
    // CAS protocol 3.0, section 2.5.1. The user could have taken `renew` out of the login URL.
    if renew && !is_renewed {
        return Err(Code::ArtifactUnresolved
            .because("renew is asked for, and the ticket is from a login without it"));
    }
    if let Some(session) = session
        && services.store.session(session, now).await?.is_none()
    {
        return Err(
            Code::ArtifactUnresolved.because("the session that the ticket came from has ended")
        );
    }
    Ok(assertion)
}
