//! Lists and ends sessions, for the operator or after a reload.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::tokens::{TokenQuery, revoke_untrusted_tokens};
use super::whose::Whose;
use crate::identity::Identity;
use crate::net::BoxError;
use crate::sso::{EndedBy, Services, log_logout, tell_sites_later};
use crate::store::{LookupKey, SessionId};

#[derive(Serialize, Deserialize)]
pub struct SessionQuery {
    pub revoke: bool,
    #[serde(flatten)]
    pub whose: Whose,
}

#[derive(Serialize, Deserialize)]
pub struct Listed {
    pub account: String,
    pub partner: String,
    pub opened: Timestamp,
    pub last_used: Timestamp,
    pub expires: Timestamp,
}

impl SessionQuery {
    pub(super) async fn run(self, services: &Services) -> Result<Vec<Listed>, BoxError> {
        let store = &services.store;
        let Self { revoke, whose } = self;
        let tokens = TokenQuery { revoke, whose: whose.clone(), app: None, id: None };
        let is_meant =
            move |identity: &Identity| whose.covers(identity.partner(), identity.account());
        let listed =
            list_or_revoke(services, is_meant, revoke.then_some(EndedBy::Operator)).await?;
        // After the sessions, which could otherwise make another.
        if revoke {
            tokens.run(store).await?;
            store.bearers.end_where(|known| {
                known.session.data().is_ok_and(|data| {
                    tokens.whose.covers(data.identity.partner(), data.identity.account())
                })
            });
        }
        Ok(listed)
    }
}

pub async fn end_untrusted(services: &Services) -> Result<(), BoxError> {
    let store = &services.store;
    let config = Arc::clone(&services.config);
    revoke_untrusted_tokens(store, &config).await?;
    store.bearers.end_where(|known| {
        known.entry.is_none()
            && known.session.data().is_ok_and(|data| !config.still_trusts(&data.identity))
    });
    list_or_revoke(
        services,
        move |identity| !config.still_trusts(identity),
        Some(EndedBy::Configuration),
    )
    .await
    .map(drop)
}

async fn list_or_revoke(
    services: &Services,
    is_meant: impl Fn(&Identity) -> bool + Send + 'static,
    ended_by: Option<EndedBy>,
) -> Result<Vec<Listed>, BoxError> {
    let store = &services.store;
    let mut all = store.all_sessions().await?;
    let now = Timestamp::now();
    if ended_by.is_none() {
        all.retain(|session| store.is_live(session, now));
    }
    let chosen = tokio::task::spawn_blocking(move || {
        let chosen = all.iter().filter_map(|session| {
            let data = session.peek().ok()?;
            let identity = Some(data.identity).filter(&is_meant)?;
            let account = identity.account().to_owned();
            let partner = identity.partner().to_owned();
            Some((
                (session.id, data.family),
                Listed {
                    account,
                    partner,
                    opened: session.opened,
                    last_used: session.last_used(),
                    expires: session.expires,
                },
            ))
        });
        chosen.unzip()
    });
    let ((ids, families), mut listed): ((Vec<SessionId>, Vec<LookupKey>), Vec<Listed>) =
        chosen.await?;
    if let Some(by) = ended_by {
        for family in &families {
            store.close_family(*family, now).await?;
        }
        store.end(&ids).await?;
        tell_sites_later(services, families);
        listed.iter().for_each(|session| log_logout(None, &session.partner, &session.account, by));
    }
    listed.sort_by_key(|session| session.opened);
    Ok(listed)
}
