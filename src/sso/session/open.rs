//! Opens a session, and sends the browser on to its return URL.

use jiff::Timestamp;

use super::choice::remember_choice;
use super::cookies::{session_tokens, set_session_cookie};
use super::end::end_session;
use super::loops::{note_login, tries_so_far};
use super::proof::Authenticated;
use crate::config::Config;
use crate::delivery::post_to_target::form::post_to_target;
use crate::identity::{Claims, Identity, Subject};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::store::{Handle, Lineage, Session, SessionData, Token};
use crate::telemetry::metrics::METRICS;
use crate::web::Answer;
use crate::web::context::Visit;
use crate::web::pages::redirect;
use crate::web::paths::hand_off_url;
use crate::web::return_url::Target;

pub struct NewSession {
    pub user: Authenticated,
    /// A fingerprint of the message that the browser presented.
    pub opened_by: String,
    pub logout_ref: Option<LogoutRef>,
    /// When the partner wants the session to be over.
    pub ends: Option<Timestamp>,
}

/// What a logout, in either direction, will call this login.
pub struct LogoutRef {
    /// By which the partner can end the session.
    pub key: Handle,
    /// The NameID and SessionIndex, by which we ask the partner to end its own.
    pub at_partner: Option<(Subject, Option<String>)>,
}

pub async fn open_session(
    services: &Services,
    new: NewSession,
    target: &Target<'_>,
    visit: &Visit<'_>,
) -> Answer {
    let identity = new.user.into_identity();
    target.check_user(&identity)?;
    refuse_if_still_too_weak(&services.config, &identity, target, visit)?;
    let response = go_to(services, target, &identity, visit)?;

    let token = Token::generate(lineage_for(services, &identity, visit).await?);
    let mut data = SessionData::new(identity, new.opened_by);
    data.lineage = token.lineage.handle();
    if let Some(LogoutRef { key, at_partner }) = new.logout_ref {
        data.handle = Some(key);
        data.at_partner = at_partner;
    }
    if !services.keeps_assertions {
        data.identity.forget_assertions();
    }
    let longest = visit.now + services.config.sessions.lifetime;
    let expires = new.ends.map_or(longest, |ends| ends.min(longest));
    services.store.open(Session::new(token.id(), &data, visit.now, expires)?).await?;

    note_login(services, token.id(), target.url.as_str(), visit).await?;
    log_login(&data.identity, visit);
    set_session_cookie(services, token, visit)?;
    remember_choice(services, data.identity.partner(), visit);
    Ok(response)
}

/// Sending the user round again would only bring the same answer.
fn refuse_if_still_too_weak(
    config: &Config,
    identity: &Identity,
    target: &Target,
    visit: &Visit,
) -> Result<(), Refusal> {
    if tries_so_far(target.url.as_str(), visit) == 0
        || !target.needs_fresh_login(config, identity, visit.now)
    {
        return Ok(());
    }
    let Claims { auth_time, auth_method, .. } = identity.claims();
    Err(Code::LoginTooWeak.because(format!(
        "the person authenticated at {auth_time:.0} by {auth_method:?}, \
         which does not meet the rule's max_age or auth_method"
    )))
}

/// The same user's earlier sessions live on for other tabs, and end along with the new one.
/// Anyone else's sessions in this browser end now.
async fn lineage_for(
    services: &Services,
    identity: &Identity,
    visit: &Visit<'_>,
) -> Result<Lineage, Refusal> {
    let own = session_tokens(services, visit)
        .map(|token| token.lineage)
        .find(|lineage| lineage.belongs_to(identity, &services.seal));
    if let Some(lineage) = own
        && !services.store.is_closed(lineage.handle(), visit.now).await?
    {
        return Ok(lineage);
    }
    end_session(services, visit).await?;
    Ok(Lineage::begin(identity, &services.seal))
}

fn log_login(identity: &Identity, visit: &Visit) {
    METRICS.logins.with_label_values(&[identity.partner()]).inc();
    tracing::info!(
        request = %visit.id,
        client = %visit.client.address,
        partner = identity.partner(),
        account = identity.account(),
        subject = identity.claims().subject,
        "login"
    );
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
