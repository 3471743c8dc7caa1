//! Writes our SAML 1.x assertions.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use crate::config::{Destination, Partner, Site};
use crate::identity::Subject;
use crate::protocol::new_id;
use crate::protocol::saml1::{AssertionDraft, Confirmation, Statement};
use crate::refusal::Refusal;
use crate::sso::Services;
use crate::sso::issue::grant::Grant;
use crate::sso::issue::issued::{Issued, record_issued};
use crate::sso::transport::verify::offload_for;
use crate::web::context::RequestContext;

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

/// Issues the assertion that logs a user in at a partner. `audience` replaces the partner's own.
pub async fn issue_assertion(
    services: &Services,
    grant: Grant,
    profile: Confirmation,
    audience: Option<String>,
    context: &RequestContext<'_>,
) -> Result<Issued, Refusal> {
    let now = context.now;
    let partner = Arc::clone(grant.partner());
    let account = grant.account.clone();
    let assertion = offload_for(services, &partner, move |config, partner| {
        let site = &config.site;
        let destination = partner.as_destination()?;
        let lifetime = match profile {
            Confirmation::Artifact => site.artifact_timeout,
            Confirmation::Bearer => site.assertion_timeout,
        };
        let mut draft = new_assertion(site, partner, destination, grant.subject, now, lifetime);
        draft.audience = audience.or(draft.audience);
        draft.confirmation = Some(profile);
        draft.statements = vec![
            Statement::authentication(&grant.auth_method, grant.auth_time),
            Statement::Attributes {
                namespace: destination.attribute_namespace.clone(),
                attributes: grant.attributes,
            },
        ];
        Issued::new(&draft, partner, site)
    })
    .await?;
    record_issued(services, &assertion, &account, context).await?;
    Ok(assertion)
}
