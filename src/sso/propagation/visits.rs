//! Where a session family has gone, and what each site calls it.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::identity::Subject;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::store::{Key, Kind, LookupKey};
use crate::web::context::UserSession;

/// A later format takes another name, and still reads this one.
const PURPOSE: &str = "visits 1";
/// Each CAS ticket is one.
const MAX_VISITS: usize = 100;
const LOCK_LEASE: SignedDuration = SignedDuration::from_secs(2);

#[derive(Clone, Serialize, Deserialize)]
pub struct Visit {
    pub partner: String,
    pub session: SessionThere,
}

#[derive(Clone, Serialize, Deserialize)]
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

impl Visit {
    fn is_same(&self, other: &Self) -> bool {
        serde_json::to_vec(self).ok() == serde_json::to_vec(other).ok()
    }
}

/// Call it before the site is given anything, so that no session there is unknown here.
pub async fn note_visit(
    services: &Services,
    user: &UserSession,
    visit: Visit,
) -> Result<(), Refusal> {
    change(services, user.data.family, |visits| {
        visits.all.retain(|earlier| !earlier.is_same(&visit));
        if visits.all.len() >= MAX_VISITS {
            // The oldest of the site that has most, so that no site is forgotten altogether.
            let share = |one: &Visit| {
                visits.all.iter().filter(|other| other.partner == one.partner).count()
            };
            let oldest = visits.all.iter().enumerate().rev().max_by_key(|(_, one)| share(one));
            visits.all.remove(oldest.map_or(0, |(position, _)| position));
        }
        visits.all.push(visit);
        visits.until = visits.until.max(user.session.expires);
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
    change(services, family, |visits| {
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
    edit: impl FnOnce(&mut Visits),
) -> Result<(), Refusal> {
    let store = &services.store;
    let name = family.to_text();
    let lock = Key::new(Kind::Used, &[PURPOSE, &name]);
    let give_up = Timestamp::now() + LOCK_LEASE * 2;
    while store.count(lock, 1, Timestamp::now(), Timestamp::now() + LOCK_LEASE).await? != 1 {
        if Timestamp::now() > give_up {
            return Err(
                Code::Unavailable.because("this session is going to too many sites at once")
            );
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    let sealed: Option<String> =
        store.get(Key::new(Kind::Sent, &[PURPOSE, &name]), Timestamp::now()).await?;
    let known = sealed.and_then(|sealed| services.seal.open_at(PURPOSE, &sealed, Timestamp::now()));
    let mut visits: Visits = known.unwrap_or_default();
    edit(&mut visits);
    if visits.until > Timestamp::now() {
        put_sealed(services, PURPOSE, &name, &visits, visits.until).await?;
    }
    store.take::<i64>(lock, Timestamp::now()).await?;
    Ok(())
}

/// Sealed, since a ticket or a provider's token may be in it.
pub(super) async fn put_sealed(
    services: &Services,
    purpose: &str,
    name: &str,
    value: &impl Serialize,
    until: Timestamp,
) -> Result<(), Refusal> {
    let sealed = services.seal.seal_until(purpose, value, until)?;
    Ok(services.store.put(Key::new(Kind::Sent, &[purpose, name]), &sealed, until).await?)
}

pub(super) async fn take_sealed<T: DeserializeOwned>(
    services: &Services,
    purpose: &str,
    name: &str,
) -> Result<Option<T>, Refusal> {
    let now = Timestamp::now();
    let sealed: Option<String> =
        services.store.take(Key::new(Kind::Sent, &[purpose, name]), now).await?;
    Ok(sealed.and_then(|sealed| services.seal.open_at(purpose, &sealed, now)))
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
