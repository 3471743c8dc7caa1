//! Finds whose a request is by its cookie.

use super::login::oidc::refresh::{is_refresh_due, refresh_session};
use super::services::Services;
use super::session::find::find_session;
use crate::refusal::Refusal;
use crate::web::context::{RequestContext, UserSession};

pub async fn authenticate(
    services: &Services,
    context: &RequestContext<'_>,
) -> Result<Option<UserSession>, Refusal> {
    let Some(user) = find_session(services, context).await? else { return Ok(None) };
    let goes_on = !is_refresh_due(&user.data, context.now)
        || Box::pin(refresh_session(services, &user.session, &user.data, context.now)).await;
    Ok(goes_on.then_some(user))
}
