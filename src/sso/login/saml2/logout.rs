//! Carries a logout to the partner that logged someone in, and takes logouts from it.

use std::sync::Arc;

use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};

use super::logged_out::remember_logout;
use crate::config::{Message, Partner};
use crate::net::{Request, read_body};
use crate::offload::offload;
use crate::protocol::saml2::{self, Logout, LogoutRequest};
use crate::protocol::{Protocol, new_id, soap};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::login::replay;
use crate::sso::session::end::{end_sessions, leave};
use crate::sso::session::pages::after_logout;
use crate::sso::transport::browser::{Outgoing, new_message, send_by_browser};
use crate::sso::transport::instances::{RequestKind, call_all};
use crate::sso::transport::soap::fault;
use crate::sso::transport::verify::{offload_for, verify};
use crate::store::{Handle, Key, Kind, SessionData};
use crate::web::context::Visit;
use crate::web::form::{self, Form};
use crate::web::pages::respond;
use crate::web::repost::{needs_repost, repost};
use crate::web::{Answer, fetch};
use crate::xml::{self, Node};

pub const PURPOSE: &str = "logout";

/// Finds all of a person's sessions by the name under which a partner knows them.
pub fn handle_of(partner: &str, subject: &str) -> Handle {
    Handle::new(&["subject", partner, subject])
}

/// How a logout message came.
#[derive(Clone)]
enum Carrier {
    Query(String, &'static str),
    Form,
    Soap,
}

/// `/_sso/saml2/slo`, by any of its three bindings.
pub async fn single_logout(services: &Services, request: Request, visit: &Visit<'_>) -> Answer {
    if fetch::text(request.headers(), CONTENT_TYPE).contains("xml") {
        return Ok(soap_logout(services, request, visit)
            .await
            .unwrap_or_else(|refusal| fault(&refusal, visit)));
    }
    let query =
        request.uri().query().filter(|_| request.method() == http::Method::GET).map(str::to_owned);
    let is_foreign_post = fetch::is_foreign_post(&request, visit.host);
    let form = Form::read(request, form::WITH_MESSAGE).await?;
    let field = if form.has("SAMLResponse") { "SAMLResponse" } else { "SAMLRequest" };
    let (text, carrier) = match query {
        Some(query) => (
            Arc::new(saml2::redirect::inflate(form.required(field)?)?),
            Carrier::Query(query, field),
        ),
        None => (form.base64_xml(field).await?.text, Carrier::Form),
    };
    match read_logout(services, text, carrier, visit).await? {
        (partner, Logout::Request(request)) => {
            // A signed request needs no cookie, and may be in a frame where our page cannot show.
            if is_foreign_post && !request.is_signed && needs_repost(&form, None, visit) {
                return repost(
                    &services.pages,
                    &form,
                    &[field, "RelayState"],
                    &services.config.site.slo_url,
                )
                .await;
            }
            let is_done = end_requested(services, partner, &request, visit).await?;
            let Some(service) = partner.remote().logout.clone() else {
                return after_logout(services, None, is_done);
            };
            let outgoing = Outgoing {
                id: new_id(),
                service,
                is_request: false,
                relay_state: form.optional("RelayState")?.map(str::to_owned),
            };
            send_by_browser(services, partner, outgoing, move |_, _, draft| {
                Ok(draft.logout_response(&request.used.id, is_done))
            })
            .await
        }
        (partner, Logout::Response { in_response_to, is_done }) => {
            let target = logout_target(services, partner, &in_response_to, visit).await?;
            after_logout(services, target.as_deref(), is_done)
        }
    }
}

/// Where the browser was to go after our LogoutRequest with this `id`.
async fn logout_target(
    services: &Services,
    partner: &Arc<Partner>,
    id: &str,
    visit: &Visit<'_>,
) -> Result<Option<String>, Refusal> {
    // The first release kept it among the pending logins.
    for kind in [Kind::Sent, Kind::Pending] {
        let key = Key::new(kind, &[PURPOSE, &partner.name, id]);
        if let Some(target) = services.store.get(key, visit.now).await? {
            return Ok(target);
        }
    }
    Err(Code::WrongRequest.because("we sent no such logout request"))
}

async fn soap_logout(services: &Services, request: Request, visit: &Visit<'_>) -> Answer {
    let text = Arc::new(xml::decode(&read_body(request.into_body(), form::SMALL).await?)?);
    let (partner, Logout::Request(request)) =
        read_logout(services, text, Carrier::Soap, visit).await?
    else {
        return Err(Code::BadXml.because("the message is not a LogoutRequest"));
    };
    let is_done = end_requested(services, partner, &request, visit).await?;
    let answer = offload_for(services, partner, move |config, partner| {
        let id = new_id();
        let draft = new_message(config, partner, &id, None, Message::Response);
        draft.enveloped(draft.logout_response(&request.used.id, is_done))
    });
    Ok(respond(StatusCode::OK, soap::CONTENT_TYPE, soap::wrap(answer.await?)))
}

async fn read_logout<'a>(
    services: &'a Services,
    text: Arc<String>,
    carrier: Carrier,
    visit: &Visit<'_>,
) -> Result<(&'a Arc<Partner>, Logout), Refusal> {
    fn message<'a>(root: Node<'a>, carrier: &Carrier) -> Result<Node<'a>, Refusal> {
        if matches!(carrier, Carrier::Soap) { soap::unwrap(root) } else { Ok(root) }
    }
    let arrived = Arc::new((text, carrier));
    let peeked = Arc::clone(&arrived);
    let issuer = offload(move || {
        Logout::claimed_issuer(message(xml::parse(&peeked.0)?.root_element(), &peeked.1)?)
    })
    .await?;
    let partner = services.config.partners.idp_by_issuer(Protocol::Saml2, &issuer)?;
    visit.concerns(&partner.name);
    let logout = verify(services, partner, move |config, _, checks| {
        let (text, carrier) = &*arrived;
        let is_query_signed = matches!(carrier, Carrier::Query(query, field) if saml2::redirect::verify(query, field, &checks.expected.verifier)?);
        saml2::read_logout(
            message(xml::parse(text)?.root_element(), carrier)?,
            is_query_signed,
            &config.site.slo_url,
            checks,
        )
    });
    Ok((partner, logout.await?))
}

/// A partner's LogoutRequest, as instances pass it on.
#[derive(Serialize, Deserialize)]
pub struct PartnerLogout {
    partner: String,
    request: LogoutRequest,
}

/// What a LogoutRequest may end.
#[derive(Debug, PartialEq)]
enum Scope {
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
fn scope_of(request: &LogoutRequest, browser: BrowserSession) -> Scope {
    if request.is_signed {
        return Scope::Named;
    }
    match browser {
        BrowserSession::Named => Scope::ThisBrowser,
        BrowserSession::Absent if !request.session_indexes.is_empty() => Scope::Nothing,
        BrowserSession::Absent | BrowserSession::Other => Scope::Refuse,
    }
}

/// Returns whether all that the request names has ended.
async fn end_requested(
    services: &Services,
    partner: &Partner,
    request: &LogoutRequest,
    visit: &Visit<'_>,
) -> Result<bool, Refusal> {
    let browser = match &visit.user {
        None => BrowserSession::Absent,
        Some(user) if user.person().partner() == partner.name && is_named(&user.data, request) => {
            BrowserSession::Named
        }
        Some(_) => BrowserSession::Other,
    };
    let scope = scope_of(request, browser);
    match scope {
        Scope::Refuse => return Err(not_by_its_browser()),
        Scope::Nothing => {}
        Scope::Named => {
            replay::check(services, &format!("logout {}", partner.name), &request.used, visit.now)
                .await?
        }
        Scope::ThisBrowser => {
            // Of all that it lists, only the SessionIndex of this session is known to be true.
            let own_index =
                visit.user.iter().filter_map(|user| user.data.at_partner.as_ref()?.1.clone());
            let proven = LogoutRequest { session_indexes: own_index.collect(), ..request.clone() };
            remember_logout(services, &partner.name, &proven, visit).await?;
            leave(services, visit).await?;
        }
    }
    let logout = PartnerLogout { partner: partner.name.clone(), request: request.clone() };
    let is_done = match apply_everywhere(services, &logout, visit).await {
        Ok(()) => true,
        // Something has ended, so the provider gets a response, though not Success.
        Err(refusal)
            if refusal.code == Code::InstanceUnreachable || scope == Scope::ThisBrowser =>
        {
            visit.log_refusal(&refusal);
            false
        }
        Err(refusal) => return Err(refusal),
    };
    if scope == Scope::Named && browser == BrowserSession::Named {
        leave(services, visit).await?;
    }
    Ok(is_done)
}

async fn apply_everywhere(
    services: &Services,
    logout: &PartnerLogout,
    visit: &Visit<'_>,
) -> Result<(), Refusal> {
    apply_here(services, logout, visit).await?;
    for outcome in call_all(services, RequestKind::Logout, logout, visit.now).await {
        outcome?.map_err(|cause| Code::Unsigned.because(cause))?;
    }
    Ok(())
}

/// An unsigned request ends nothing here, and fails if it names a session that goes on.
pub async fn apply_here(
    services: &Services,
    logout: &PartnerLogout,
    visit: &Visit<'_>,
) -> Result<(), Refusal> {
    let PartnerLogout { partner, request } = logout;
    let handle = handle_of(partner, &request.subject.name);
    if request.is_signed {
        remember_logout(services, partner, request, visit).await?;
        return end_sessions(services, handle, |data| is_named(data, request), visit).await;
    }
    for session in services.store.sessions_with(handle).await? {
        if is_named(&session.peek()?, request) {
            return Err(not_by_its_browser());
        }
    }
    Ok(())
}

fn is_named(data: &SessionData, request: &LogoutRequest) -> bool {
    data.at_partner
        .as_ref()
        .is_some_and(|(subject, index)| request.names(&subject.name, index.as_deref()))
}

fn not_by_its_browser() -> Refusal {
    Code::Unsigned.because("an unsigned LogoutRequest must come through the browser whose session and SessionIndex it names")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::Subject;
    use crate::protocol::Use;

    #[test]
    fn without_a_signature_a_request_ends_at_most_its_own_browsers_session() {
        for (is_signed, indexes, browser, scope) in [
            (true, 0, BrowserSession::Absent, Scope::Named),
            (true, 1, BrowserSession::Other, Scope::Named),
            (false, 1, BrowserSession::Named, Scope::ThisBrowser),
            (false, 1, BrowserSession::Other, Scope::Refuse),
            (false, 1, BrowserSession::Absent, Scope::Nothing),
            (false, 0, BrowserSession::Absent, Scope::Refuse),
        ] {
            let request = LogoutRequest {
                used: Use {
                    id: String::new(),
                    issued: Default::default(),
                    lapses: Default::default(),
                },
                subject: Subject::default(),
                session_indexes: vec!["1".to_owned(); indexes],
                is_signed,
            };
            assert_eq!(scope_of(&request, browser), scope);
        }
    }
}
