//! Forwards a request, with a login before it or in its middle where the app needs one.

use std::sync::Arc;

use http::Method;
use http::header::{COOKIE, LOCATION, SET_COOKIE};
use http::request::Parts;
use hyper::body::Body as _;
use jiff::Timestamp;
use url::Url;

use super::attempt::{AppSession, app_session, forget_shared_session};
use super::browser::{read_page, request_for};
use super::page::may_have_password_field;
use crate::config::{App, FormLogin};
use crate::crypto::base64;
use crate::delivery::agent::{Agent, AppAccess, ask_for_password};
use crate::delivery::form_login::browser::AppConnection;
use crate::net::{Body, Request, Response};
use crate::proxy::{Forwarding, offer_only_gzip, peek_html};
use crate::refusal::{Code, Refusal};
use crate::web::Answer;
use crate::web::context::{RequestContext, UserSession};
use crate::web::pages::redirect;

/// Begins the name of our cookie that says that this browser was logged in to an app.
const LOGGED_IN_COOKIE: &str = ".in.";

/// One request of one person.
pub struct FormLoginExchange<'a> {
    pub access: &'a Arc<AppAccess>,
    pub app: &'a App,
    pub settings: &'a FormLogin,
    pub person: &'a UserSession,
    pub forwarding: Forwarding<'a>,
    pub context: &'a RequestContext<'a>,
}

impl FormLoginExchange<'_> {
    pub async fn run(&self, request: Request) -> Answer {
        let (mut head, body) = request.into_parts();
        offer_only_gzip(&mut head.headers);
        let can_repeat = head.method == Method::GET && body.is_end_stream();
        let mut session = None;
        // Some apps show their pages to strangers too, so the first login cannot wait for a form.
        if !self.was_logged_in() {
            let agent = self.agent(&head)?;
            session = Box::pin(app_session(&agent, Timestamp::MIN)).await?;
            if session.is_none() {
                return ask_for_password(&agent, &head, self.context);
            }
        }
        let mut answer = self.send(&head, body, session.as_ref()).await?;
        if !self.asks_for_login(&mut answer, &head, session.as_ref()).await? {
            return Ok(answer);
        }
        if !can_repeat {
            if !self.shows_form_at(&self.settings.page, &head, session.as_ref()).await? {
                return Ok(answer);
            }
            forget_shared_session(&self.agent(&head)?).await?;
            self.context.remove_cookie(&self.cookie_name());
            self.context.set_retry_url(self.app.url.as_str());
            return Err(Code::FormLost.because("the app's own session had ended"));
        }
        Box::pin(self.log_in_again(head)).await
    }

    async fn log_in_again(&self, head: Parts) -> Answer {
        let agent = self.agent(&head)?;
        let Some(session) = app_session(&agent, self.context.now).await? else {
            return self.without_password(&agent, &head);
        };
        let mut answer = self.send(&head, Body::default(), Some(&session)).await?;
        if !self.asks_for_login(&mut answer, &head, Some(&session)).await? {
            return Ok(answer);
        }
        if !self.is_login_page(head.uri.path()) || self.is_login_page(self.app.url.path()) {
            // The login has worked, so this page is not for this person, or just has the form in it.
            return Ok(answer);
        }
        // This app shows its form even to those who are logged in.
        let mut onward = redirect(&self.app.url)?;
        onward.headers_mut().extend(
            answer.headers().get_all(SET_COOKIE).iter().map(|cookie| (SET_COOKIE, cookie.clone())),
        );
        Ok(onward)
    }

    fn without_password(&self, agent: &Agent, head: &Parts) -> Answer {
        self.context.remove_cookie(&self.cookie_name());
        ask_for_password(agent, head, self.context)
    }

    async fn send(&self, head: &Parts, body: Body, session: Option<&AppSession>) -> Answer {
        let forwarding =
            Forwarding { new_cookies: session.map(|session| &session.jar), ..self.forwarding };
        let answer = self
            .access
            .proxy
            .forward(
                Request::from_parts(head.clone(), body).into(),
                self.app,
                self.context,
                &forwarding,
            )
            .await?;
        if session.is_some() {
            self.context.set_cookie(&self.cookie_name(), &self.cookie_value(), None);
        }
        Ok(answer)
    }

    /// Whether the answer is the login form, or a redirect to it.
    async fn asks_for_login(
        &self,
        answer: &mut Response,
        head: &Parts,
        session: Option<&AppSession>,
    ) -> Result<bool, Refusal> {
        let Some(location) =
            answer.headers().get(LOCATION).filter(|_| answer.status().is_redirection())
        else {
            return self.has_form(answer).await;
        };
        let here = self.context.host.url_of(head.uri.path());
        let next = location.to_str().ok().and_then(|location| here.join(location).ok());
        // After a POST, the browser follows the redirect with a GET, which is dealt with then.
        match next.filter(|next| head.method == Method::GET && self.is_login_page(next.path())) {
            Some(next) => Box::pin(self.shows_form_at(&next, head, session)).await,
            None => Ok(false),
        }
    }

    /// Many apps have their form and their other pages at one path.
    async fn shows_form_at(
        &self,
        url: &Url,
        head: &Parts,
        session: Option<&AppSession>,
    ) -> Result<bool, Refusal> {
        if !self.agent(head)?.contains(url) {
            return Ok(false);
        }
        let mut request = request_for(url, None)?;
        for name in [COOKIE, http::header::USER_AGENT, http::header::ACCEPT_LANGUAGE] {
            request
                .headers_mut()
                .extend(head.headers.get(&name).cloned().map(|value| (name, value)));
        }
        let forwarding =
            Forwarding { new_cookies: session.map(|session| &session.jar), ..self.forwarding };
        self.has_form(
            &mut self
                .access
                .proxy
                .forward(request.into(), self.app, self.context, &forwarding)
                .await?,
        )
        .await
    }

    async fn has_form(&self, answer: &mut Response) -> Result<bool, Refusal> {
        let html = peek_html(answer).await;
        Ok(may_have_password_field(&html)
            && read_page(html, answer.headers()).await?.login_form(&self.settings.fields).is_some())
    }

    fn is_login_page(&self, path: &str) -> bool {
        path.split(';').next() == Some(self.settings.page.path())
    }

    fn agent(&self, head: &Parts) -> Result<Agent, Refusal> {
        Agent::new(
            self.access,
            &self.settings.user,
            self.person,
            &head.headers,
            self.context.client,
        )
    }

    fn was_logged_in(&self) -> bool {
        self.context
            .cookies_under(LOGGED_IN_COOKIE)
            .any(|(app, value)| app == self.app.name && value == self.cookie_value())
    }

    fn cookie_name(&self) -> String {
        format!("{LOGGED_IN_COOKIE}{}", self.app.name)
    }

    /// It needs no secret: whoever forges it only misses a login.
    fn cookie_value(&self) -> String {
        base64::encode_url(self.person.token.family.0.split_at(8).0)
    }
}
