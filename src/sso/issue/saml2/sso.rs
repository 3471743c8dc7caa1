//! `/_sso/saml2/sso`: the Web Browser SSO profile (SAML 2.0 Profiles, section 4.1).

use std::sync::Arc;

use http::Method;
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};

use super::names::Naming;
use crate::config::{DestinationProtocol, Message, Partner};
use crate::net::Request;
use crate::protocol::metadata::Service;
use crate::protocol::new_id;
use crate::protocol::saml2::{self, AuthnRequest, OwnAssertion, Status};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::issue::demand::{
    Demand, Judgement, WAITING, login_for, waiting_request, with_waiting,
};
use crate::sso::issue::grant::{Grant, grant_as};
use crate::sso::issue::issued::log_issued;
use crate::sso::next::Next;
use crate::sso::propagation::visits::{SessionThere, Visit, note_visit};
use crate::sso::transport::browser::{Outgoing, Received, is_query_signed, send_by_browser};
use crate::sso::transport::verify::{Incoming, offload_for, verify_destinations};
use crate::web::Answer;
use crate::web::context::{RequestContext, UserSession};
use crate::web::form::Form;
use crate::web::pages::redirect;
use crate::web::paths::PASSIVE;

/// A request that has passed its checks.
#[derive(Serialize, Deserialize)]
struct SsoRequest {
    partner: String,
    request: AuthnRequest,
    relay_state: Option<String>,
    demand: Demand,
}

/// What stands between a request and its assertion.
enum Obstacle {
    /// The partner is told.
    Status(Status, Refusal),
    /// The partner is told `NoPassive`, which is no fault.
    NeedsLogin,
    /// The person is told.
    Refusal(Refusal),
}

impl From<Refusal> for Obstacle {
    fn from(refusal: Refusal) -> Self {
        Self::Refusal(refusal)
    }
}

pub async fn single_sign_on(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Result<Next, Refusal> {
    let endpoint = &services.config.site.sso_url;
    let is_post = request.method() == Method::POST;
    let query = Form::of_query(request.uri())?;
    let sso = match query.optional(WAITING)? {
        Some(sealed) => waiting_request(services, endpoint, sealed, context.now)?,
        None if is_post || query.has("SAMLRequest") => receive(services, request, context).await?,
        // A link on our own side.
        None => SsoRequest::new(
            query.required("partner")?,
            AuthnRequest::default(),
            query.optional("target")?,
            context,
        ),
    };
    // Another site's POST comes without our cookie, and the GET after it has it.
    if is_post {
        return redirect(&with_waiting(services, endpoint.clone(), &sso, context.now)?)
            .map(Next::Respond);
    }
    sso.answer(services, context).await
}

/// The destination that a message claims to be from.
pub async fn sender_of<'a>(
    services: &'a Services,
    incoming: &Incoming,
    context: &RequestContext<'_>,
) -> Result<&'a Arc<Partner>, Refusal> {
    let issuer = incoming.claimed_issuer().await?;
    let partner =
        services.config.partners.destination_by_issuer(DestinationProtocol::Saml2, &issuer)?;
    context.set_partner(&partner.name);
    Ok(partner)
}

async fn receive(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Result<SsoRequest, Refusal> {
    let Received { form, incoming, redirect_query, .. } = Received::read(request).await?;
    let partner = sender_of(services, &incoming, context).await?;
    let must_sign = partner.remote().required_service_provider()?.must_sign_requests;
    let request = verify_destinations(services, partner, incoming, move |site, message, checks| {
        checks.expected.require_signature |= must_sign;
        let is_query_signed = is_query_signed(redirect_query.as_ref(), checks)?;
        saml2::read_authn_request(message, is_query_signed, &site.sso_url, checks)
    });
    Ok(SsoRequest::new(&partner.name, request.await?, form.optional("RelayState")?, context))
}

impl SsoRequest {
    fn new(
        partner: &str,
        mut request: AuthnRequest,
        relay_state: Option<&str>,
        context: &RequestContext,
    ) -> Self {
        let max_age = request.is_forced.then_some(SignedDuration::ZERO);
        let demand = Demand::new(max_age, request.context.take(), context.now);
        Self {
            partner: partner.to_owned(),
            request,
            relay_state: relay_state.map(str::to_owned),
            demand,
        }
    }

    async fn answer(
        mut self,
        services: &Services,
        context: &RequestContext<'_>,
    ) -> Result<Next, Refusal> {
        let partner = services.config.partners.require(&self.partner)?;
        context.set_partner(&partner.name);
        let destination = partner.as_destination()?;
        let remote = partner.remote();
        remote.check_valid(context.now)?;
        let consumer = remote
            .required_service_provider()?
            .consumer(self.request.consumer_url.as_deref(), self.request.consumer_index)?;

        let decline =
            |status, code: Code, cause: &str| Err(Obstacle::Status(status, code.because(cause)));
        let outcome = match self.demand.judge(destination, context) {
            _ if self.request.wants_other_binding => decline(
                Status::UnsupportedBinding,
                Code::BadRequest,
                "it asks for a ProtocolBinding other than HTTP-POST",
            ),
            Judgement::Met(user, class) => {
                self.assertion(services, partner, user, class, &consumer.url, context).await
            }
            // Another login would end the session that is here, and nobody has asked for that.
            Judgement::LogIn
                if self.request.is_passive
                    && (self.request.is_forced
                        || self.demand.was_sent_to_log_in()
                        || context.user.is_some()) =>
            {
                Err(Obstacle::NeedsLogin)
            }
            Judgement::LogIn => {
                let mut url = self.demand.send_to_log_in(&services.config.site.sso_url, context);
                url.query_pairs_mut()
                    .extend_pairs(self.request.is_passive.then_some((PASSIVE, "true")));
                return Ok(Next::LogIn(login_for(
                    destination,
                    with_waiting(services, url, &self, context.now)?,
                )));
            }
            Judgement::TooOld => decline(
                Status::AuthnFailed,
                Code::LoginTooWeak,
                "ForceAuthn is set, and the provider reported no new authentication",
            ),
            Judgement::TooWeak => decline(
                Status::NoAuthnContext,
                Code::LoginTooWeak,
                "the login is of none of the requested context classes",
            ),
        };
        let (status, assertion) = match outcome {
            Ok(assertion) => (Status::Success, Some(assertion)),
            Err(Obstacle::Refusal(refusal)) if !self.request.is_passive => return Err(refusal),
            Err(Obstacle::Refusal(refusal)) => {
                context.log_refusal(&refusal);
                (Status::RequestDenied, None)
            }
            Err(Obstacle::NeedsLogin) => {
                tracing::debug!(request = %context.id, "a passive request found no login");
                (Status::NoPassive, None)
            }
            Err(Obstacle::Status(status, refusal)) => {
                context.log_refusal(&refusal);
                (status, None)
            }
        };
        let service = Service { response_url: None, ..consumer.clone() };
        self.respond(services, partner, service, status, assertion).await.map(Next::Respond)
    }

    async fn grant(&self, naming: &Naming<'_>, partner: &Arc<Partner>) -> Result<Grant, Obstacle> {
        let granted = grant_as(naming.services, partner, naming.user, |mapped, released| {
            naming.name(&self.request, mapped, released)
        });
        let grant = granted.await.map_err(|refusal| match refusal.code {
            Code::WrongSubject => Obstacle::Status(Status::InvalidNameIdPolicy, refusal),
            _ => Obstacle::Refusal(refusal),
        })?;
        if self.request.subject.as_ref().is_some_and(|wanted| *wanted != grant.subject.name) {
            let refusal = Code::WrongSubject
                .because("the request names another person than the one logged in");
            return Err(Obstacle::Status(Status::AuthnFailed, refusal));
        }
        Ok(grant)
    }

    async fn assertion(
        &self,
        services: &Services,
        partner: &Arc<Partner>,
        user: &UserSession,
        auth_class: String,
        recipient: &url::Url,
        context: &RequestContext<'_>,
    ) -> Result<String, Obstacle> {
        let site = &services.config.site;
        let naming = Naming { services, partner, user };
        let grant = self.grant(&naming, partner).await?;
        naming.remember(&grant.subject.name).await?;
        let session =
            SessionThere::Saml2 { subject: grant.subject.clone(), index: naming.session_index() };
        note_visit(services, user, Visit { partner: partner.name.clone(), session }).await?;

        let id = new_id();
        let assertion = OwnAssertion {
            id: id.clone(),
            issuer: site.issuer.clone(),
            issued: context.now,
            not_before: context.now - site.clock_skew,
            not_on_or_after: context.now + site.assertion_timeout,
            audience: naming.audience().to_owned(),
            recipient: recipient.clone(),
            in_response_to: self.request.id.clone(),
            subject: grant.subject,
            auth_time: grant.auth_time,
            auth_class,
            session_index: naming.session_index(),
            session_ends: user.session.expires,
            attributes: grant.attributes,
        };
        let written = offload_for(services, partner, move |config, partner| {
            // The profile demands a signature on one of the two, whatever `sign` says.
            let signer = match partner.signer(Message::Response, &config.site) {
                Some(_) => partner.signer(Message::Assertion, &config.site),
                None => Some(partner.mandatory_signer(&config.site)?),
            };
            assertion
                .write(signer, partner.remote().required_service_provider()?.encryption.as_ref())
        });
        let written = written.await?;
        log_issued(&partner.name, &grant.account, &id, context);
        Ok(written)
    }

    async fn respond(
        self,
        services: &Services,
        partner: &Arc<Partner>,
        service: Service,
        status: Status,
        assertion: Option<String>,
    ) -> Answer {
        let outgoing =
            Outgoing { id: new_id(), service, is_request: false, relay_state: self.relay_state };
        send_by_browser(services, partner, outgoing, move |_, draft| {
            draft.response(self.request.id.as_deref(), status, assertion)
        })
        .await
    }
}
