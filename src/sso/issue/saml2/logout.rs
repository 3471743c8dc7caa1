//! `/_sso/saml2/logout`: service providers' logout requests, and their answers to ours.

use std::sync::Arc;

use http::header::CONTENT_TYPE;

use super::names::family_named;
use super::sso::sender_of;
use crate::config::Partner;
use crate::net::{Request, Response, read_body};
use crate::protocol::saml2::{self, Logout, LogoutRequest, Status};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::next::Next;
use crate::sso::propagation::back_channel::{SitesLeft, keep_sites_left};
use crate::sso::propagation::back_channel::{take_sites_left, tell_sites};
use crate::sso::propagation::front_channel::{Ending, LogoutAnswer, LogoutUnderWay};
use crate::sso::propagation::visits::forget_visits;
use crate::sso::session::end::{EndedBy, local_logout, revoke_without_telling};
use crate::sso::transport::browser::{Received, RedirectQuery, is_query_signed};
use crate::sso::transport::soap::{fault, logout_response};
use crate::sso::transport::verify::{Incoming, verify_destinations};
use crate::store::LookupKey;
use crate::web::context::RequestContext;
use crate::web::pages::redirect;
use crate::web::paths::LOGOUT_PATH;
use crate::web::repost::{needs_repost, repost};
use crate::web::{Answer, fetch, form};

/// What a LogoutRequest has ended.
#[derive(Default)]
struct Ended {
    left: SitesLeft,
    is_this_browser: bool,
    /// Those that it named and that we know.
    families: Vec<LookupKey>,
    is_provider_missed: bool,
}

pub async fn single_logout(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Result<Next, Refusal> {
    if fetch::text(request.headers(), CONTENT_TYPE).contains("xml") {
        let answer = take_by_soap(services, request, context).await;
        return Ok(Next::Respond(answer.unwrap_or_else(|refusal| fault(&refusal, context))));
    }
    let is_foreign_post = fetch::is_foreign_post(&request, context.host);
    let Received { form, field, incoming, redirect_query } = Received::read(request).await?;
    if field == "SAMLResponse" {
        return take_response(services, incoming, redirect_query, context).await.map(Next::Respond);
    }
    // Only with its cookie can the browser be logged out at the provider too.
    if is_foreign_post && needs_repost(&form, None, context) {
        let endpoint = &services.config.site.idp_slo_url;
        return repost(&services.pages, &form, &[field, "RelayState"], endpoint)
            .await
            .map(Next::Respond);
    }
    let (partner, request) = read_request(services, incoming, redirect_query, context).await?;
    let Ended { left, is_this_browser, families, is_provider_missed } =
        end_requested(services, partner, &request, context).await?;
    let answer = LogoutAnswer {
        partner: partner.name.clone(),
        is_source: false,
        request_id: request.used.id,
        relay_state: form.optional("RelayState")?.map(str::to_owned),
        is_done_here: !families.is_empty(),
        is_provider_missed,
    };
    if is_this_browser {
        return Ok(Next::LogOut(left, answer));
    }
    LogoutUnderWay::begin(services, left, None, Ending::Answer(answer), context)
        .await
        .map(Next::Respond)
}

async fn take_by_soap(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Result<Response, Refusal> {
    let incoming = Incoming::Soap(read_body(request.into_body(), form::SMALL).await?);
    let (partner, request) = read_request(services, incoming, None, context).await?;
    let ended = end_requested(services, partner, &request, context).await?;
    ended.left.log_waiting();
    let status = match ended.families.first() {
        None => Status::Responder,
        Some(_) if ended.left.is_empty() && !ended.is_provider_missed => Status::Success,
        Some(family) => {
            keep_sites_left(services, *family, &ended.left).await?;
            Status::PartialLogout
        }
    };
    logout_response(services, partner, request.used.id, status).await
}

/// The logout goes on whatever the answer is worth.
async fn take_response(
    services: &Services,
    incoming: Incoming,
    redirect_query: Option<RedirectQuery>,
    context: &RequestContext<'_>,
) -> Answer {
    match read(services, incoming, redirect_query, context).await {
        Ok((partner, Logout::Response { in_response_to, is_done })) => {
            if let Some(mut logout) =
                LogoutUnderWay::take(services, Some(&in_response_to), context).await?
            {
                if is_done {
                    logout.confirm(&partner.name);
                }
                return logout.go_on(services, context).await;
            }
            Err(Code::WrongRequest.because("we sent no such logout request"))
        }
        Ok((_, Logout::Request(_))) => {
            Err(Code::BadXml.because("the message is not a LogoutResponse"))
        }
        Err(refusal) if context.user.is_none() => {
            context.log_refusal(&refusal);
            redirect(&context.host.url_of(LOGOUT_PATH))
        }
        Err(refusal) => Err(refusal),
    }
}

async fn read<'a>(
    services: &'a Services,
    incoming: Incoming,
    redirect_query: Option<RedirectQuery>,
    context: &RequestContext<'_>,
) -> Result<(&'a Arc<Partner>, Logout), Refusal> {
    let partner = sender_of(services, &incoming, context).await?;
    let message = verify_destinations(services, partner, incoming, move |site, message, checks| {
        saml2::read_logout(
            message,
            is_query_signed(redirect_query.as_ref(), checks)?,
            &site.idp_slo_url,
            checks,
        )
    });
    Ok((partner, message.await?))
}

async fn read_request<'a>(
    services: &'a Services,
    incoming: Incoming,
    redirect_query: Option<RedirectQuery>,
    context: &RequestContext<'_>,
) -> Result<(&'a Arc<Partner>, LogoutRequest), Refusal> {
    let (partner, Logout::Request(request)) =
        read(services, incoming, redirect_query, context).await?
    else {
        return Err(Code::BadXml.because("the message is not a LogoutRequest"));
    };
    // A SessionIndex is a secret between the partner and us. A name is not.
    if !request.is_signed && request.session_indexes.len() != 1 {
        return Err(Code::Unsigned.because("an unsigned LogoutRequest must have one SessionIndex"));
    }
    let name = ["site's logout", &partner.name, &request.used.id];
    if request.is_signed
        && !services.store.use_once(&name, context.now, request.used.remembered_until()).await?
    {
        return Err(Code::Replayed.because("the LogoutRequest was used before"));
    }
    Ok((partner, request))
}

async fn end_requested(
    services: &Services,
    partner: &Partner,
    request: &LogoutRequest,
    context: &RequestContext<'_>,
) -> Result<Ended, Refusal> {
    let mut indexes: Vec<_> =
        request.session_indexes.iter().map(|index| Some(index.as_str())).collect();
    if indexes.is_empty() {
        indexes.push(None);
    }
    let mut ended = Ended::default();
    for index in indexes {
        let Some(family) = family_named(services, partner, &request.subject.name, index).await?
        else {
            continue;
        };
        ended.families.push(family);
        forget_visits(services, family, &partner.name).await?;
        if context.user.as_ref().is_some_and(|user| user.data.family == family) {
            ended.is_this_browser = true;
            local_logout(services, EndedBy::Partner, context).await?;
        } else {
            ended.is_provider_missed |= revoke_without_telling(services, family, context).await?;
            tell_sites(services, family).await?;
        }
        if let Some(left) = take_sites_left(services, family).await? {
            ended.left.add(left);
        }
    }
    Ok(ended)
}
