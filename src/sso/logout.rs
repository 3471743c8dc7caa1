//! `/_sso/logout`: ends the session, and then tells the identity provider.

use url::Url;

use super::Services;
use super::login::logout::log_out_at_partner;
use super::session::end::{EndedBy, local_logout};
use super::session::pages::{after_logout, logged_out_page};
use crate::net::Request;
use crate::offload::as_logout;
use crate::web::context::RequestContext;
use crate::web::form::{self, Form};
use crate::web::pages::{ConfirmLogout, redirect};
use crate::web::paths::LOGOUT_PATH;
use crate::web::return_url::{ReturnUrl, absolute, cas_service};
use crate::web::{Answer, fetch};

pub async fn handle_logout(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    let is_foreign = fetch::is_from(context.host, request.headers()) == Some(false);
    // Another site's POST comes without the cookie, so it cannot be told that none exists.
    let may_have_session = context.user.is_some() || request.method() == http::Method::POST;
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
        return services.pages.ask("Log out?", &ConfirmLogout { action, target });
    }
    // Even with a bad target, the session must end.
    local_logout(services, EndedBy::User, context).await?;
    let target = match (target, form.optional("service")?) {
        (Some(text), _) => {
            Some(ReturnUrl::validate(&services.config, &absolute(text, context.host), None)?.url)
        }
        (None, service) => {
            service.and_then(|text| cas_service(&services.config, text).ok()).map(|(.., url)| url)
        }
    };
    log_out_elsewhere(services, target, context).await
}

/// What follows the end of our own session.
pub async fn log_out_elsewhere(
    services: &Services,
    target: Option<Url>,
    context: &RequestContext<'_>,
) -> Answer {
    if let Some(user) = &context.user {
        match as_logout(log_out_at_partner(services, user, target.as_ref(), context)).await {
            Some(Ok(onward)) => return Ok(onward),
            None => {}
            // An error page would invite a retry, which has no session left to tell the provider of.
            Some(Err(refusal)) => {
                context.log_refusal(&refusal);
                return after_logout(services, None, false);
            }
        }
    }
    if !context.host.shares_session {
        let mut main = services.config.hosts.main.url_of(LOGOUT_PATH);
        main.query_pairs_mut().extend_pairs(target.map(|target| ("target", target)));
        return redirect(&main);
    }
    match target {
        Some(target) => redirect(&target),
        None => logged_out_page(services),
    }
}
