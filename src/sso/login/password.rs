//! Our own login form.

use http::header::RETRY_AFTER;
use http::{HeaderValue, StatusCode};
use jiff::SignedDuration;

use crate::directory::{self, PasswordChecked};
use crate::identity::{AccountMapper, LOCAL};
use crate::net::Request;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::session::open::{NewSession, open_session};
use crate::sso::session::proof::Proof;
use crate::store::{Key, Kind};
use crate::web::context::RequestContext;
use crate::web::form::{self, Form};
use crate::web::pages::PasswordForm;
use crate::web::paths::{WHOAMI_PATH, login_url};
use crate::web::return_url::ReturnUrl;
use crate::web::{Answer, fetch};

const WINDOW: SignedDuration = SignedDuration::from_mins(5);
/// Multiples of `limits.password_attempts`. The wider limits are higher, so that one stranger
/// cannot lock out a user, nor one user an office.
const PER_USER_AND_ADDRESS: i64 = 1;
const PER_USER: i64 = 10;
const PER_ADDRESS: i64 = 20;

const SHOWN_IN_THE_FORM: [Code; 4] =
    [Code::BadPassword, Code::Throttled, Code::PasswordExpired, Code::AccountDisabled];

pub fn password_form(
    services: &Services,
    target: &ReturnUrl,
    username: &str,
    problem: Option<Code>,
    context: &RequestContext,
) -> Answer {
    let action = login_url(context.host, target.url.as_str(), None);
    let form =
        PasswordForm { action: action.as_str(), username, problem: problem.map(Code::message) };
    let mut page = services.pages.ask("Log in", &form)?;
    if let Some(code) = problem {
        *page.status_mut() = StatusCode::from_u16(code.status()).unwrap_or(StatusCode::FORBIDDEN);
    }
    if problem == Some(Code::Throttled) {
        page.headers_mut().insert(RETRY_AFTER, HeaderValue::from(WINDOW.as_secs()));
    }
    Ok(page)
}

pub async fn check_password(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    context.set_partner(LOCAL);
    if fetch::is_from(context.host, request.headers()) == Some(false) {
        return Err(Code::CrossSite
            .because(format!("the login form did not come from {}", context.host.origin)));
    }
    let form = Form::read(request, form::SMALL).await?;
    let target = ReturnUrl::validate(
        &services.config,
        form.optional("target")?.unwrap_or(WHOAMI_PATH),
        None,
    )?;
    target.check_provider(LOCAL)?;
    let username = form.required("username")?.trim();
    match throttled_attempt(services, username, form.required("password")?, context).await {
        Ok(proof) => {
            let user = Proof::from(proof).identify(LOCAL, &AccountMapper::unchanged())?;
            let session =
                NewSession { user, opened_by: String::new(), logout_ref: None, ends: None };
            open_session(services, session, &target, context).await
        }
        Err(refusal) if SHOWN_IN_THE_FORM.contains(&refusal.code) => {
            context.log_refusal(&refusal);
            password_form(services, &target, username, Some(refusal.code), context)
        }
        Err(refusal) => Err(refusal),
    }
}

/// Each attempt is counted before it is tried, so that parallel guesses gain nothing, and
/// given back unless it was a wrong guess.
async fn throttled_attempt(
    services: &Services,
    username: &str,
    password: &str,
    context: &RequestContext<'_>,
) -> Result<PasswordChecked, Refusal> {
    let login = services
        .config
        .login
        .as_ref()
        .ok_or_else(|| Code::NotFound.because("there is no [login] table"))?;
    let address = context.client.network();
    let mut counted = Vec::new();
    let outcome = async {
        count_attempt(
            services,
            ["from this address", "", &address],
            PER_ADDRESS,
            &mut counted,
            context,
        )
        .await?;
        // Counted under the account's own name, since a directory takes many spellings of it.
        let found = directory::find(login, username).await?;
        let user = found.name.to_lowercase();
        count_attempt(
            services,
            ["for this user from this address", &user, &address],
            PER_USER_AND_ADDRESS,
            &mut counted,
            context,
        )
        .await?;
        count_attempt(services, ["for this user", &user, ""], PER_USER, &mut counted, context)
            .await?;
        found.authenticate(password, &services.config.site.issuer, context.now).await
    }
    .await;
    if !matches!(&outcome, Err(refusal) if refusal.code == Code::BadPassword) {
        for key in counted {
            services.store.count(key, -1, context.now, context.now + WINDOW).await?;
        }
    }
    outcome
}

async fn count_attempt(
    services: &Services,
    whose: [&str; 3],
    multiple: i64,
    counted: &mut Vec<Key>,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    let limit = multiple * i64::from(services.config.limits.password_attempts.get());
    let key = Key::new(Kind::Attempts, &whose);
    let count = services.store.count(key, 1, context.now, context.now + WINDOW).await?;
    counted.push(key);
    if count > limit {
        return Err(Code::Throttled
            .because(format!("more than {limit} wrong passwords {} in {WINDOW:#}", whose[0])));
    }
    Ok(())
}
