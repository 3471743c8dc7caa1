//! Ending a session.

use super::form::{self, Form};
use super::hand_off::HANDED_OFF;
use super::pages::{ConfirmLogout, Link, Notice, redirect};
use super::target::{Target, absolute};
use super::{Answer, LOGIN_PATH, LOGOUT_PATH, Sso, Visit, fetch};
use crate::net::Request;
use crate::refusal::Refusal;
use crate::store::SessionId;

impl Sso {
    pub(super) async fn log_out(&self, request: Request, visit: &Visit<'_>) -> Answer {
        let is_foreign = fetch::is_from(visit.host, request.headers()) == Some(false);
        // Another site's POST comes without the cookie, so it cannot be told that none exists.
        let may_have_session = visit.user.is_some() || request.method() == http::Method::POST;
        let form = Form::read(request, form::SMALL).await?;
        let target = form.optional("target")?;
        // Any site can link here, so then the person is asked.
        if is_foreign && may_have_session {
            return self.pages.show("Log out?", &ConfirmLogout { action: LOGOUT_PATH, target });
        }
        // Even with a bad target, the session must end.
        self.end_session(visit).await?;
        visit.remove_cookie("");
        let target = target
            .map(|text| Target::ours(&self.config, &absolute(text, visit.host), None))
            .transpose()?;
        if !visit.host.shares_session {
            let mut main = self.config.hosts.main.url_of(LOGOUT_PATH);
            main.query_pairs_mut().extend_pairs(target.map(|target| ("target", target.url)));
            return redirect(&main);
        }
        match target {
            Some(target) => redirect(&target.url),
            None => self.logged_out_page(),
        }
    }

    pub fn logged_out_page(&self) -> Answer {
        self.pages.show("You are logged out", &Notice {
            text: "Your login provider may still remember you. On a shared computer, close the browser too.",
            link: Some(Link { text: "Log in again".to_owned(), url: LOGIN_PATH.to_owned() }),
        })
    }

    /// Ends every session that this browser is known to have.
    pub async fn end_session(&self, visit: &Visit<'_>) -> Result<(), Refusal> {
        let mut ids =
            visit.user.as_ref().map(|user| user.session.with_predecessors()).unwrap_or_default();
        for (name, sealed) in visit
            .cookies_under(HANDED_OFF)
            .filter(|(name, _)| name.bytes().all(|byte| byte.is_ascii_alphanumeric()))
        {
            ids.extend(self.open_text::<SessionId>(HANDED_OFF, sealed, visit.now));
            visit.remove_cookie(&format!("{HANDED_OFF}{name}"));
        }
        for id in ids {
            self.store.end(id).await?;
        }
        if let Some(person) = visit.person() {
            tracing::info!(request = %visit.id, partner = person.partner(), account = person.account(), "logout");
        }
        Ok(())
    }
}
