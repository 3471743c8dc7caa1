//! `/_sso/logout`: ends the session, and then tells partner sites and the identity provider.

use url::Url;

use super::Services;
use super::login::logout::log_out_at_partner;
use super::login::saml2::logout::logout_by_soap;
use super::propagation::back_channel::SitesLeft;
use super::propagation::front_channel::{Ending, LogoutAnswer, LogoutUnderWay, STEP};
use super::session::end::{EndedBy, local_logout, sites_left};
use super::session::pages::{about_provider, after_logout, logged_out_page};
use super::session::provider_session::ProviderSession;
use crate::net::{Request, Response};
use crate::offload::as_logout;
use crate::web::context::RequestContext;
use crate::web::form::{self, Form};
use crate::web::pages::{ConfirmLogout, redirect};
use crate::web::paths::LOGOUT_PATH;
use crate::web::return_url::{ReturnUrl, absolute, at_destination};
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
    let step = form.optional(STEP)?;
    if (context.user.is_none() || step.is_some()) && context.host.shares_session {
        match LogoutUnderWay::take(services, step, context).await? {
            Some(logout) => return logout.go_on(services, context).await,
            // Back has repeated a step, which must not end a later session.
            None if context.user.is_some() => return redirect(&context.host.url),
            None => {}
        }
    }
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
            match ReturnUrl::validate(&services.config, &absolute(text, context.host), None) {
                Ok(target) => Some(target.url),
                Err(refusal) => {
                    let Some(left) = sites_left(services, context).await? else {
                        return Err(refusal);
                    };
                    context.log_refusal(&refusal);
                    return through_sites(services, left, None, None, context).await;
                }
            }
        }
        (None, service) => service.and_then(|text| at_destination(&services.config, text)),
    };
    log_out_elsewhere(services, target, context).await
}

/// What follows the end of our own session.
pub async fn log_out_elsewhere(
    services: &Services,
    target: Option<Url>,
    context: &RequestContext<'_>,
) -> Answer {
    if let Some(left) = sites_left(services, context).await? {
        return through_sites(services, left, target, None, context).await;
    }
    match at_provider(services, target.as_ref(), context).await {
        AtProvider::Onward { response, .. } => return Ok(response),
        AtProvider::Over(Some(is_done)) => {
            return after_logout(services, target.as_ref().map(Url::as_str), is_done);
        }
        AtProvider::Over(None) => {}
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

/// With `answer`, it ends at the site that asked for it.
pub async fn through_sites(
    services: &Services,
    left: SitesLeft,
    target: Option<Url>,
    answer: Option<LogoutAnswer>,
    context: &RequestContext<'_>,
) -> Answer {
    let back = services.config.hosts.main.url_of(LOGOUT_PATH);
    let (onward, is_done) = match at_provider(services, Some(&back), context).await {
        AtProvider::Onward { response, will_confirm } => {
            (Some(response), will_confirm.then_some(true))
        }
        AtProvider::Over(is_done) => (None, is_done),
    };
    let answer =
        answer.map(|answer| LogoutAnswer { is_provider_missed: is_done == Some(false), ..answer });
    let target = target.filter(|_| is_done != Some(false)).map(String::from);
    let page = Ending::Page { text: about_provider(is_done).to_owned(), target };
    LogoutUnderWay::begin(services, left, onward, answer.map_or(page, Ending::Answer), context)
        .await
}

enum AtProvider {
    /// The browser must go there.
    Onward { response: Response, will_confirm: bool },
    /// Whether it is done there, if the provider has a logout.
    Over(Option<bool>),
}

async fn at_provider(
    services: &Services,
    target: Option<&Url>,
    context: &RequestContext<'_>,
) -> AtProvider {
    let Some(session) = ProviderSession::find(services, context).await else {
        return AtProvider::Over(None);
    };
    match as_logout(log_out_at_partner(services, &session, target, context)).await {
        Some(Ok(response)) => {
            AtProvider::Onward { response, will_confirm: session.is_logout_confirmed() }
        }
        // An error page would invite a retry, which has no session left to tell the provider of.
        Some(Err(refusal)) => {
            context.log_refusal(&refusal);
            AtProvider::Over(Some(false))
        }
        None => AtProvider::Over(as_logout(logout_by_soap(services, &session, context)).await),
    }
}
