//! Ending a session.

use super::Sso;
use super::cas_server::LOGOUT_PATH;
use super::cookies::FLOW_LIFETIME;
use super::ending::Ending;
use super::hand_off::HANDED_OFF;
use crate::net::Request;
use crate::offload::as_logout;
use crate::refusal::Refusal;
use crate::store::Handle;
use crate::telemetry::metrics::METRICS;
use crate::web::context::Visit;
use crate::web::form::{self, Form};
use crate::web::pages::{ConfirmLogout, Link, Notice, redirect};
use crate::web::paths::LOGIN_PATH;
use crate::web::return_url::{Target, absolute, cas_service};
use crate::web::{Answer, fetch};

pub const LEFT: &str = ".left";

impl Sso {
    pub(super) async fn log_out(&self, request: Request, visit: &Visit<'_>) -> Answer {
        let is_foreign = fetch::is_from(visit.host, request.headers()) == Some(false);
        // Another site's POST comes without the cookie, so it cannot be told that none exists.
        let may_have_session = visit.user.is_some() || request.method() == http::Method::POST;
        let form = Form::read(request, form::SMALL).await?;
        let target = form.optional("target")?;
        // Any site can link here, so then the person is asked.
        if is_foreign && may_have_session {
            let query = form.optional("service")?.map(|service| {
                form_urlencoded::Serializer::for_suffix(String::from("?"), 1)
                    .append_pair("service", service)
                    .finish()
            });
            let action = &format!("{LOGOUT_PATH}{}", query.unwrap_or_default());
            return self.pages.show("Log out?", &ConfirmLogout { action, target });
        }
        // Even with a bad target, the session must end.
        self.leave(visit).await?;
        let target = match (target, form.optional("service")?) {
            (Some(text), _) => {
                Some(Target::ours(&self.config, &absolute(text, visit.host), None)?.url)
            }
            (None, service) => {
                service.and_then(|text| cas_service(&self.config, text).ok()).map(|(.., url)| url)
            }
        };
        if let Some(user) = &visit.user {
            match as_logout(self.log_out_at_partner(user, target.as_ref(), visit)).await {
                Ok(Some(onward)) => return Ok(onward),
                Ok(None) => {}
                // An error page would invite a retry, which has no session left to tell the provider of.
                Err(refusal) => {
                    visit.log_refusal(&refusal);
                    return self.after_logout(None, false);
                }
            }
        }
        if !visit.host.shares_session {
            let mut main = self.config.hosts.main.url_of(LOGOUT_PATH);
            main.query_pairs_mut().extend_pairs(target.map(|target| ("target", target)));
            return redirect(&main);
        }
        match target {
            Some(target) => redirect(&target),
            None => self.logged_out_page(),
        }
    }

    pub fn logged_out_page(&self) -> Answer {
        self.logged_out_page_saying("Your login provider may still remember you. On a shared computer, close the browser too.")
    }

    pub(super) fn logged_out_page_saying(&self, text: &str) -> Answer {
        self.pages.show(
            "You are logged out",
            &Notice {
                text,
                link: Some(Link { text: "Log in again".to_owned(), url: LOGIN_PATH.to_owned() }),
            },
        )
    }

    /// Logs this browser out.
    pub async fn leave(&self, visit: &Visit<'_>) -> Result<(), Refusal> {
        self.end_session(visit).await?;
        // The session may be at another instance, if the load balancer has changed its mind.
        let ids: Vec<_> = self.tokens(visit).map(|token| token.id()).collect();
        if visit.user.is_none() && !ids.is_empty() {
            self.end_everywhere(Ending::Sessions(ids), visit).await?;
        }
        visit.remove_cookie("");
        // A form still open in another tab is this person's, whoever logs in next.
        if let Some(user) = &visit.user {
            visit.set_cookie(
                LEFT,
                &self.seal.close_until(LEFT, &user.token.lineage, visit.now + FLOW_LIFETIME)?,
                Some(FLOW_LIFETIME),
            );
        }
        Ok(())
    }

    /// Ends every session that this browser is known to have.
    pub async fn end_session(&self, visit: &Visit<'_>) -> Result<(), Refusal> {
        let mut lineages: Vec<_> = visit.user.iter().map(|user| user.data.lineage).collect();
        for (name, sealed) in visit
            .cookies_under(HANDED_OFF)
            .filter(|(name, _)| name.bytes().all(|byte| byte.is_ascii_alphanumeric()))
        {
            lineages.extend(self.seal.open_at::<Handle>(HANDED_OFF, sealed, visit.now));
            visit.remove_cookie(&format!("{HANDED_OFF}{name}"));
        }
        for lineage in lineages {
            self.store.close_lineage(lineage, visit.now).await?;
            self.store.end_all(lineage).await?;
        }
        if let Some(person) = visit.person() {
            log_logout(Some(visit), person.partner(), person.account(), "user");
        }
        Ok(())
    }
}

pub fn log_logout(visit: Option<&Visit>, partner: &str, account: &str, by: &str) {
    METRICS.logouts.with_label_values(&[partner]).inc();
    let request = visit.map(|visit| tracing::field::display(visit.id));
    tracing::info!(request, partner, account, by, "logout");
}
