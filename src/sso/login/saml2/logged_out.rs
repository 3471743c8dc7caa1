//! Remembers a provider's LogoutRequest, so that an assertion which was held back until after it
//! logs nobody in (SAML 2.0 Core, section 3.7.3.1).

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::protocol::Verified;
use crate::protocol::saml2::LogoutRequest;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::store::{Key, Kind};
use crate::web::context::RequestContext;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct LoggedOut {
    /// By our clock.
    received: Timestamp,
    /// By the provider's.
    issued: Timestamp,
    /// Until then even a later assertion is refused. Only for a request that names its sessions.
    lapses: Option<Timestamp>,
}

impl LoggedOut {
    /// `asked` is when we sent the request that the assertion answers, if we did.
    fn covers(&self, issued: Timestamp, asked: Option<Timestamp>, now: Timestamp) -> bool {
        if asked.is_some_and(|asked| asked > self.received) {
            return false;
        }
        issued <= self.issued || self.lapses.is_some_and(|lapses| now < lapses)
    }
}

pub async fn remember_logout(
    services: &Services,
    partner: &str,
    request: &LogoutRequest,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    let LogoutRequest { used, subject, session_indexes, .. } = request;
    let mut record = LoggedOut { received: context.now, issued: used.issued, lapses: None };
    let mut keys = vec![key(partner, &subject.name, None)];
    if !session_indexes.is_empty() {
        record.lapses = Some(used.lapses);
        keys =
            session_indexes.iter().map(|index| key(partner, &subject.name, Some(index))).collect();
    }
    let writes =
        keys.into_iter().map(|key| services.store.put(key, &record, used.remembered_until()));
    futures_util::future::try_join_all(writes).await?;
    Ok(())
}

pub async fn refuse_if_logged_out(
    services: &Services,
    partner: &str,
    login: &Verified,
    asked: Option<Timestamp>,
    now: Timestamp,
) -> Result<(), Refusal> {
    let name = &login.subject().name;
    let by_index = login.session_index.as_deref().map(|index| key(partner, name, Some(index)));
    for key in by_index.into_iter().chain([key(partner, name, None)]) {
        if let Some(logout) = services.store.get::<LoggedOut>(key, now).await?
            && login.replay_ids().iter().any(|used| logout.covers(used.issued, asked, now))
        {
            return Err(Code::Expired.because(format!(
                "the provider logged this session out at {:.0}, before its assertion arrived",
                logout.received
            )));
        }
    }
    Ok(())
}

fn key(partner: &str, subject: &str, session_index: Option<&str>) -> Key {
    let parts: Vec<_> = ["logged out", partner, subject].into_iter().chain(session_index).collect();
    Key::new(Kind::Used, &parts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_logout_covers_what_was_issued_before_it_and_never_what_we_asked_for_after_it() {
        let at = |second| Timestamp::from_second(second).unwrap();
        for (lapses, issued, asked, now, is_covered) in [
            (None, 100, None, 900, true),
            (None, 101, None, 110, false),
            (None, 100, Some(104), 110, true),
            (None, 100, Some(106), 110, false),
            (Some(200), 101, Some(104), 199, true),
            (Some(200), 101, Some(104), 200, false),
            (Some(200), 101, Some(106), 110, false),
        ] {
            let logout = LoggedOut { received: at(105), issued: at(100), lapses: lapses.map(at) };
            assert_eq!(logout.covers(at(issued), asked.map(at), at(now)), is_covered);
        }
    }
}
