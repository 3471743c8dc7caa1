//! `/_sso/tokens`: where people make, list and revoke their own tokens.

use std::collections::BTreeSet;

use askama::Template;
use http::Method;
use jiff::{SignedDuration, Timestamp};

use super::login::oidc::refresh::require_refreshed;
use super::next::{LoginRequest, Next};
use super::services::Services;
use super::session::end::{EndedBy, log_token};
use crate::config::App;
use crate::identity::Identity;
use crate::net::Request;
use crate::refusal::{Code, Refusal};
use crate::store::{ApiToken, MAX_TOKENS_PER_ACCOUNT, TokenOrder};
use crate::web::context::{RequestContext, UserSession};
use crate::web::csrf::{csrf_token, read_own_form};
use crate::web::form::Form;
use crate::web::paths::TOKENS_PATH;

const MAX_LABEL_CHARACTERS: usize = 100;
const USUAL_DAYS: i64 = 30;

#[derive(Template)]
#[template(path = "tokens.html")]
struct TokensPage<'a> {
    action: &'a str,
    csrf: String,
    created: Option<String>,
    problem: Option<String>,
    tokens: Vec<ApiToken>,
    apps: Vec<&'a str>,
    usual_days: i64,
    max_days: i64,
}

/// Only a cookie opens this page, so a token can make no other token.
pub async fn tokens_page(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Result<Next, Refusal> {
    let config = &services.config;
    let with_tokens = || config.apps.iter().filter(|app| app.tokens);
    if with_tokens().next().is_none() {
        return Err(Code::NotFound.because("no app has tokens = true"));
    }
    let Some(user) = &context.user else {
        let providers: BTreeSet<_> =
            with_tokens().flat_map(|app| app.login.names.clone()).collect();
        return Ok(Next::LogIn(LoginRequest {
            return_to: config.hosts.main.url_of(TOKENS_PATH).into(),
            providers: providers.into_iter().collect(),
        }));
    };
    let owner = user.identity();
    let takes_owner =
        |app: &&App| app.login.allows(owner.partner()) && app.login.check_account(owner).is_ok();
    let max_days = (config.sessions.token_lifetime.as_hours() / 24).max(1);
    let mut page = TokensPage {
        action: TOKENS_PATH,
        csrf: csrf_token(&services.seal, user),
        created: None,
        problem: None,
        tokens: Vec::new(),
        apps: with_tokens().filter(takes_owner).map(|app| app.name.as_str()).collect(),
        usual_days: USUAL_DAYS.min(max_days),
        max_days,
    };
    if request.method() == Method::POST {
        let form = read_own_form(request, &services.seal, user, context.host).await?;
        if let Some(id) = form.optional("revoke")? {
            revoke(services, owner, id).await?;
        } else {
            page.created = create(services, user, &form, &page, context.now).await?;
            page.problem = page.created.is_none().then(|| {
                format!("You have {MAX_TOKENS_PER_ACCOUNT} tokens already. Revoke one first.")
            });
        }
    }
    page.tokens = services.store.tokens_of(owner).await?;
    page.tokens.retain(|token| context.now < token.expires);
    page.tokens.sort_by_key(|token| token.created);
    services.pages.ask("Your tokens", &page).map(Next::Respond)
}

async fn create(
    services: &Services,
    user: &UserSession,
    form: &Form,
    page: &TokensPage<'_>,
    now: Timestamp,
) -> Result<Option<String>, Refusal> {
    let app = form.required("app")?;
    if !page.apps.contains(&app) {
        return Err(Code::AccessDenied
            .because(format!("no app called {app:?} takes tokens from this login")));
    }
    let days = form.optional("days")?.map_or(Some(page.usual_days), |days| days.parse().ok());
    let days = days.filter(|days| (1..=page.max_days).contains(days)).ok_or_else(|| {
        Code::BadRequest
            .because(format!("`days` must be from 1 to {} (session.token_lifetime)", page.max_days))
    })?;
    let label: String =
        form.optional("label")?.unwrap_or_default().chars().take(MAX_LABEL_CHARACTERS).collect();
    let lifetime =
        SignedDuration::from_hours(24 * days).min(services.config.sessions.token_lifetime);
    let order =
        TokenOrder { app, label: &label, owner: user.identity(), lifetime, is_by_operator: false };
    require_refreshed(services, user, now).await?;
    let Some((token, stored)) = services.store.create_token(&order, now).await? else {
        return Ok(None);
    };
    // An operator who revoked the account while the form was arriving has not seen this token.
    if !services
        .store
        .sessions_with(user.data.family)
        .await?
        .iter()
        .any(|session| session.id == user.session.id)
    {
        services.store.remove_token(&stored).await?;
        return Err(Code::AccessDenied.because("the session ended while the request was under way"));
    }
    log_token("token created", &stored, EndedBy::User);
    Ok(Some(token))
}

async fn revoke(services: &Services, owner: &Identity, id: &str) -> Result<(), Refusal> {
    for token in services.store.tokens_of(owner).await?.iter().filter(|token| token.id() == id) {
        services.store.remove_token(token).await?;
        log_token("token revoked", token, EndedBy::User);
    }
    Ok(())
}
