//! What a partner may be told of a user. Every issuing protocol starts here.

use std::sync::Arc;

use jiff::Timestamp;

use crate::config::{Destination, Partner};
use crate::identity::{Attributes, Identity, Subject};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::transport::verify::offload_for;
use crate::store::{Key, Kind, Session};
use crate::web::context::UserSession;

/// Only [`grant`] makes one, so no protocol can skip its checks.
pub struct Grant {
    partner: Arc<Partner>,
    /// Our own name for the user, for the audit log.
    pub account: String,
    pub subject: Subject,
    pub attributes: Attributes,
    pub auth_time: Timestamp,
    pub auth_method: String,
}

impl Grant {
    pub fn partner(&self) -> &Arc<Partner> {
        &self.partner
    }
}

/// Checks that `user` may go on to `partner`, applies its mappers, and notes where the session went.
pub async fn grant(
    services: &Services,
    partner: &Arc<Partner>,
    user: &UserSession,
) -> Result<Grant, Refusal> {
    grant_as(services, partner, user, |subject, _| Ok(subject)).await
}

/// The same, under the name that `rename` makes of the mappers' results.
pub async fn grant_as(
    services: &Services,
    partner: &Arc<Partner>,
    user: &UserSession,
    rename: impl FnOnce(Subject, &Attributes) -> Result<Subject, Refusal>,
) -> Result<Grant, Refusal> {
    check_allowed(partner.as_destination()?, user.identity())?;
    let data = Arc::clone(&user.data);
    // A mapper may be a script.
    let (subject, attributes) = offload_for(services, partner, move |_, partner| {
        let destination = partner.as_destination()?;
        let subject = subject_for(destination, &data.identity)?;
        Ok((subject, destination.attributes.apply(&data.identity)?))
    })
    .await?;
    let subject = rename(subject, &attributes)?;
    note_sent(services, partner, &subject.name, &user.session).await?;
    let claims = user.identity().claims();
    Ok(Grant {
        partner: Arc::clone(partner),
        account: user.identity().account().to_owned(),
        subject,
        attributes,
        auth_time: claims.auth_time,
        auth_method: claims.auth_method.clone(),
    })
}

pub fn check_allowed(destination: &Destination, identity: &Identity) -> Result<(), Refusal> {
    if !destination.login.allows(identity.partner()) {
        return Err(Code::PartnerNotAllowed
            .because(format!("the destination's `login` does not list `{}`", identity.partner())));
    }
    destination.login.check_account(identity)?;
    // SAML 2.0 Core, section 2.5.1.6.
    if identity.claims().proxy_restricted {
        return Err(Code::PartnerNotAllowed
            .because("the login has a ProxyRestriction, so it may not go on to another site"));
    }
    Ok(())
}

/// What `destination` calls this person.
pub fn subject_for(destination: &Destination, identity: &Identity) -> Result<Subject, Refusal> {
    let [name] = <[String; 1]>::try_from(destination.subject.apply(identity)).map_err(|names| {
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

/// Lets `partner` ask about `name` for as long as this session lives.
async fn note_sent(
    services: &Services,
    partner: &Arc<Partner>,
    name: &str,
    session: &Session,
) -> Result<(), Refusal> {
    Ok(services
        .store
        .put(Key::new(Kind::Sent, &[&partner.name, name]), &session.id, session.expires)
        .await?)
}
