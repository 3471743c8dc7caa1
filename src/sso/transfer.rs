//! The intersite transfer service: vouches for someone who is logged in here to a partner.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::form::Form;
use super::pages::redirect;
use super::{Answer, Sso, Visit, target};
use crate::config::{Destination, Message, Partner, Site};
use crate::identity::Identity;
use crate::protocol::new_id;
use crate::protocol::saml1::{Artifact, AssertionDraft, Confirmation, Statement, Subject};
use crate::refusal::{Code, Refusal};
use crate::store::{Key, Kind, SessionId};

/// An assertion that waits for its artifact to be resolved.
#[derive(Serialize, Deserialize)]
pub struct Waiting {
    pub partner: String,
    pub session: SessionId,
    pub assertion: String,
}

impl Sso {
    pub(super) async fn transfer(&self, form: &Form, visit: &Visit<'_>) -> Answer {
        let site = &self.config.site;
        let target = form.required(&site.target_parameter)?;
        let (partner, destination) = target::destination(&self.config, target)?;
        visit.concerns(&partner.name);
        let mut consumer = destination.artifact_url.clone().ok_or_else(|| {
            Code::ForeignTarget.because("the partner whose `targets` match has no artifact_url")
        })?;
        let session =
            visit.session.as_ref().filter(|(_, data)| destination.takes(data.identity.partner()));
        let Some((session, data)) = session else {
            let mut here = site.artifact_url.clone();
            here.query_pairs_mut().append_pair(&site.target_parameter, target);
            return self.ask_to_log_in(here.as_str(), &destination.login);
        };

        let draft =
            draft(site, partner, destination, &data.identity, visit.now, site.artifact_timeout)?;
        let id = draft.id.clone();
        let assertion = self
            .compute(partner, move |config, partner| {
                draft.write(partner.signer(Message::Assertion, &config.site))
            })
            .await?;
        let artifact = Artifact::generate(site.source_id).encode();
        let waiting = Waiting { partner: partner.name.clone(), session: session.id, assertion };
        self.store
            .put(
                Key::new(Kind::Artifact, &[&artifact]),
                &waiting,
                visit.now + site.artifact_timeout,
            )
            .await?;
        tracing::info!(request = %visit.id, partner = partner.name, account = data.identity.account(), assertion_id = id, "issued");

        consumer
            .query_pairs_mut()
            .append_pair(&site.target_parameter, target)
            .append_pair(&site.artifact_parameter, &artifact);
        redirect(&consumer)
    }
}

fn draft(
    site: &Site,
    partner: &Partner,
    destination: &Destination,
    person: &Identity,
    now: Timestamp,
    lifetime: SignedDuration,
) -> Result<AssertionDraft, Refusal> {
    let [name] = <[String; 1]>::try_from(destination.subject.expand(person)).map_err(|names| {
        Code::NoAccount
            .because(format!("the destination's `subject` gives {} values, not one", names.len()))
    })?;
    let released = destination
        .attributes
        .iter()
        .map(|(name, template)| (name.clone(), template.expand(person)));
    let claims = person.claims();
    Ok(AssertionDraft {
        id: new_id(),
        version: destination.version,
        issuer: site.issuer.clone(),
        issued: now,
        // Some receivers allow no skew of their own.
        not_before: now - site.clock_skew,
        not_on_or_after: now + lifetime,
        audience: partner.issuer.clone(),
        subject: Subject {
            name,
            qualifier: destination.name_qualifier.clone(),
            format: destination.name_format.clone(),
        },
        confirmation: Some(Confirmation::Artifact),
        statements: vec![
            Statement::Authentication {
                method: claims.auth_method.clone(),
                time: claims.auth_time,
            },
            Statement::Attributes {
                namespace: destination.attribute_namespace.clone(),
                attributes: released.filter(|(_, values)| !values.is_empty()).collect(),
            },
        ],
    })
}
