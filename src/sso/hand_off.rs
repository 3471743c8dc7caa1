//! Carries a session from the main host to one that its cookie does not reach.
//!
//! The other host gives the browser a flow cookie and sends it to the main host, which sends it
//! back with a code. The code works once, and only beside that cookie.

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};

use super::Sso;
use super::cookies::end_flow;
use crate::config::Host;
use crate::crypto::digest::fingerprint;
use crate::refusal::Code;
use crate::store::Token;
use crate::web::Answer;
use crate::web::context::Visit;
use crate::web::form::Form;
use crate::web::pages::redirect;
use crate::web::paths::{HAND_OFF_PATH, hand_off_url};
use crate::web::return_url::Target;

/// At the main host, the sessions that went elsewhere, so that a logout finds them all even if a
/// login in another tab has since replaced the session cookie.
pub const HANDED_OFF: &str = ".out.";
const PURPOSE: &str = "hand-off";
const CODE_LIFETIME: SignedDuration = SignedDuration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct Ticket {
    token: Token,
    flow: String,
    target: String,
}

impl Sso {
    pub(super) async fn hand_off(&self, form: &Form, visit: &Visit<'_>) -> Answer {
        if let Some(code) = form.optional("code")? {
            return self.take_over(code, visit).await;
        }
        let target = Target::ours(&self.config, form.required("target")?, None)?;
        match (form.optional("flow")?, target.host.filter(|host| !host.shares_session)) {
            (Some(flow), Some(host)) if visit.host.shares_session => {
                self.hand_over(flow, host, &target, visit).await
            }
            (None, Some(host)) if std::ptr::eq(host, visit.host) => {
                self.ask_main_host(&target, visit)
            }
            _ => {
                Err(Code::ForeignTarget
                    .because("the target is not on a host that needs a hand-off"))
            }
        }
    }

    pub(super) fn ask_main_host(&self, target: &Target, visit: &Visit) -> Answer {
        let mut url = hand_off_url(&self.config.hosts.main, &target.url);
        url.query_pairs_mut().append_pair("flow", &self.begin_flow(PURPOSE, &(), visit)?);
        redirect(&url)
    }

    async fn hand_over(
        &self,
        flow: &str,
        host: &Host,
        target: &Target<'_>,
        visit: &Visit<'_>,
    ) -> Answer {
        let user = visit.user.as_ref().filter(|user| {
            target.admits(user.person().partner()).is_ok()
                && !target.needs_fresh_login(&self.config, user.person(), visit.now)
        });
        let Some(user) = user else {
            return self.begin_login(target, None, visit).await;
        };
        // One cookie for a lineage, however often its person logs in again.
        let name: String = fingerprint(&format!("{:?}", user.token.lineage.0))
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .take(8)
            .collect();
        visit.set_cookie(
            &format!("{HANDED_OFF}{name}"),
            &self.seal.close_until(HANDED_OFF, &user.data.lineage, user.session.expires)?,
            Some(user.session.expires.duration_since(visit.now)),
        );

        let ticket =
            Ticket { token: user.token, flow: flow.to_owned(), target: target.url.to_string() };
        let mut url = host.url_of(HAND_OFF_PATH);
        url.query_pairs_mut().append_pair(
            "code",
            &self.seal.close_until(
                &format!("{PURPOSE} {}", host.origin),
                &ticket,
                visit.now + CODE_LIFETIME,
            )?,
        );
        redirect(&url)
    }

    async fn take_over(&self, code: &str, visit: &Visit<'_>) -> Answer {
        let ticket: Ticket = self
            .seal
            .open_at(&format!("{PURPOSE} {}", visit.host.origin), code, visit.now)
            .ok_or_else(|| {
                Code::Expired.because("the hand-off code has expired, or is not for this host")
            })?;
        let target = Target::ours(&self.config, &ticket.target, None)?;
        visit.offer(target.url.as_str());
        // Used up even by the wrong browser, which may have been lured into fetching it.
        if !self
            .store
            .use_once(&[PURPOSE, &ticket.flow], visit.now, visit.now + CODE_LIFETIME)
            .await?
        {
            return Err(Code::Replayed.because("the hand-off code was used before"));
        }
        self.store.flush().await?;
        self.flow::<()>(PURPOSE, &ticket.flow, visit).ok_or_else(|| {
            Code::NoCookie
                .because("the hand-off was begun in another browser, or this one blocks cookies")
        })?;
        end_flow(&ticket.flow, visit);
        let user = self
            .session_of(ticket.token, visit.now)
            .await?
            .ok_or_else(|| Code::Expired.because("the session ended during its hand-off"))?;
        let response = self.go_to(&target, user.person(), visit)?;
        self.set_session_cookie(ticket.token, visit)?;
        Ok(response)
    }
}
