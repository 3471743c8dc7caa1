//! Carries a session from the main host to one that its cookie does not reach.
//!
//! The other host gives the browser a flow cookie and sends it to the main host, which sends it
//! back with a code. The code works once, and only beside that cookie.

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};

use super::cookies::{CROSS_HOST_COOKIE, set_session_cookie};
use super::find::session_of;
use super::open::go_to;
use crate::config::Host;
use crate::crypto::digest::fingerprint;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::next::{LoginRequest, Next};
use crate::store::Token;
use crate::web::Answer;
use crate::web::context::RequestContext;
use crate::web::form::Form;
use crate::web::pages::redirect;
use crate::web::paths::{CROSS_HOST_PATH, cross_host_url};
use crate::web::return_url::ReturnUrl;
use crate::web::state::{begin_flow, end_flow, flow_state};

const PURPOSE: &str = "hand-off";
const CODE_LIFETIME: SignedDuration = SignedDuration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct CrossHostCode {
    token: Token,
    flow: String,
    target: String,
}

pub async fn cross_host_sso(
    services: &Services,
    form: &Form,
    context: &RequestContext<'_>,
) -> Result<Next, Refusal> {
    if let Some(code) = form.optional("code")? {
        return redeem_code(services, code, context).await.map(Next::Respond);
    }
    let target = ReturnUrl::validate(&services.config, form.required("target")?, None)?;
    match (form.optional("flow")?, target.host.filter(|host| !host.shares_session)) {
        (Some(flow), Some(host)) if context.host.shares_session => {
            issue_code(services, flow, host, &target, context).await
        }
        (None, Some(host)) if std::ptr::eq(host, context.host) => {
            ask_main_host(services, &target, context).map(Next::Respond)
        }
        _ => Err(Code::ForeignTarget.because("the target is not on a host that needs a hand-off")),
    }
}

pub fn ask_main_host(services: &Services, target: &ReturnUrl, context: &RequestContext) -> Answer {
    let mut url = cross_host_url(&services.config.hosts.main, &target.url);
    url.query_pairs_mut().append_pair("flow", &begin_flow(&services.seal, PURPOSE, &(), context)?);
    redirect(&url)
}

async fn issue_code(
    services: &Services,
    flow: &str,
    host: &Host,
    target: &ReturnUrl<'_>,
    context: &RequestContext<'_>,
) -> Result<Next, Refusal> {
    let user = context.user.as_ref().filter(|user| {
        target.check_provider(user.identity().partner()).is_ok()
            && !target.needs_fresh_login(&services.config, user.identity(), context.now)
    });
    let Some(user) = user else {
        let providers = target.providers(&services.config);
        return Ok(Next::LogIn(LoginRequest { return_to: target.url.to_string(), providers }));
    };
    // One cookie for a session family, however often its person logs in again.
    let name: String = fingerprint(&format!("{:?}", user.token.family.0))
        .chars()
        .filter(char::is_ascii_alphanumeric)
        .take(8)
        .collect();
    context.set_cookie(
        &format!("{CROSS_HOST_COOKIE}{name}"),
        &services.seal.seal_until(CROSS_HOST_COOKIE, &user.data.family, user.session.expires)?,
        Some(user.session.expires.duration_since(context.now)),
    );

    let stored =
        CrossHostCode { token: user.token, flow: flow.to_owned(), target: target.url.to_string() };
    let mut url = host.url_of(CROSS_HOST_PATH);
    url.query_pairs_mut().append_pair(
        "code",
        &services.seal.seal_until(
            &format!("{PURPOSE} {}", host.origin),
            &stored,
            context.now + CODE_LIFETIME,
        )?,
    );
    redirect(&url).map(Next::Respond)
}

async fn redeem_code(services: &Services, code: &str, context: &RequestContext<'_>) -> Answer {
    let stored: CrossHostCode = services
        .seal
        .open_at(&format!("{PURPOSE} {}", context.host.origin), code, context.now)
        .ok_or_else(|| {
            Code::Expired.because("the hand-off code has expired, or is not for this host")
        })?;
    let target = ReturnUrl::validate(&services.config, &stored.target, None)?;
    context.set_retry_url(target.url.as_str());
    // Used up even by the wrong browser, which may have been lured into fetching it.
    if !services
        .store
        .use_once(&[PURPOSE, &stored.flow], context.now, context.now + CODE_LIFETIME)
        .await?
    {
        return Err(Code::Replayed.because("the hand-off code was used before"));
    }
    services.store.flush().await?;
    flow_state::<()>(&services.seal, PURPOSE, &stored.flow, context).ok_or_else(|| {
        Code::NoCookie
            .because("the hand-off was begun in another browser, or this one blocks cookies")
    })?;
    end_flow(&stored.flow, context);
    let user = session_of(services, stored.token, context.now)
        .await?
        .ok_or_else(|| Code::Expired.because("the session ended during its hand-off"))?;
    let response = go_to(services, &target, user.identity(), context)?;
    set_session_cookie(services, stored.token, context)?;
    Ok(response)
}
