//! Assertions that we issue, and handing them over by artifact or by ID.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::Services;
use crate::config::{Destination, Partner, Site};
use crate::identity::{Identity, Subject};
use crate::protocol::new_id;
use crate::protocol::saml1::{Artifact, AssertionDraft, Inquiry};
use crate::refusal::{Code, Refusal};
use crate::store::{Key, Kind, SessionId};
use crate::telemetry::metrics::METRICS;
use crate::web::context::Visit;

/// An assertion, and the only partner that may have it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Issued {
    pub partner: String,
    pub id: String,
    pub until: Timestamp,
    pub xml: String,
}

/// What an artifact stands for.
#[derive(Serialize, Deserialize)]
struct Waiting {
    assertion: Issued,
    session: SessionId,
}

/// An assertion for `partner`, as yet with no statement.
pub fn draft(
    site: &Site,
    partner: &Partner,
    destination: &Destination,
    subject: Subject,
    now: Timestamp,
    lifetime: SignedDuration,
) -> AssertionDraft {
    AssertionDraft {
        // As with artifacts, the end says which instance to ask for it.
        id: site
            .instances
            .as_ref()
            .map_or_else(new_id, |all| format!("{}{}", new_id(), all.own.id)),
        version: destination.version,
        issuer: site.issuer.clone(),
        issued: now,
        // Some receivers allow no skew of their own.
        not_before: now - site.clock_skew,
        not_on_or_after: now + lifetime,
        audience: partner.issuers.first().cloned(),
        subject,
        confirmation: None,
        statements: Vec::new(),
    }
}

/// What `destination` calls this person.
pub fn subject_for(destination: &Destination, person: &Identity) -> Result<Subject, Refusal> {
    let [name] = <[String; 1]>::try_from(destination.subject.apply(person)).map_err(|names| {
        Code::NoAccount
            .because(format!("the destination's `subject` gives {} values, not one", names.len()))
    })?;
    Ok(Subject {
        name,
        qualifier: destination.name_qualifier.clone(),
        format: destination.name_format.clone(),
        sp_qualifier: None,
    })
}

impl Issued {
    pub fn new(draft: &AssertionDraft, partner: &Partner, site: &Site) -> Result<Self, Refusal> {
        let xml = draft.write(partner.signer(crate::config::Message::Assertion, site))?;
        Ok(Self {
            partner: partner.name.clone(),
            id: draft.id.clone(),
            until: draft.not_on_or_after,
            xml,
        })
    }

    fn is_for(&self, inquiry: &Inquiry, callers: &[String]) -> Result<(), String> {
        if !callers.contains(&self.partner) {
            return Err(format!(
                "the assertion is for `{}`; the caller is one of {callers:?}",
                self.partner
            ));
        }
        if inquiry.can_take(&self.xml) {
            Ok(())
        } else {
            Err("the assertion has a statement that RespondWith leaves out".to_owned())
        }
    }
}

/// Logs an assertion, and keeps it for AssertionIDReference.
pub async fn record_issued(
    services: &Services,
    assertion: &Issued,
    account: &str,
    visit: &Visit<'_>,
) -> Result<(), Refusal> {
    services
        .store
        .put(Key::new(Kind::Issued, &[&assertion.id]), assertion, assertion.until)
        .await?;
    METRICS.issued.with_label_values(&[&assertion.partner]).inc();
    tracing::info!(request = %visit.id, partner = assertion.partner, account, assertion_id = assertion.id, "issued");
    Ok(())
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
        .put(Key::new(Kind::Artifact, &[&artifact]), &Waiting { assertion, session }, until)
        .await?;
    Ok(artifact)
}

/// All the assertions or none. Another partner's attempt leaves an artifact alive.
pub async fn redeem(
    services: &Services,
    artifacts: &[String],
    inquiry: &Inquiry,
    callers: &[String],
    now: Timestamp,
) -> Result<Vec<Issued>, Refusal> {
    let unknown = || Code::ArtifactUnresolved.because("the artifact is unknown, used or expired");
    let mut keys = Vec::new();
    for text in artifacts {
        let key = Key::new(Kind::Artifact, &[&Artifact::parse(text)?.encode()]);
        let Waiting { assertion, session } =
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
        redeemed
            .push(services.store.take::<Waiting>(key, now).await?.ok_or_else(unknown)?.assertion);
    }
    Ok(redeemed)
}

pub async fn recall(
    services: &Services,
    ids: &[String],
    inquiry: &Inquiry,
    callers: &[String],
    now: Timestamp,
) -> Result<Vec<Issued>, Refusal> {
    let mut recalled: Vec<Issued> = Vec::new();
    for id in ids {
        let assertion: Option<Issued> =
            services.store.get(Key::new(Kind::Issued, &[id]), now).await?;
        let assertion = assertion.ok_or_else(|| {
            Code::NothingToTell.because(format!("the assertion {id:?} is unknown or expired"))
        })?;
        assertion.is_for(inquiry, callers).map_err(|why| Code::NothingToTell.because(why))?;
        // One ID may stand only once in a response.
        if recalled.iter().all(|earlier| earlier.id != *id) {
            recalled.push(assertion);
        }
    }
    Ok(recalled)
}
