//! Logout, from our side and from the provider's, by the back and the front channel.

use http::header::CONTENT_SECURITY_POLICY;
use http::{HeaderValue, StatusCode, Uri};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use url::Url;

use super::provider::{Sender, claimed_sender, provider_of, verify_token};
use super::tokens::{KeptTokens, ended_sid_key, sid_key, subject_key};
use crate::config::{OidcSource, Partner};
use crate::net::{Request, Response};
use crate::protocol::oidc::EndedSessions;
use crate::refusal::{Code, Refusal};
use crate::sso::services::Services;
use crate::sso::session::end::{EndedBy, local_logout, revoke_by_key};
use crate::sso::session::pages::after_logout;
use crate::sso::session::provider_session::ProviderSession;
use crate::sso::transport::instances::{CallKind, require_of_all};
use crate::store::{Key, Kind, SessionData};
use crate::web::context::RequestContext;
use crate::web::form::Form;
use crate::web::pages::{json, redirect, respond};
use crate::web::state::FLOW_LIFETIME;
use crate::web::{Answer, form};

const PURPOSE: &str = "oidc logout";
/// Begins our `state`, so that the way back is known even at an app's first page.
const STATE_PREFIX: &str = "samlgate-logout.";

/// OpenID Connect RP-Initiated Logout 1.0, section 2. Our session has ended already.
pub async fn logout(
    services: &Services,
    partner: &Partner,
    source: &OidcSource,
    session: &ProviderSession,
    target: Option<&Url>,
    now: Timestamp,
) -> Option<Answer> {
    // It is for providers that have a logout of their own making, so nothing is added.
    if let Some(own) = &partner.remote().logout {
        return Some(redirect(&own.url));
    }
    let mut url = match provider_of(source).await {
        Ok(provider) => provider.discovery.end_session_endpoint.clone()?,
        Err(refusal) => return Some(Err(refusal)),
    };
    let back =
        source.post_logout_redirect_uri.as_ref().unwrap_or(&services.config.server.public_url);
    let state = services.seal.seal_until(PURPOSE, &target.map(Url::as_str), now + FLOW_LIFETIME);
    Some(state.and_then(|state| {
        url.query_pairs_mut()
            .extend_pairs(
                KeptTokens::open(session.provider_tokens.as_deref(), services)
                    .map(|kept| ("id_token_hint", kept.id_token)),
            )
            .append_pair("client_id", &source.registration.client_id)
            .append_pair("post_logout_redirect_uri", back.as_str())
            .append_pair("state", &format!("{STATE_PREFIX}{state}"));
        redirect(&url)
    }))
}

/// `None` unless the browser is coming back from a logout that we began.
pub fn back_from_logout(
    services: &Services,
    uri: &Uri,
    context: &RequestContext,
) -> Option<Answer> {
    // Whoever has a session must not be told that they are logged out.
    let query =
        uri.query().filter(|query| context.user.is_none() && query.contains(STATE_PREFIX))?;
    let (_, state) = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "state")?;
    let target: Option<Option<String>> =
        services.seal.open_at(PURPOSE, state.strip_prefix(STATE_PREFIX)?, context.now);
    let is_done = target.is_some();
    Some(after_logout(services, target.flatten().as_deref(), is_done))
}

/// A provider's logout, as instances pass it on.
#[derive(Serialize, Deserialize)]
pub struct ProviderLogout {
    partner: String,
    sessions: EndedSessions,
}

/// OpenID Connect Back-Channel Logout 1.0, section 2.8.
pub async fn back_channel(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Response {
    let Err(refusal) = take_logout_token(services, request, context).await else {
        return respond(StatusCode::OK, "text/plain", "");
    };
    context.log_refusal(&refusal);
    let description = format!("{} (reference {})", refusal.code, context.id);
    let mut response =
        json(&serde_json::json!({ "error": "invalid_request", "error_description": description }));
    *response.status_mut() = StatusCode::BAD_REQUEST;
    response
}

async fn take_logout_token(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    let form = Form::read(request, form::SMALL).await?;
    let text = form.required("logout_token")?;
    let partner = claimed_sender(services.config.partners.oidc_sources(), text)?;
    context.set_partner(&partner.name);
    let (sessions, used) = verify_token(services, partner, Sender::Anyone, |verifier, checks| {
        verifier.logout_token(text, checks)
    })
    .await?;
    // A replay would end the sessions that the person has opened since.
    let seen = Key::new(Kind::Used, &[PURPOSE, &partner.name, &used.id]);
    if services.store.get::<()>(seen, context.now).await?.is_some() {
        return Err(Code::Replayed.because("the logout token was used before"));
    }
    if let Some(sid) = &sessions.sid {
        services
            .store
            .put(ended_sid_key(&partner.name, sid), &context.now, context.now + FLOW_LIFETIME)
            .await?;
    }
    end_everywhere(services, &ProviderLogout { partner: partner.name.clone(), sessions }, context)
        .await?;
    // Only now, so that the provider can try again after a failure.
    Ok(services.store.put(seen, &(), used.remembered_until()).await?)
}

/// OpenID Connect Front-Channel Logout 1.0, section 2. It comes in a frame, mostly without our cookie.
pub async fn front_channel(
    services: &Services,
    form: &Form,
    context: &RequestContext<'_>,
) -> Answer {
    let issuer = form.optional("iss")?;
    // Entra ID sends no `iss`.
    let mut named = services
        .config
        .partners
        .oidc_sources()
        .filter(|(_, source)| issuer.is_none_or(|issuer| source.provider.may_be(issuer)));
    match form.optional("sid")? {
        // Only the provider, the browser and we know it.
        Some(sid) => {
            for (partner, _) in named {
                let sessions = EndedSessions { subject: None, sid: Some(sid.to_owned()) };
                end_everywhere(
                    services,
                    &ProviderLogout { partner: partner.name.clone(), sessions },
                    context,
                )
                .await?;
            }
        }
        None if named.any(|(partner, _)| {
            context.identity().is_some_and(|user| user.partner() == partner.name)
        }) =>
        {
            local_logout(services, EndedBy::Partner, context).await?;
        }
        None => {}
    }
    let mut page = respond(StatusCode::OK, "text/html", "");
    page.headers_mut()
        .insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("default-src 'none'"));
    Ok(page)
}

async fn end_everywhere(
    services: &Services,
    logout: &ProviderLogout,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    end_here(services, logout, context).await?;
    require_of_all(services, CallKind::OidcLogout, logout, Code::InstanceUnreachable, context.now)
        .await
}

pub async fn end_here(
    services: &Services,
    logout: &ProviderLogout,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    let ProviderLogout { partner, sessions: EndedSessions { subject, sid } } = logout;
    let key = match (subject, sid) {
        (Some(subject), _) => Some(subject_key(partner, subject)),
        (None, Some(sid)) => services.store.get(sid_key(partner, sid), context.now).await?,
        (None, None) => None,
    };
    let Some(key) = key else { return Ok(()) };
    // A session whose ID token had no `sid` may be the one that is meant.
    let is_meant = |data: &SessionData| {
        let own = data.idp_session.as_ref().and_then(|(_, sid)| sid.as_ref());
        own.zip(sid.as_ref()).is_none_or(|(own, named)| own == named)
    };
    revoke_by_key(services, key, is_meant, context).await
}
