//! `/_sso/passwords`: where people give, and delete, the passwords that they have at apps.

use askama::Template;
use http::{HeaderMap, Method};
use jiff::{SignedDuration, Timestamp};
use url::Url;

use super::Gateway;
use crate::delivery::agent::Agent;
use crate::delivery::offer_password;
use crate::net::Request;
use crate::refusal::{Code, Refusal};
use crate::sso::{EndedBy, log_password_deleted};
use crate::store::{KeptPassword, Key, Kind, PasswordOwner};
use crate::web::Answer;
use crate::web::access::{self, Access, Action, Route};
use crate::web::context::{RequestContext, UserSession};
use crate::web::csrf::{csrf_token, read_own_form};
use crate::web::form::Form;
use crate::web::pages::redirect;
use crate::web::paths::{PASSWORDS_PATH, login_url};
use crate::web::return_url::ReturnUrl;

const WINDOW: SignedDuration = SignedDuration::from_mins(5);

#[derive(Template)]
#[template(path = "app_password.html")]
struct PasswordQuestion<'a> {
    action: &'a str,
    csrf: String,
    app: &'a str,
    user: &'a str,
    target: &'a str,
    problem: Option<&'a str>,
}

#[derive(Template)]
#[template(path = "app_passwords.html")]
struct PasswordList<'a> {
    action: &'a str,
    csrf: String,
    passwords: Vec<KeptPassword>,
}

impl Gateway {
    pub(super) async fn passwords_page(
        &self,
        request: Request,
        context: &RequestContext<'_>,
    ) -> Answer {
        let Some(person) = &context.user else {
            let here = format!(
                "{}{}",
                context.host.origin,
                request.uri().path_and_query().map_or("", |path| path.as_str())
            );
            return redirect(&login_url(context.host, &here, None));
        };
        let headers = request.headers().clone();
        let is_post = request.method() == Method::POST;
        let form = if is_post {
            read_own_form(request, &self.services.seal, person, context.host).await?
        } else {
            Form::of_query(request.uri())?
        };
        let Some(target) = form.optional("target")? else {
            return self.list_passwords(person, form.optional("delete")?.filter(|_| is_post)).await;
        };
        let target = ReturnUrl::validate(&self.config, target, None)?;
        let Some(agent) = self.agent_at(&target, person, &headers, context)? else {
            return redirect(&target.url);
        };
        let mut problem = None;
        if is_post {
            match self
                .take_password(&agent, &target.url, form.required("password")?, context.now)
                .await
            {
                Ok(()) => return redirect(&target.url),
                Err(refusal) if matches!(refusal.code, Code::BadPassword | Code::Throttled) => {
                    context.log_refusal(&refusal);
                    problem = Some(refusal.code);
                }
                Err(refusal) => return Err(refusal),
            }
        }
        let question = PasswordQuestion {
            action: PASSWORDS_PATH,
            csrf: csrf_token(&self.services.seal, person),
            app: &agent.owner.app,
            user: &agent.user,
            target: target.url.as_str(),
            problem: problem.map(Code::message),
        };
        self.services.pages.ask("One more password", &question)
    }

    /// Only someone whom the rules let in there may try passwords at the app. `None` if they
    /// must log in again first.
    fn agent_at(
        &self,
        target: &ReturnUrl,
        person: &UserSession,
        headers: &HeaderMap,
        context: &RequestContext,
    ) -> Result<Option<Agent>, Refusal> {
        let nowhere =
            || Code::NotFound.because("no app that takes people's own passwords is at this target");
        let route = Route::find(&self.config, target.host.ok_or_else(nowhere)?, target.url.path())?;
        match access::decide(&route, &Action::plain("GET"), Some(person), context.now) {
            Access::Allow(Some(_)) => self
                .running(&route)?
                .delivery
                .agent_for(person, headers, context.client)?
                .ok_or_else(nowhere)
                .map(Some),
            Access::Deny(refusal) => Err(refusal),
            Access::LogIn(_) => Ok(None),
            Access::Allow(None) => {
                Err(Code::AccessDenied.because("this login does not open the app"))
            }
        }
    }

    async fn take_password(
        &self,
        agent: &Agent,
        url: &Url,
        password: &str,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let store = &self.services.store;
        let PasswordOwner { app, partner, account } = &agent.owner;
        let attempts = Key::new(Kind::Attempts, &["app password", app, partner, account]);
        if store.count(attempts, 1, now, now + WINDOW).await?
            > self.config.limits.password_attempts.get().into()
        {
            return Err(
                Code::Throttled.because(format!("too many wrong passwords for app `{app}`"))
            );
        }
        // To an app that asks LDAP, an empty password is an anonymous bind, which succeeds.
        if password.is_empty() || !offer_password(agent, url.clone(), password.to_owned()).await? {
            return Err(Code::BadPassword
                .because(format!("app `{app}` refused the password for {:?}", agent.user)));
        }
        store.take::<i64>(attempts, now).await?;
        tracing::info!(app, partner, account, "password saved");
        Ok(())
    }

    async fn list_passwords(&self, person: &UserSession, to_delete: Option<&str>) -> Answer {
        let store = &self.services.store;
        let mut passwords = Vec::new();
        for app in &self.config.apps {
            let owner = PasswordOwner::new(&app.name, person.identity());
            if to_delete == Some(&app.name) {
                store.delete_password(&owner).await?;
                log_password_deleted(&owner, EndedBy::User);
            }
            passwords.extend(store.kept_password(&owner).await?);
        }
        let list = PasswordList {
            action: PASSWORDS_PATH,
            csrf: csrf_token(&self.services.seal, person),
            passwords,
        };
        self.services.pages.ask("Your passwords for applications", &list)
    }
}
