//! A login that we asked a partner for, tied to the browser that was sent there.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::cookies::{FLOW_LIFETIME, end_flow};
use super::{Sso, source_of};
use crate::config::Partner;
use crate::protocol::{Protocol, Verified};
use crate::refusal::{Code, Refusal};
use crate::store::{Error, Key, Kind};
use crate::web::Answer;
use crate::web::context::Visit;
use crate::web::paths::{LOGIN_PATH, WHOAMI_PATH};
use crate::web::return_url::Target;

const PURPOSE: &str = "login";

/// The partner, the target if it fits, and the microsecond of our request. A tuple keeps it short.
#[derive(Serialize, Deserialize)]
struct State(String, Option<String>, #[serde(default)] Option<i64>);

/// A login on its way in.
pub struct Pending<'a> {
    pub partner: &'a Partner,
    /// `None` if it began at the partner.
    pub flow: Option<String>,
    /// When we asked for it.
    pub asked: Option<Timestamp>,
    pub target: Target<'a>,
}

impl Sso {
    /// Returns the ID that the partner must bring back.
    pub(super) async fn expect_login(
        &self,
        partner: &Partner,
        target: &str,
        visit: &Visit<'_>,
    ) -> Result<String, Refusal> {
        // A bare path is taken to be on public_url.
        let path = target
            .strip_prefix(&self.config.hosts.main.origin)
            .filter(|path| path.starts_with('/') && !path.starts_with("//"));
        let mut state = State(
            partner.name.clone(),
            Some(path.unwrap_or(target).to_owned()),
            Some(visit.now.as_microsecond()),
        );
        // A long target waits in the store, so that many tabs do not make the cookies too large.
        let is_short = self.fits_in_flow(&state, visit);
        if !is_short {
            state.1 = None;
        }
        let id = self.begin_flow(PURPOSE, &state, visit)?;
        if !is_short {
            match self
                .store
                .put(Key::new(Kind::Pending, &[PURPOSE, &id]), &target, visit.now + FLOW_LIFETIME)
                .await
            {
                // Strangers can fill the room, so the login goes on, and ends at the app's first page.
                Err(Error::Full(what)) => {
                    tracing::warn!(request = %visit.id, "a long target was not kept: the store holds {what}")
                }
                outcome => outcome?,
            }
        }
        Ok(id)
    }

    pub(super) fn has_pending(&self, id: &str, visit: &Visit) -> bool {
        self.flow::<State>(PURPOSE, id, visit).is_some()
    }

    /// The login that this browser began as `id`.
    pub(super) async fn pending(
        &self,
        protocol: Protocol,
        id: &str,
        visit: &Visit<'_>,
    ) -> Result<Pending<'_>, Refusal> {
        let Some(State(name, target, asked)) = self.flow(PURPOSE, id, visit) else {
            visit.offer(self.config.hosts.main.url_of(LOGIN_PATH).as_str());
            return Err(match visit.cookies.is_empty() {
                true => Code::NoCookie.because("the browser sent none of our cookies; it blocks them, or the login was begun in another"),
                false => Code::NotBegun.because("this browser has no such login under way: it is finished, over 30 minutes old, or another browser's"),
            });
        };
        let partner = self.partner(&name).ok().filter(|partner| partner.speaks(protocol));
        let partner = partner.ok_or_else(|| {
            Code::UnknownPartner.because(format!(
                "the login was begun with `{name}`, which does not speak {protocol}"
            ))
        })?;
        visit.concerns(&name);
        let target = match target {
            Some(target) => target,
            None => self
                .store
                .get(Key::new(Kind::Pending, &[PURPOSE, id]), visit.now)
                .await?
                .unwrap_or_else(|| self.home_of(partner)),
        };
        let target = Target::ours(&self.config, &target, Some(partner))?;
        visit.offer(target.url.as_str());
        Ok(Pending {
            partner,
            flow: Some(id.to_owned()),
            asked: asked.and_then(|asked| Timestamp::from_microsecond(asked).ok()),
            target,
        })
    }

    /// A login that began at the partner. `relay_state` may say where it is going.
    pub(super) fn unsolicited<'a>(
        &'a self,
        partner: &'a Partner,
        relay_state: Option<&str>,
        visit: &Visit,
    ) -> Result<Pending<'a>, Refusal> {
        visit.concerns(&partner.name);
        let home = self.home_of(partner);
        if !source_of(partner)?.allow_unsolicited {
            visit.offer(&home);
            return Err(Code::NotBegun.because("this browser did not ask for this login; to take logins that begin at the partner, set allow_unsolicited = true"));
        }
        let target = Target::ours(
            &self.config,
            relay_state.filter(|state| !state.is_empty()).unwrap_or(&home),
            Some(partner),
        )?;
        Ok(Pending { partner, flow: None, asked: None, target })
    }

    /// Back and reload present a message again, after its flow and so its target are gone.
    pub(super) fn resume_at_home(&self, message: &str, visit: &Visit) -> Option<Answer> {
        let partner = self.partner(visit.person()?.partner()).ok()?;
        let user = visit.user.as_ref().filter(|user| user.data.opened_by == message)?;
        Some(
            Target::ours(&self.config, &self.home_of(partner), None)
                .and_then(|target| self.go_to(&target, user.person(), visit)),
        )
    }

    /// One request is answered once, however many assertions the partner makes for it.
    pub(super) async fn complete(
        &self,
        pending: Pending<'_>,
        login: Verified,
        message: String,
        visit: &Visit<'_>,
    ) -> Answer {
        if pending.partner.speaks(Protocol::Saml2) {
            self.refuse_if_logged_out(&pending.partner.name, &login, pending.asked, visit.now)
                .await?;
        }
        if let Some(id) = &pending.flow {
            if !self.store.use_once(&[PURPOSE, id], visit.now, visit.now + FLOW_LIFETIME).await? {
                return Err(Code::Replayed.because("this login request was answered before"));
            }
            end_flow(id, visit);
        }
        self.accept(pending.partner, login, message, &pending.target, visit).await
    }

    /// The first app that takes the partner's people.
    fn home_of(&self, partner: &Partner) -> String {
        let app = self.config.apps.iter().find(|app| app.login.takes(&partner.name));
        app.map_or(WHOAMI_PATH.to_owned(), |app| app.url.to_string())
    }
}
