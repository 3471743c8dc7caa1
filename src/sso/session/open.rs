//! Opens a session, and sends the browser on to its return URL.

use jiff::Timestamp;

use super::choice::remember_choice;
use super::cookies::{session_tokens, set_session_cookie};
use super::end::end_session;
use super::loops::{note_login, tries_so_far};
use crate::delivery::post_to_target::form::post_to_target;
use crate::identity::Identity;
use crate::refusal::Code;
use crate::sso::Services;
use crate::store::{Lineage, Session, SessionData, Token};
use crate::telemetry::metrics::METRICS;
use crate::web::Answer;
use crate::web::context::Visit;
use crate::web::pages::redirect;
use crate::web::paths::hand_off_url;
use crate::web::return_url::Target;

/// `ends` is when the partner wants the session to be over.
pub async fn admit(
    services: &Services,
    mut data: SessionData,
    ends: Option<Timestamp>,
    target: &Target<'_>,
    visit: &Visit<'_>,
) -> Answer {
    let identity = &data.identity;
    target.admits(identity.partner())?;
    if let Some(app) = target.app {
        app.login.check_account(identity)?;
    }
    // Sending the person round again would only bring the same answer.
    if target.needs_fresh_login(&services.config, identity, visit.now)
        && tries_so_far(target.url.as_str(), visit) > 0
    {
        let claims = identity.claims();
        return Err(Code::LoginTooWeak.because(format!(
            "the person authenticated at {:.0} by {:?}, which does not meet the rule's max_age or auth_method",
            claims.auth_time, claims.auth_method
        )));
    }
    let response = go_to(services, target, identity, visit)?;

    // The same person's earlier sessions live on for other tabs, and end along with this one.
    let mut lineage = session_tokens(services, visit)
        .map(|token| token.lineage)
        .find(|lineage| lineage.belongs_to(identity, &services.seal));
    if let Some(earlier) = lineage
        && services.store.is_closed(earlier.handle(), visit.now).await?
    {
        lineage = None;
    }
    if lineage.is_none() {
        end_session(services, visit).await?;
    }
    let token =
        Token::generate(lineage.unwrap_or_else(|| Lineage::begin(identity, &services.seal)));
    data.lineage = token.lineage.handle();
    let expires =
        (visit.now + services.config.sessions.lifetime).min(ends.unwrap_or(Timestamp::MAX));
    if !services.keeps_assertions {
        data.identity.forget_assertions();
    }
    services.store.open(Session::new(token.id(), &data, visit.now, expires)?).await?;
    note_login(services, token.id(), target.url.as_str(), visit).await?;
    METRICS.logins.with_label_values(&[data.identity.partner()]).inc();
    tracing::info!(
        request = %visit.id,
        client = %visit.client.address,
        partner = data.identity.partner(),
        account = data.identity.account(),
        subject = data.identity.claims().subject,
        "login"
    );
    set_session_cookie(services, token, visit)?;
    remember_choice(services, data.identity.partner(), visit);
    Ok(response)
}

/// Back and reload present a message again. In the session that it opened, that is no replay.
pub fn resume(
    services: &Services,
    message: &str,
    target: &Target,
    visit: &Visit,
) -> Option<Answer> {
    visit.offer(target.url.as_str());
    let person = visit.user.as_ref().filter(|user| user.data.opened_by == message)?.person();
    Some(target.admits(person.partner()).and_then(|()| go_to(services, target, person, visit)))
}

pub fn go_to(services: &Services, target: &Target, person: &Identity, visit: &Visit) -> Answer {
    match (target.host, person.claims().assertions.as_slice()) {
        (Some(host), _) if !host.shares_session && !std::ptr::eq(host, visit.host) => {
            redirect(&hand_off_url(host, &target.url))
        }
        (_, assertions @ [_, ..]) if target.is_posted_to => {
            post_to_target(&services.pages, &target.url, assertions)
        }
        _ => redirect(&target.url),
    }
}
