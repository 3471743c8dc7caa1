//! Finds whose a request is by its cookie, or by a token.

use super::login::oidc::access_token::check_access_token;
use super::login::oidc::refresh::{is_refresh_due, refresh_session};
use super::services::Services;
use super::session::bearer::{check_api_token, session_of_token};
use super::session::find::find_session;
use crate::config::App;
use crate::refusal::Refusal;
use crate::web::context::{RequestContext, UserSession};
use crate::web::credentials::Credentials;

pub async fn authenticate(
    services: &Services,
    context: &RequestContext<'_>,
) -> Result<Option<UserSession>, Refusal> {
    let Some(user) = find_session(services, context).await? else { return Ok(None) };
    let goes_on = !is_refresh_due(&user.data, context.now)
        || Box::pin(refresh_session(services, &user.session, &user.data, context.now)).await;
    Ok(goes_on.then_some(user))
}

pub async fn authenticate_client(
    services: &Services,
    app: &App,
    credentials: &Credentials,
    context: &RequestContext<'_>,
) -> Result<UserSession, Refusal> {
    match credentials {
        Credentials::AccessToken(token) => {
            session_of_token(
                services,
                app,
                token,
                context,
                check_access_token(services, app, token, context.now),
            )
            .await
        }
        Credentials::ApiToken(token) => {
            session_of_token(
                services,
                app,
                token,
                context,
                check_api_token(services, app, token, context.now),
            )
            .await
        }
    }
}
