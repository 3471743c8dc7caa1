//! `/_sso/instance`: what another instance asks of this one.

use http::StatusCode;

use super::Services;
use super::issue::saml1::inquiry::answer_here;
use super::login::replay::use_up_here;
use super::session::end::end_here;
use super::transport::instances::{ERRAND, Errand, Outcome, Task};
use crate::net::{Request, read_body};
use crate::refusal::Code;
use crate::web::Answer;
use crate::web::context::Visit;
use crate::web::pages::respond;

/// The other end of [`send`].
pub async fn run_errand(services: &Services, request: Request, visit: &Visit<'_>) -> Answer {
    let site = &services.config.site;
    let seal = &site
        .instances
        .as_ref()
        .ok_or_else(|| Code::NotFound.because("there is no [[site.instance]]"))?
        .seal;
    let errand: Errand = seal
        .open(ERRAND, &read_body(request.into_body(), crate::xml::MAX_BYTES).await?)
        .ok_or_else(|| {
            Code::UnknownCaller.because("the call was not sealed with our instance_secret")
        })?;
    if visit.now.duration_since(errand.sent).abs() > site.clock_skew + site.assertion_timeout {
        return Err(Code::Expired.because(format!(
            "the other instance's clock says {:.0}; ours, {:.0}",
            errand.sent, visit.now
        )));
    }
    let answer = match &errand.task {
        Task::Answer { callers, inquiry, version } => {
            answer_here(services, inquiry, *version, callers, visit).await
        }
        Task::UseUp { issuer, id, until } => {
            let outcome = use_up_here(services, issuer, id, *until, visit.now).await;
            services.store.flush().await?;
            outcome.map(|()| Vec::new())
        }
        Task::End(ending) => end_here(services, ending, visit).await.map(|()| Vec::new()),
    };
    let outcome: Outcome = match answer {
        Err(refusal)
            if !matches!(
                refusal.code,
                Code::ArtifactUnresolved | Code::NothingToTell | Code::Replayed | Code::Unsigned
            ) =>
        {
            return Err(refusal);
        }
        answer => answer.map_err(|refusal| refusal.cause),
    };
    Ok(respond(StatusCode::OK, "application/octet-stream", seal.close(&errand.nonce, &outcome)?))
}
