//! Writes our SAML 1.x assertions.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use crate::config::{Destination, Partner, Site};
use crate::identity::Subject;
use crate::protocol::new_id;
use crate::protocol::saml1::{AssertionDraft, Confirmation, Statement};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::issue::grant::{note_sent, subject_for};
use crate::sso::issue::issued::{Issued, record_issued};
use crate::sso::transport::verify::offload_for;
use crate::web::context::{LoggedIn, Visit};

/// An assertion for `partner`, as yet with no statement.
pub fn new_assertion(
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

/// Issues the assertion that logs `user` in at a partner. `audience` replaces the partner's own.
pub async fn vouch(
    services: &Services,
    partner: &Arc<Partner>,
    user: &LoggedIn,
    profile: Confirmation,
    audience: Option<String>,
    visit: &Visit<'_>,
) -> Result<Issued, Refusal> {
    partner.as_destination()?.login.check_account(user.person())?;
    if user.person().claims().stays_here {
        return Err(Code::PartnerNotAllowed
            .because("the login has a ProxyRestriction, so it may not go on to another site"));
    }
    let (now, data) = (visit.now, Arc::clone(&user.data));
    let (assertion, name) = offload_for(services, partner, move |config, partner| {
        let (site, destination, person) = (&config.site, partner.as_destination()?, &data.identity);
        let lifetime = if profile == Confirmation::Artifact {
            site.artifact_timeout
        } else {
            site.assertion_timeout
        };
        let mut draft = new_assertion(
            site,
            partner,
            destination,
            subject_for(destination, person)?,
            now,
            lifetime,
        );
        draft.audience = audience.or(draft.audience);
        draft.confirmation = Some(profile);
        draft.statements = vec![
            Statement::authentication(person.claims()),
            Statement::Attributes {
                namespace: destination.attribute_namespace.clone(),
                attributes: destination.attributes.apply(person)?,
            },
        ];
        Ok((Issued::new(&draft, partner, site)?, draft.subject.name))
    })
    .await?;
    record_issued(services, &assertion, user.person().account(), visit).await?;
    note_sent(services, partner, &name, &user.session).await?;
    Ok(assertion)
}
