//! Logout, and the page that shows who someone is.

use http::header::ACCEPT;

use super::form::{self, Form};
use super::pages::{ConfirmLogout, Link, Notice, Whoami, json, redirect};
use super::target::Target;
use super::{Answer, LOGIN_PATH, LOGOUT_PATH, Sso, Visit};
use crate::net::Request;
use crate::refusal::Refusal;

impl Sso {
    pub(super) async fn log_out(&self, request: Request, visit: &Visit<'_>) -> Answer {
        let is_cross_origin = visit.is_cross_origin(request.headers());
        let form = Form::read(request, form::SMALL).await?;
        // Any site can link here, so then the person is asked.
        if is_cross_origin {
            let action = LOGOUT_PATH;
            return self
                .pages
                .show("Log out?", &ConfirmLogout { action, target: form.optional("target")? });
        }
        // Even with a bad target, the session must end.
        self.end_session(visit).await?;
        let mut response = match form.optional("target")? {
            Some(target) => redirect(&Target::ours(&self.config, target, None)?.url)?,
            None => self.pages.show("You are logged out", &Notice {
                text: "Your login provider may still remember you. On a shared computer, close the browser too.",
                link: Some(Link { text: "Log in again".to_owned(), url: LOGIN_PATH.to_owned() }),
            })?,
        };
        self.set_session_cookie(&mut response, visit.host, None);
        Ok(response)
    }

    pub(super) async fn end_session(&self, visit: &Visit<'_>) -> Result<(), Refusal> {
        let Some((session, data)) = &visit.session else {
            return Ok(());
        };
        for id in session.with_predecessors() {
            self.store.end(id).await?;
        }
        tracing::info!(request = %visit.id, partner = data.identity.partner(), account = data.identity.account(), "logout");
        Ok(())
    }

    pub fn whoami(&self, request: &Request, visit: &Visit) -> Answer {
        let accepts =
            request.headers().get(ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let wants_json = accepts.contains("application/json");
        let mut response = match (&visit.session, wants_json) {
            (Some((_, data)), false) => self.pages.show(
                "You are logged in",
                &Whoami { person: &data.identity, logout: LOGOUT_PATH },
            )?,
            (Some((session, data)), true) => {
                let (person, claims) = (&data.identity, data.identity.claims());
                json(&serde_json::json!({
                    "account": person.account(),
                    "partner": person.partner(),
                    "issuer": claims.issuer,
                    "subject": claims.subject,
                    "auth_method": claims.auth_method,
                    "auth_time": format!("{:.0}", claims.auth_time),
                    "expires": format!("{:.0}", session.expires),
                    "attributes": claims.attributes,
                }))
            }
            (None, false) => self.pages.show(
                "You are not logged in",
                &Notice {
                    text: "This browser has no session here.",
                    link: Some(Link { text: "Log in".to_owned(), url: LOGIN_PATH.to_owned() }),
                },
            )?,
            (None, true) => json(
                &serde_json::json!({ "login_url": format!("{}{LOGIN_PATH}", visit.host.origin) }),
            ),
        };
        if visit.session.is_none() {
            *response.status_mut() = http::StatusCode::UNAUTHORIZED;
        }
        Ok(response)
    }
}
