//! `/_sso/instance`: what another instance asks of this one.

use serde::Deserialize;

use super::Services;
use super::issue::issued::Issued;
use super::issue::saml1::inquiry::{ForwardedRequest, answer_here};
use super::login::oidc::logout::{ProviderLogout, end_here};
use super::login::replay::{self, ReplayRecord};
use super::login::saml2::logout::{self, PartnerLogout};
use super::session::end::{self, Revocation};
use super::transport::instances;
use crate::net::Request;
use crate::refusal::{Code, Refusal};
use crate::web::Answer;
use crate::web::context::RequestContext;

#[derive(Deserialize)]
enum InstanceRequest {
    Answer(ForwardedRequest),
    UseUp(ReplayRecord),
    End(Revocation),
    Logout(PartnerLogout),
    OidcLogout(ProviderLogout),
}

pub async fn answer_instance(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    let site = &services.config.site;
    let call = instances::receive(site, request, context.now).await?;
    let outcome = match carry_out(services, &call.request, context).await {
        Ok(assertions) => Ok(assertions),
        Err(refusal) if is_an_answer(refusal.code) => Err(refusal.cause),
        Err(refusal) => return Err(refusal),
    };
    call.answer(site, &outcome)
}

async fn carry_out(
    services: &Services,
    request: &InstanceRequest,
    context: &RequestContext<'_>,
) -> Result<Vec<Issued>, Refusal> {
    match request {
        InstanceRequest::Answer(inquiry) => return answer_here(services, inquiry, context).await,
        InstanceRequest::UseUp(record) => {
            let outcome = replay::check_here(services, record, context.now).await;
            services.store.flush().await?;
            outcome?;
        }
        InstanceRequest::End(revocation) => end::revoke_here(services, revocation, context).await?,
        InstanceRequest::Logout(logout) => logout::apply_here(services, logout, context).await?,
        InstanceRequest::OidcLogout(logout) => end_here(services, logout, context).await?,
    }
    Ok(Vec::new())
}

/// Whether a refusal says no to the question, as opposed to a failure of this instance.
fn is_an_answer(code: Code) -> bool {
    matches!(code, Code::ArtifactUnresolved | Code::NothingToTell | Code::Replayed | Code::Unsigned)
}
