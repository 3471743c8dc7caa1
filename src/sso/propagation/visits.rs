//! Where a session family has gone, and what each site calls it.

use jiff::{SignedDuration, Timestamp};

use serde::{Deserialize, Serialize};

use crate::identity::Subject;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::sealed::{get_sealed, put_sealed, take_sealed};
use crate::store::LookupKey;
use crate::web::context::UserSession;

/// A later format takes another name, and still reads this one.
const PURPOSE: &str = "visits 1";
/// Each CAS ticket is one.
const MAX_VISITS: usize = 100;
const LOCK_LEASE: SignedDuration = SignedDuration::from_secs(2);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Visit {
    pub partner: String,
    pub session: SessionThere,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum SessionThere {
    Saml2 {
        subject: Subject,
        index: String,
    },
    Cas {
        service: String,
        ticket: String,
    },
    Wsfed {
        reply_url: String,
    },
    /// SAML 1.x has no logout.
    Saml1,
}

#[derive(Default, Serialize, Deserialize)]
struct Visits {
    all: Vec<Visit>,
    until: Timestamp,
}

/// Call it before the site is given anything, so that no session there is unknown here.
pub async fn note_visit(
    services: &Services,
    user: &UserSession,
    visit: Visit,
) -> Result<(), Refusal> {
    let expires = user.session.expires;
    change(services, user.data.family, move |visits| {
        visits.all.retain(|earlier| *earlier != visit);
        if visits.all.len() >= MAX_VISITS {
            // The oldest of the site that has most, so that no site is forgotten altogether.
            let share = |one: &Visit| {
                visits.all.iter().filter(|other| other.partner == one.partner).count()
            };
            let oldest = visits.all.iter().enumerate().rev().max_by_key(|(_, one)| share(one));
            visits.all.remove(oldest.map_or(0, |(position, _)| position));
        }
        visits.all.push(visit);
        visits.until = visits.until.max(expires);
    })
    .await?;
    if services.store.session(user.session.id, Timestamp::now()).await?.is_none() {
        return Err(Code::Expired.because("the session ended while it was being passed on"));
    }
    Ok(())
}

/// For a SAML 2.0 site that has itself asked for the logout.
pub async fn forget_visits(
    services: &Services,
    family: LookupKey,
    partner: &str,
) -> Result<(), Refusal> {
    let partner = partner.to_owned();
    change(services, family, move |visits| {
        visits.all.retain(|visit| {
            visit.partner != partner || !matches!(visit.session, SessionThere::Saml2 { .. })
        });
    })
    .await
}

/// Of any number of racing callers, one gets them.
pub async fn take_visits(services: &Services, family: LookupKey) -> Result<Vec<Visit>, Refusal> {
    let visits: Option<Visits> = take_sealed(services, PURPOSE, &family.to_text()).await?;
    Ok(visits.unwrap_or_default().all)
}

/// One change at a time across nodes, since tabs may open several sites at once.
async fn change(
    services: &Services,
    family: LookupKey,
    edit: impl FnOnce(&mut Visits) + Send + 'static,
) -> Result<(), Refusal> {
    let name = [PURPOSE, &family.to_text()];
    let work = read_and_write(services.clone(), family.to_text(), edit);
    let outcome = services.store.with_lock(&name, LOCK_LEASE, LOCK_LEASE * 2, work).await?;
    outcome.ok_or_else(|| {
        Code::Unavailable.because("this session is going to too many sites at once")
    })?
}

async fn read_and_write(
    services: Services,
    name: String,
    edit: impl FnOnce(&mut Visits),
) -> Result<(), Refusal> {
    let mut visits: Visits = get_sealed(&services, PURPOSE, &name).await?.unwrap_or_default();
    edit(&mut visits);
    if visits.until > Timestamp::now() {
        put_sealed(&services, PURPOSE, &name, &visits, visits.until).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn visits_of_format_1_are_read_whole() {
        let fixture = include_str!("../../../tests/fixtures/visits-1.json").trim();
        let visits: Visits = serde_json::from_str(fixture).unwrap();
        assert_eq!(serde_json::to_string(&visits).unwrap(), fixture);
    }
}
