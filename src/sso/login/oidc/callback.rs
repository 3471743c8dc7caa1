//! The authorization code flow (OpenID Connect Core, section 3.1): our request, and its answer.

use std::sync::Arc;

use jiff::Timestamp;

use super::provider::{Sender, provider_of, settings_of, verify_token};
use super::token_endpoint::{JsonObject, fetch_userinfo, post_as_client, text_in};
use super::tokens::{KeptTokens, ended_sid_key, sid_key, subject_key};
use crate::config::{OidcSource, Partner};
use crate::crypto::base64;
use crate::crypto::digest::fingerprint;
use crate::net::Request;
use crate::protocol::oidc::Discovery;
use crate::protocol::oidc::request::AuthenticationRequest;
use crate::protocol::{Protocol, Verified};
use crate::refusal::{Code, Refusal};
use crate::sso::login::pending::{
    expect_login, find_pending, finish_pending, resume_at_default_app,
};
use crate::sso::services::Services;
use crate::sso::session::open::LogoutRef;
use crate::sso::transport::verify::checks_for;
use crate::web::context::RequestContext;
use crate::web::form::Form;
use crate::web::pages::redirect;
use crate::web::repost::{needs_repost, repost};
use crate::web::{Answer, fetch, form};

const FIELDS: [&str; 5] = ["code", "state", "iss", "error", "error_description"];

pub async fn start(
    services: &Services,
    partner: &Arc<Partner>,
    source: &OidcSource,
    target: &str,
    context: &RequestContext<'_>,
) -> Answer {
    context.set_retry_url(target);
    let discovery = &provider_of(source).await?.discovery;
    let (flow, requirements) = expect_login(services, partner, target, context).await?;
    let request = AuthenticationRequest {
        client_id: &source.registration.client_id,
        redirect_uri: &services.config.site.oidc_url,
        scopes: &source.scopes,
        wants_form_post: source.wants_form_post,
        state: &flow,
        nonce: &flow_secret(services, "nonce", &flow),
        code_verifier: &flow_secret(services, "code verifier", &flow),
        requirements: &requirements,
        parameters: &source.login_parameters,
        asks_for_auth_time: discovery.takes_claims_parameter,
    };
    let remote = partner.remote();
    redirect(
        &request
            .url(remote.login.as_ref().map_or(&discovery.authorization_endpoint, |own| &own.url)),
    )
}

/// It follows from the flow's ID, so the cookie need not hold it, and any node can make it again.
fn flow_secret(services: &Services, purpose: &str, flow: &str) -> String {
    base64::encode_url(services.seal.mac(&[b"oidc", purpose.as_bytes(), flow.as_bytes()]))
}

pub async fn consume_code(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    let is_foreign_post = fetch::is_foreign_post(&request, context.host);
    let form = Form::read(request, form::SMALL).await?;
    let flow = form.required("state")?;
    if is_foreign_post && needs_repost(&form, Some(flow), context) {
        return repost(&services.pages, &form, &FIELDS, &services.config.site.oidc_url).await;
    }
    let message = fingerprint(flow);
    if let Some(answer) = resume_at_default_app(services, &message, context) {
        return answer;
    }
    let pending = find_pending(services, Protocol::Oidc, flow, context).await?;
    let partner = pending.partner;
    let discovery = &provider_of(settings_of(partner)?).await?.discovery;
    let fields = [
        ("code", code_in(&form, discovery)?),
        ("grant_type", "authorization_code"),
        ("redirect_uri", services.config.site.oidc_url.as_str()),
        ("code_verifier", &flow_secret(services, "code verifier", flow)),
    ];
    let tokens =
        post_as_client(services, partner, discovery, &discovery.token_endpoint, &fields).await?;
    let mut verified = verify_tokens(services, partner, discovery, &tokens, flow).await?;
    if let Some(sid) = &verified.session_index
        && let Some(ended) =
            services.store.get::<Timestamp>(ended_sid_key(&partner.name, sid), context.now).await?
        && pending.asked.is_none_or(|asked| asked <= ended)
    {
        return Err(Code::Expired
            .because("the provider logged this session out while its login was under way"));
    }
    // Otherwise a person could escape `refresh` by taking a scope out of our request.
    if let Some(interval) = settings_of(partner)?.refresh
        && text_in(&tokens, "refresh_token").is_none()
    {
        tracing::warn!(
            partner = partner.name,
            "the provider sent no refresh token, so this session ends when its refresh is due; \
             most want the scope offline_access, and some also prompt=consent"
        );
        verified.session_ends = Some(context.now + interval);
    }
    let logout_ref = prepare_logout(services, partner, &verified, &tokens, context.now).await?;
    finish_pending(services, pending, verified, Some(logout_ref), message, context).await
}

fn code_in<'f>(form: &'f Form, discovery: &Discovery) -> Result<&'f str, Refusal> {
    // RFC 9207. Without it, one provider could have us send it another's code.
    let issuer = form.optional("iss")?;
    if issuer.map_or(discovery.promises_iss, |given| !discovery.may_be(given)) {
        return Err(Code::WrongIssuer.because(format!(
            "the answer's `iss` is {:?}; the login was begun with {:?}",
            issuer.unwrap_or("absent"),
            discovery.issuer
        )));
    }
    if let Some(error) = form.optional("error")? {
        let description = form.optional("error_description")?.unwrap_or_default();
        return Err(Code::PartnerRefused
            .because(format!("the provider's error is {error:?}, {description:?}")));
    }
    form.optional("code")?
        .filter(|code| !code.is_empty())
        .ok_or_else(|| Code::BadRequest.because("the parameter code is missing"))
}

async fn verify_tokens(
    services: &Services,
    partner: &Partner,
    discovery: &Discovery,
    tokens: &JsonObject,
    flow: &str,
) -> Result<Verified, Refusal> {
    let source = settings_of(partner)?;
    let required = |name| {
        text_in(tokens, name)
            .ok_or_else(|| Code::PartnerFault.because(format!("the token endpoint sent no {name}")))
    };
    let text = required("id_token")?;
    let nonce = flow_secret(services, "nonce", flow);
    let id_token = verify_token(services, partner, Sender::Provider, |verifier, checks| {
        verifier.id_token(text, &nonce, checks)
    })
    .await?;
    let mut userinfo = JsonObject::new();
    if let Some(url) = discovery.userinfo_endpoint.as_ref().filter(|_| source.calls_userinfo) {
        let answer = fetch_userinfo(services, partner, url, required("access_token")?).await?;
        userinfo = verify_token(services, partner, Sender::Provider, |verifier, checks| {
            verifier.userinfo(&answer, &id_token, checks)
        })
        .await?;
    }
    let provider = provider_of(source).await?;
    let mut checks = checks_for(&services.config, partner, Timestamp::now())?;
    source.verifier(&provider).log_in(id_token, userinfo, &mut checks)
}

async fn prepare_logout(
    services: &Services,
    partner: &Partner,
    login: &Verified,
    tokens: &JsonObject,
    now: Timestamp,
) -> Result<LogoutRef, Refusal> {
    let wants_refresh = settings_of(partner)?.refresh.is_some();
    let kept = KeptTokens {
        id_token: text_in(tokens, "id_token").unwrap_or_default().to_owned(),
        refresh_token: text_in(tokens, "refresh_token")
            .filter(|_| wants_refresh)
            .map(str::to_owned),
    };
    let key = subject_key(&partner.name, &login.subject().name);
    if let Some(sid) = &login.session_index {
        services
            .store
            .put(sid_key(&partner.name, sid), &key, now + services.config.sessions.lifetime)
            .await?;
    }
    Ok(LogoutRef {
        key,
        idp_session: Some((login.subject().clone(), login.session_index.clone())),
        provider_tokens: Some(kept.seal(services)?),
    })
}
