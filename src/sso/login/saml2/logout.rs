//! The Single Logout profile (SAML 2.0 Profiles, section 4.4), in both directions.

use std::sync::Arc;

use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};
use url::Url;

use super::logged_out::remember_logout;
use crate::config::{BackChannel, Partner};
use crate::identity::Subject;
use crate::net::{Request, read_body};
use crate::protocol::metadata::Service;
use crate::protocol::saml2::{self, Logout, LogoutRequest, Status};
use crate::protocol::{Protocol, new_id};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::login::replay;
use crate::sso::propagation::front_channel::{Ending, LogoutAnswer, LogoutUnderWay};
use crate::sso::session::end::{EndedBy, local_logout, revoke_by_key, sites_left};
use crate::sso::session::pages::after_logout;
use crate::sso::session::provider_session::ProviderSession;
use crate::sso::transport::browser::{
    Outgoing, Received, RedirectQuery, is_query_signed, send_by_browser,
};
use crate::sso::transport::instances::{CallKind, require_of_all};
use crate::sso::transport::soap::{fault, logout_response, request_logout};
use crate::sso::transport::verify::{Incoming, verify};
use crate::store::{Key, Kind, LookupKey, SessionData};
use crate::web::context::RequestContext;
use crate::web::form::{self, Form};
use crate::web::repost::{needs_repost, repost};
use crate::web::state::FLOW_LIFETIME;
use crate::web::{Answer, fetch};

const PURPOSE: &str = "logout";

/// Finds all of a person's sessions by the name under which a partner knows them.
pub fn name_id_key(partner: &str, subject: &str) -> LookupKey {
    LookupKey::new(&["subject", partner, subject])
}

/// Our session has ended already. `None` if the partner takes no logout through the browser.
pub async fn logout(
    services: &Services,
    partner: &Arc<Partner>,
    at_provider: &ProviderSession,
    target: Option<&Url>,
    context: &RequestContext<'_>,
) -> Option<Answer> {
    let session = at_provider.idp_session.clone()?;
    let service = partner.remote().logout.clone()?;
    Some(
        request_by_browser(services, partner, service, session, target.map(Url::as_str), context)
            .await,
    )
}

/// Whether it is done. `None` if the partner takes no logout by SOAP.
pub async fn logout_by_soap(
    services: &Services,
    at_provider: &ProviderSession,
    context: &RequestContext<'_>,
) -> Option<bool> {
    let partner = services.config.partners.named(&at_provider.partner)?;
    let session = at_provider.idp_session.clone()?;
    let outcome =
        request_by_soap(services, partner, partner.remote().soap_logout.as_ref()?, session).await;
    Some(outcome.inspect_err(|refusal| context.log_refusal(refusal)).unwrap_or(false))
}

async fn request_by_browser(
    services: &Services,
    partner: &Arc<Partner>,
    service: Service,
    (subject, index): (Subject, Option<String>),
    target: Option<&str>,
    context: &RequestContext<'_>,
) -> Answer {
    let id = new_id();
    let key = Key::new(Kind::Sent, &[PURPOSE, &partner.name, &id]);
    services.store.put(key, &target, context.now + FLOW_LIFETIME).await?;
    let outgoing = Outgoing { id, service, is_request: true, relay_state: None };
    send_by_browser(services, partner, outgoing, move |_, draft| {
        draft.logout_request(&subject, index.as_deref())
    })
    .await
}

/// Returns whether the partner reports success.
async fn request_by_soap(
    services: &Services,
    partner: &Arc<Partner>,
    channel: &BackChannel,
    (subject, index): (Subject, Option<String>),
) -> Result<bool, Refusal> {
    let (_, answer) = request_logout(services, partner, channel, subject, index).await?;
    let response = verify_logout(services, partner, answer, None).await?;
    Ok(matches!(response, Logout::Response { is_done: true, .. }))
}

/// `/_sso/saml2/slo`, by any of its three bindings.
pub async fn single_logout(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    if fetch::text(request.headers(), CONTENT_TYPE).contains("xml") {
        let answer = take_by_soap(services, request, context).await;
        return Ok(answer.unwrap_or_else(|refusal| fault(&refusal, context)));
    }
    let is_foreign_post = fetch::is_foreign_post(&request, context.host);
    let Received { form, field, incoming, redirect_query } = Received::read(request).await?;
    let partner = sender_of(services, &incoming, context).await?;

    match verify_logout(services, partner, incoming, redirect_query).await? {
        // A signed request needs no cookie, and may be in a frame where our page cannot show.
        Logout::Request(request)
            if is_foreign_post && !request.is_signed && needs_repost(&form, None, context) =>
        {
            repost(&services.pages, &form, &[field, "RelayState"], &services.config.site.slo_url)
                .await
        }
        Logout::Request(request) => {
            answer_by_browser(services, partner, request, &form, context).await
        }
        Logout::Response { in_response_to, is_done } => {
            let target = logout_target(services, partner, &in_response_to, context).await?;
            after_logout(services, target.as_deref(), is_done)
        }
    }
}

async fn answer_by_browser(
    services: &Services,
    partner: &Arc<Partner>,
    request: LogoutRequest,
    form: &Form,
    context: &RequestContext<'_>,
) -> Answer {
    let is_done = end_requested(services, partner, &request, context).await?;
    let left = sites_left(services, context).await?;
    if left.is_none() && partner.remote().logout.is_none() {
        return after_logout(services, None, is_done);
    }
    let answer = LogoutAnswer {
        partner: partner.name.clone(),
        is_source: true,
        request_id: request.used.id,
        relay_state: form.optional("RelayState")?.map(str::to_owned),
        is_done_here: is_done,
        is_provider_missed: false,
    };
    LogoutUnderWay::begin(services, left.unwrap_or_default(), None, Ending::Answer(answer), context)
        .await
}

async fn take_by_soap(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    let incoming = Incoming::Soap(read_body(request.into_body(), form::SMALL).await?);
    let partner = sender_of(services, &incoming, context).await?;
    let Logout::Request(request) = verify_logout(services, partner, incoming, None).await? else {
        return Err(Code::BadXml.because("the message is not a LogoutRequest"));
    };
    let is_done = end_requested(services, partner, &request, context).await?;
    let status = if is_done { Status::Success } else { Status::Responder };
    logout_response(services, partner, request.used.id, status).await
}

/// The partner that a message claims to be from.
async fn sender_of<'a>(
    services: &'a Services,
    incoming: &Incoming,
    context: &RequestContext<'_>,
) -> Result<&'a Arc<Partner>, Refusal> {
    let issuer = incoming.claimed_issuer().await?;
    let partner = services.config.partners.idp_by_issuer(Protocol::Saml2, &issuer)?;
    context.set_partner(&partner.name);
    Ok(partner)
}

async fn verify_logout(
    services: &Services,
    partner: &Arc<Partner>,
    incoming: Incoming,
    redirect: Option<RedirectQuery>,
) -> Result<Logout, Refusal> {
    verify(services, partner, incoming, move |site, message, checks| {
        let is_query_signed = is_query_signed(redirect.as_ref(), checks)?;
        saml2::read_logout(message, is_query_signed, &site.slo_url, checks)
    })
    .await
}

/// Where the browser was to go after our LogoutRequest with this `id`.
async fn logout_target(
    services: &Services,
    partner: &Arc<Partner>,
    id: &str,
    context: &RequestContext<'_>,
) -> Result<Option<String>, Refusal> {
    // The first release kept it among the pending logins.
    for kind in [Kind::Sent, Kind::Pending] {
        let key = Key::new(kind, &[PURPOSE, &partner.name, id]);
        if let Some(target) = services.store.get(key, context.now).await? {
            return Ok(target);
        }
    }
    Err(Code::WrongRequest.because("we sent no such logout request"))
}

/// A partner's LogoutRequest, as instances pass it on.
#[derive(Serialize, Deserialize)]
pub struct PartnerLogout {
    partner: String,
    request: LogoutRequest,
}

/// What a LogoutRequest may end.
#[derive(Debug, PartialEq)]
enum LogoutExtent {
    /// Every session that it names.
    Named,
    /// The session of the browser that brought it, and no other.
    ThisBrowser,
    /// The provider must still be answered, or its other apps are not told.
    Nothing,
    Refuse,
}

/// The session of the browser that brought a request.
#[derive(Clone, Copy, PartialEq)]
enum BrowserSession {
    Absent,
    Named,
    Other,
}

/// SAML 2.0 Profiles, section 4.4.4.1, has the request signed, but many providers do not sign it.
fn extent_of(request: &LogoutRequest, browser: BrowserSession) -> LogoutExtent {
    if request.is_signed {
        return LogoutExtent::Named;
    }
    match browser {
        BrowserSession::Named => LogoutExtent::ThisBrowser,
        BrowserSession::Absent if !request.session_indexes.is_empty() => LogoutExtent::Nothing,
        BrowserSession::Absent | BrowserSession::Other => LogoutExtent::Refuse,
    }
}

/// Returns whether all that the request names has ended.
async fn end_requested(
    services: &Services,
    partner: &Partner,
    request: &LogoutRequest,
    context: &RequestContext<'_>,
) -> Result<bool, Refusal> {
    let browser = match &context.user {
        None => BrowserSession::Absent,
        Some(user)
            if user.identity().partner() == partner.name && is_named(&user.data, request) =>
        {
            BrowserSession::Named
        }
        Some(_) => BrowserSession::Other,
    };
    let extent = extent_of(request, browser);
    match extent {
        LogoutExtent::Refuse => return Err(not_by_its_browser()),
        LogoutExtent::Nothing => {}
        LogoutExtent::Named => {
            replay::check(services, &format!("logout {}", partner.name), &request.used, context.now)
                .await?
        }
        LogoutExtent::ThisBrowser => {
            // Of all that it lists, only the SessionIndex of this session is known to be true.
            let own_index =
                context.user.iter().filter_map(|user| user.data.idp_session.as_ref()?.1.clone());
            let proven = LogoutRequest { session_indexes: own_index.collect(), ..request.clone() };
            remember_logout(services, &partner.name, &proven, context).await?;
            local_logout(services, EndedBy::Partner, context).await?;
        }
    }
    let logout = PartnerLogout { partner: partner.name.clone(), request: request.clone() };
    let is_done = match apply_everywhere(services, &logout, context).await {
        Ok(()) => true,
        // Something has ended, so the provider gets a response, though not Success.
        Err(refusal)
            if refusal.code == Code::InstanceUnreachable || extent == LogoutExtent::ThisBrowser =>
        {
            context.log_refusal(&refusal);
            false
        }
        Err(refusal) => return Err(refusal),
    };
    if extent == LogoutExtent::Named && browser == BrowserSession::Named {
        local_logout(services, EndedBy::Partner, context).await?;
    }
    Ok(is_done)
}

async fn apply_everywhere(
    services: &Services,
    logout: &PartnerLogout,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    apply_here(services, logout, context).await?;
    require_of_all(services, CallKind::Logout, logout, Code::Unsigned, context.now).await
}

/// An unsigned request ends nothing here, and fails if it names a session that goes on.
pub async fn apply_here(
    services: &Services,
    logout: &PartnerLogout,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    let PartnerLogout { partner, request } = logout;
    let handle = name_id_key(partner, &request.subject.name);
    if request.is_signed {
        remember_logout(services, partner, request, context).await?;
        return revoke_by_key(services, handle, |data| is_named(data, request), context).await;
    }
    for session in services.store.sessions_with(handle).await? {
        if is_named(&session.peek()?, request) {
            return Err(not_by_its_browser());
        }
    }
    Ok(())
}

fn is_named(data: &SessionData, request: &LogoutRequest) -> bool {
    data.idp_session
        .as_ref()
        .is_some_and(|(subject, index)| request.names(&subject.name, index.as_deref()))
}

fn not_by_its_browser() -> Refusal {
    Code::Unsigned.because(
        "an unsigned LogoutRequest must come through the browser whose session and SessionIndex \
         it names",
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::Subject;
    use crate::protocol::ReplayId;

    #[test]
    fn without_a_signature_a_request_ends_at_most_its_own_browsers_session() {
        for (is_signed, indexes, browser, extent) in [
            (true, 0, BrowserSession::Absent, LogoutExtent::Named),
            (true, 1, BrowserSession::Other, LogoutExtent::Named),
            (false, 1, BrowserSession::Named, LogoutExtent::ThisBrowser),
            (false, 1, BrowserSession::Other, LogoutExtent::Refuse),
            (false, 1, BrowserSession::Absent, LogoutExtent::Nothing),
            (false, 0, BrowserSession::Absent, LogoutExtent::Refuse),
        ] {
            let request = LogoutRequest {
                used: ReplayId {
                    id: String::new(),
                    issued: Default::default(),
                    lapses: Default::default(),
                },
                subject: Subject::default(),
                session_indexes: vec!["1".to_owned(); indexes],
                is_signed,
            };
            assert_eq!(extent_of(&request, browser), extent);
        }
    }
}
