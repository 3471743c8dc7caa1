//! A CAS server: `login`, `serviceValidate`, `samlValidate` and `logout`. It has no proxy tickets.

use http::StatusCode;
use jiff::SignedDuration;

use super::saml1::assertion::issue_assertion;
use super::saml1::inquiry::{ForwardedRequest, answer_request};
use super::tickets::{OTHER_SERVICE, ServiceTicket};
use crate::crypto::random;
use crate::net::{Request, Response, read_body};
use crate::offload::{Work, offload_if_large};
use crate::protocol::cas_response::ServiceResponse;
use crate::protocol::saml1::{
    self, Confirmation, RequestContent, RequestKind, ResponseDraft, Status, Version,
};
use crate::protocol::soap;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::issue::demand::login_for;
use crate::sso::issue::grant::grant;
use crate::sso::next::Next;
use crate::sso::propagation::visits::{SessionThere, Visit, note_visit};
use crate::sso::transport::soap::fault;
use crate::store::{Key, Kind};
use crate::web::context::RequestContext;
use crate::web::form::{self, Form};
use crate::web::pages::{json, redirect, respond};
use crate::web::paths::{CAS_LOGIN_PATH, wants_renewal};
use crate::web::{Answer, return_url};
use crate::xml;

pub const CAS_LOGOUT_PATH: &str = "/_sso/cas/logout";
pub const VALIDATE_PATH: &str = "/_sso/cas/samlValidate";
/// Many clients call `proxyValidate` for an ordinary ticket too.
pub const SERVICE_VALIDATE_PATHS: [&str; 4] = [
    "/_sso/cas/serviceValidate",
    "/_sso/cas/p3/serviceValidate",
    "/_sso/cas/proxyValidate",
    "/_sso/cas/p3/proxyValidate",
];
/// With `renew`, a login counts if it is at most this old.
const RENEWED_WITHIN: SignedDuration = SignedDuration::from_secs(30);

pub async fn serve_login(
    services: &Services,
    form: &Form,
    context: &RequestContext<'_>,
) -> Result<Next, Refusal> {
    // The Java client speaks of TARGET and SAMLart; the others, of service and ticket.
    let (parameter, answer) =
        if form.has("service") { ("service", "ticket") } else { ("TARGET", "SAMLart") };
    let service = form.required(parameter)?;
    let (partner, destination, mut url) = return_url::cas_service(&services.config, service)?;
    context.set_partner(&partner.name);
    let mut here = services.config.hosts.main.url_of(CAS_LOGIN_PATH);
    here.query_pairs_mut()
        .append_pair(parameter, service)
        .extend_pairs(form.optional("renew")?.map(|value| ("renew", value)));

    let user = context.user.as_ref().filter(|user| {
        let is_recent =
            context.now.duration_since(user.identity().claims().auth_time) <= RENEWED_WITHIN;
        destination.login.allows(user.identity().partner()) && (is_recent || !wants_renewal(&here))
    });
    let Some(user) = user else {
        if form.optional("gateway")?.is_some_and(|value| value != "false") && !wants_renewal(&here)
        {
            return redirect(&url).map(Next::Respond);
        }
        return Ok(Next::LogIn(login_for(destination, here)));
    };
    let grant = grant(services, partner, user).await?;
    let assertion =
        issue_assertion(services, grant, Confirmation::Artifact, Some(service.to_owned()), context)
            .await?;
    let server_id = services
        .config
        .site
        .instances
        .as_ref()
        .map(|all| all.own.id.to_string())
        .unwrap_or_default();
    let ticket = format!("ST-{}{server_id}", random::hex::<20>());
    let session = SessionThere::Cas { service: service.to_owned(), ticket: ticket.clone() };
    note_visit(services, user, Visit { partner: partner.name.clone(), session }).await?;
    let until = assertion.until;
    services
        .store
        .put(
            Key::new(Kind::Artifact, &["cas", &ticket]),
            &ServiceTicket {
                service: service.to_owned(),
                assertion,
                session: Some(user.session.id),
                is_renewed: wants_renewal(&here),
            },
            until,
        )
        .await?;
    url.query_pairs_mut().append_pair(answer, &ticket);
    redirect(&url).map(Next::Respond)
}

pub async fn serve_validate(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Response {
    validate_ticket(services, request, context)
        .await
        .unwrap_or_else(|refusal| fault(&refusal, context))
}

async fn validate_ticket(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    let query = Form::of_query(request.uri())?;
    let service = query.required("TARGET")?.to_owned();
    let renew = query.all("renew").any(|value| value != "false");
    let body = read_body(request.into_body(), form::SMALL).await?;
    let ticket = offload_if_large(Work::ParseXml(body.len()), move || {
        saml1::Request::cas_ticket(soap::unwrap(xml::parse(&xml::decode(&body)?)?.root_element())?)
    })
    .await?;
    let inquiry = RequestContent::new(RequestKind::Ticket { ticket, service, renew });
    // Clients take any Success for a login, so failure is a status here, unlike in SAML itself.
    let (status, assertions) = match answer_request(
        services,
        &ForwardedRequest { callers: Vec::new(), inquiry, version: Version::V1_1 },
        context,
    )
    .await
    {
        Ok(assertions) => {
            (Status::Success, assertions.into_iter().map(|issued| issued.xml).collect())
        }
        Err(refusal) => {
            context.log_refusal(&refusal);
            (Status::Denied, Vec::new())
        }
    };
    let draft = ResponseDraft {
        version: Version::V1_1,
        issued: context.now,
        in_response_to: None,
        recipient: None,
        status,
        message: None,
        assertions,
    };
    Ok(respond(StatusCode::OK, soap::CONTENT_TYPE, soap::wrap(draft.write(None)?)))
}

/// CAS 2 and 3. A failure is an answer too, with the status 200.
pub async fn serve_service_validate(
    services: &Services,
    query: &Form,
    context: &RequestContext<'_>,
) -> Response {
    let response = service_validate(services, query, context).await.unwrap_or_else(|refusal| {
        context.log_refusal(&refusal);
        let code = match refusal.code {
            Code::BadRequest => "INVALID_REQUEST",
            Code::PartnerNotAllowed => "UNAUTHORIZED_SERVICE_PROXY",
            Code::ArtifactUnresolved | Code::NothingToTell
                if refusal.cause.starts_with(OTHER_SERVICE) =>
            {
                "INVALID_SERVICE"
            }
            Code::ArtifactUnresolved | Code::NothingToTell => "INVALID_TICKET",
            _ => "INTERNAL_ERROR",
        };
        ServiceResponse::Failure {
            code,
            text: format!("{} (reference {})", refusal.code, context.id),
        }
    });
    if query.all("format").any(|format| format.eq_ignore_ascii_case("json")) {
        return json(&response.json());
    }
    respond(StatusCode::OK, "application/xml; charset=utf-8", response.xml())
}

async fn service_validate(
    services: &Services,
    query: &Form,
    context: &RequestContext<'_>,
) -> Result<ServiceResponse, Refusal> {
    if query.has("pgtUrl") {
        return Err(Code::PartnerNotAllowed
            .because("it asks for a proxy-granting ticket, and we issue none"));
    }
    let renew = query.all("renew").any(|value| value != "false");
    let question = RequestKind::Ticket {
        ticket: query.required("ticket")?.to_owned(),
        service: query.required("service")?.to_owned(),
        renew,
    };
    let request = ForwardedRequest {
        callers: Vec::new(),
        inquiry: RequestContent::new(question),
        version: Version::V1_1,
    };
    let issued = answer_request(services, &request, context).await?.pop();
    let assertion =
        issued.ok_or_else(|| Code::Internal.because("the ticket stands for no assertion"))?.xml;
    offload_if_large(Work::ParseXml(assertion.len()), move || {
        ServiceResponse::of_assertion(&assertion, renew)
    })
    .await
}
