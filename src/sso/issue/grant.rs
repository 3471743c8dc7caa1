//! What a partner may be told of a user.

use std::sync::Arc;

use crate::config::{Destination, Partner};
use crate::identity::{Identity, Subject};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::store::{Key, Kind, Session};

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

/// Lets `partner` ask about `name` for as long as this session lives.
pub async fn note_sent(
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
