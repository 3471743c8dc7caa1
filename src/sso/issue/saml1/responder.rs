//! The SOAP receiver: the envelope around our answers to partners.

use std::sync::Arc;

use http::StatusCode;

use super::callers::{authenticate_caller, read_request};
use super::inquiry::{ForwardedRequest, answer_request};
use crate::config::Message;
use crate::net::{Request, Response, read_body};
use crate::offload::offload;
use crate::protocol::saml1::{ResponseDraft, Status};
use crate::protocol::soap;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::transport::soap::fault;
use crate::sso::transport::verify::offload_for;
use crate::web::context::RequestContext;
use crate::web::pages::respond;

const MAX_REQUEST_BYTES: usize = 256 * 1024;

pub async fn receive_soap(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Response {
    match answer_soap(services, request, context).await {
        Ok(message) => respond(StatusCode::OK, soap::CONTENT_TYPE, soap::wrap(message)),
        Err(refusal) => fault(&refusal, context),
    }
}

async fn answer_soap(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Result<String, Refusal> {
    let recognised = authenticate_caller(services, request.headers(), context).await?;
    let body = read_body(request.into_body(), MAX_REQUEST_BYTES).await?;
    let config = Arc::clone(&services.config);
    let issued = context.now;
    let (request, callers) =
        offload(move || read_request(&config, &body, recognised, issued)).await?;

    let (status, message, assertions) = match request.inquiry {
        Err((status, message)) => {
            context.log_refusal(&Code::BadRequest.because(&message));
            (status, Some(message), Vec::new())
        }
        Ok(inquiry) => match answer_request(
            services,
            &ForwardedRequest { callers: callers.clone(), inquiry, version: request.version },
            context,
        )
        .await
        {
            Ok(assertions) => (Status::Success, None, assertions),
            Err(refusal) => {
                context.log_refusal(&refusal);
                let (status, message) = match refusal.code {
                    // Unknown, used, expired and another's all look alike to the caller.
                    Code::ArtifactUnresolved | Code::NothingToTell => (Status::Success, None),
                    Code::BadArtifact => (Status::Requester, Some(refusal.cause)),
                    code => (Status::Responder, Some(format!("{code} (reference {})", context.id))),
                };
                (status, message, Vec::new())
            }
        },
    };
    let name = assertions.first().map(|first| &first.partner).or(callers.first());
    let partner = services.config.partners.require(name.map_or("", String::as_str))?;
    offload_for(services, partner, move |config, partner| {
        let version = request.version;
        let in_response_to = Some(request.id.as_str());
        let message = message.as_deref();
        let assertions = assertions.into_iter().map(|issued| issued.xml).collect();
        let draft = ResponseDraft {
            version,
            issued,
            in_response_to,
            recipient: None,
            status,
            message,
            assertions,
        };
        draft.write(partner.signer(Message::Response, &config.site))
    })
    .await
}
