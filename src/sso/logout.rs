//! Ending a session.

use super::Services;
use super::cas_server::LOGOUT_PATH;
use super::cookies::{FLOW_LIFETIME, session_tokens};
use super::ending::{Ending, end_everywhere};
use super::hand_off::HANDED_OFF;
use super::single_logout::{after_logout, log_out_at_partner};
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

pub async fn log_out(services: &Services, request: Request, visit: &Visit<'_>) -> Answer {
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
        return services.pages.show("Log out?", &ConfirmLogout { action, target });
    }
    // Even with a bad target, the session must end.
    leave(services, visit).await?;
    let target = match (target, form.optional("service")?) {
        (Some(text), _) => {
            Some(Target::ours(&services.config, &absolute(text, visit.host), None)?.url)
        }
        (None, service) => {
            service.and_then(|text| cas_service(&services.config, text).ok()).map(|(.., url)| url)
        }
    };
    if let Some(user) = &visit.user {
        match as_logout(log_out_at_partner(services, user, target.as_ref(), visit)).await {
            Ok(Some(onward)) => return Ok(onward),
            Ok(None) => {}
            // An error page would invite a retry, which has no session left to tell the provider of.
            Err(refusal) => {
                visit.log_refusal(&refusal);
                return after_logout(services, None, false);
            }
        }
    }
    if !visit.host.shares_session {
        let mut main = services.config.hosts.main.url_of(LOGOUT_PATH);
        main.query_pairs_mut().extend_pairs(target.map(|target| ("target", target)));
        return redirect(&main);
    }
    match target {
        Some(target) => redirect(&target),
        None => logged_out_page(services),
    }
}

pub fn logged_out_page(services: &Services) -> Answer {
    logged_out_page_saying(
        services,
        "Your login provider may still remember you. On a shared computer, close the browser too.",
    )
}

pub fn logged_out_page_saying(services: &Services, text: &str) -> Answer {
    services.pages.show(
        "You are logged out",
        &Notice {
            text,
            link: Some(Link { text: "Log in again".to_owned(), url: LOGIN_PATH.to_owned() }),
        },
    )
}

/// Logs this browser out.
pub async fn leave(services: &Services, visit: &Visit<'_>) -> Result<(), Refusal> {
    end_session(services, visit).await?;
    // The session may be at another instance, if the load balancer has changed its mind.
    let ids: Vec<_> = session_tokens(services, visit).map(|token| token.id()).collect();
    if visit.user.is_none() && !ids.is_empty() {
        end_everywhere(services, Ending::Sessions(ids), visit).await?;
    }
    visit.remove_cookie("");
    // A form still open in another tab is this person's, whoever logs in next.
    if let Some(user) = &visit.user {
        visit.set_cookie(
            LEFT,
            &services.seal.close_until(LEFT, &user.token.lineage, visit.now + FLOW_LIFETIME)?,
            Some(FLOW_LIFETIME),
        );
    }
    Ok(())
}

/// Ends every session that this browser is known to have.
pub async fn end_session(services: &Services, visit: &Visit<'_>) -> Result<(), Refusal> {
    let mut lineages: Vec<_> = visit.user.iter().map(|user| user.data.lineage).collect();
    for (name, sealed) in visit
        .cookies_under(HANDED_OFF)
        .filter(|(name, _)| name.bytes().all(|byte| byte.is_ascii_alphanumeric()))
    {
        lineages.extend(services.seal.open_at::<Handle>(HANDED_OFF, sealed, visit.now));
        visit.remove_cookie(&format!("{HANDED_OFF}{name}"));
    }
    for lineage in lineages {
        services.store.close_lineage(lineage, visit.now).await?;
        services.store.end_all(lineage).await?;
    }
    if let Some(person) = visit.person() {
        log_logout(Some(visit), person.partner(), person.account(), "user");
    }
    Ok(())
}

pub fn log_logout(visit: Option<&Visit>, partner: &str, account: &str, by: &str) {
    METRICS.logouts.with_label_values(&[partner]).inc();
    let request = visit.map(|visit| tracing::field::display(visit.id));
    tracing::info!(request, partner, account, by, "logout");
}
