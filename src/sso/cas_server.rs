//! A CAS server for apps that have an old CAS client: `login`, `samlValidate` and `logout`.

use http::StatusCode;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::Services;
use super::entry::ask_to_log_in;
use super::instances::answer_inquiry;
use super::issued::Issued;
use super::receiver::fault;
use super::transfer::vouch;
use crate::crypto::random;
use crate::net::{Request, Response, read_body};
use crate::offload::{Work, offload_if_large};
use crate::protocol::saml1::{
    self, Confirmation, Inquiry, Question, ResponseDraft, Status, Version,
};
use crate::protocol::soap;
use crate::refusal::{Code, Refusal};
use crate::store::{Key, Kind, SessionId};
use crate::web::context::Visit;
use crate::web::form::{self, Form};
use crate::web::pages::{redirect, respond};
use crate::web::paths::{CAS_LOGIN_PATH, wants_renewal};
use crate::web::{Answer, return_url};
use crate::xml;

pub const LOGOUT_PATH: &str = "/_sso/cas/logout";
pub const VALIDATE_PATH: &str = "/_sso/cas/samlValidate";
/// With `renew`, a login counts if it is at most this old.
const RENEWED_WITHIN: SignedDuration = SignedDuration::from_secs(30);

#[derive(Serialize, Deserialize)]
struct Ticket {
    service: String,
    assertion: Issued,
    /// The ticket ends with it. Only a ticket from an earlier release has none.
    #[serde(default)]
    session: Option<SessionId>,
    /// Whether it came from a login with `renew`.
    #[serde(default)]
    is_renewed: bool,
}

pub async fn cas_login(services: &Services, form: &Form, visit: &Visit<'_>) -> Answer {
    // The Java client speaks of TARGET and SAMLart; the others, of service and ticket.
    let (parameter, answer) =
        if form.has("service") { ("service", "ticket") } else { ("TARGET", "SAMLart") };
    let service = form.required(parameter)?;
    let (partner, destination, mut url) = return_url::cas_service(&services.config, service)?;
    visit.concerns(&partner.name);
    let mut here = services.config.hosts.main.url_of(CAS_LOGIN_PATH);
    here.query_pairs_mut()
        .append_pair(parameter, service)
        .extend_pairs(form.optional("renew")?.map(|value| ("renew", value)));

    let user = visit.user.as_ref().filter(|user| {
        let is_recent =
            visit.now.duration_since(user.person().claims().auth_time) <= RENEWED_WITHIN;
        destination.login.takes(user.person().partner()) && (is_recent || !wants_renewal(&here))
    });
    let Some(user) = user else {
        if form.optional("gateway")?.is_some_and(|value| value != "false") && !wants_renewal(&here)
        {
            return redirect(&url);
        }
        return ask_to_log_in(services, here.as_str(), &destination.login.names, visit).await;
    };
    let assertion =
        vouch(services, partner, user, Confirmation::Artifact, Some(service.to_owned()), visit)
            .await?;
    let server_id = services
        .config
        .site
        .instances
        .as_ref()
        .map(|all| all.own.id.to_string())
        .unwrap_or_default();
    let (ticket, until) = (format!("ST-{}{server_id}", random::hex::<20>()), assertion.until);
    services
        .store
        .put(
            Key::new(Kind::Artifact, &["cas", &ticket]),
            &Ticket {
                service: service.to_owned(),
                assertion,
                session: Some(user.session.id),
                is_renewed: wants_renewal(&here),
            },
            until,
        )
        .await?;
    url.query_pairs_mut().append_pair(answer, &ticket);
    redirect(&url)
}

pub async fn cas_validate(services: &Services, request: Request, visit: &Visit<'_>) -> Response {
    validate_ticket(services, request, visit).await.unwrap_or_else(|refusal| fault(&refusal, visit))
}

async fn validate_ticket(services: &Services, request: Request, visit: &Visit<'_>) -> Answer {
    let query = Form::of_query(request.uri())?;
    let service = query.required("TARGET")?.to_owned();
    let renew = query.all("renew").any(|value| value != "false");
    let body = read_body(request.into_body(), form::SMALL).await?;
    let ticket = offload_if_large(Work::ParseXml(body.len()), move || {
        saml1::Request::cas_ticket(soap::unwrap(xml::parse(&xml::decode(&body)?)?.root_element())?)
    })
    .await?;
    let inquiry = Inquiry::new(Question::Ticket { ticket, service, renew });
    // Clients take any Success for a login, so failure is a status here, unlike in SAML itself.
    let (status, assertions) =
        match answer_inquiry(services, &inquiry, Version::V1_1, &[], visit).await {
            Ok(assertions) => {
                (Status::Success, assertions.into_iter().map(|issued| issued.xml).collect())
            }
            Err(refusal) => {
                visit.log_refusal(&refusal);
                (Status::Denied, Vec::new())
            }
        };
    let draft = ResponseDraft {
        version: Version::V1_1,
        issued: visit.now,
        in_response_to: None,
        recipient: None,
        status,
        message: None,
        assertions,
    };
    Ok(respond(StatusCode::OK, soap::CONTENT_TYPE, soap::wrap(draft.write(None)?)))
}

/// Any attempt uses the ticket up, as the protocol demands.
pub async fn redeem_ticket(
    services: &Services,
    ticket: &str,
    asked_for: &str,
    renew: bool,
    now: Timestamp,
) -> Result<Issued, Refusal> {
    let found: Option<Ticket> =
        services.store.take(Key::new(Kind::Artifact, &["cas", ticket]), now).await?;
    let Ticket { service, assertion, session, is_renewed } = found.ok_or_else(|| {
        Code::ArtifactUnresolved.because("the ticket is unknown, used or expired")
    })?;
    if service != asked_for {
        return Err(Code::ArtifactUnresolved
            .because(format!("the ticket is for {service:?}; TARGET is {asked_for:?}")));
    }
    // CAS protocol 3.0, section 2.5.1. The user could have taken `renew` out of the login URL.
    if renew && !is_renewed {
        return Err(Code::ArtifactUnresolved
            .because("renew is asked for, and the ticket is from a login without it"));
    }
    if let Some(session) = session
        && services.store.session(session, now).await?.is_none()
    {
        return Err(
            Code::ArtifactUnresolved.because("the session that the ticket came from has ended")
        );
    }
    Ok(assertion)
}
