//! Carries a session from the main host to one that its cookie does not reach.
//!
//! The other host gives the browser a flow cookie and sends it to the main host, which sends it
//! back with a code. The code works once, and only beside that cookie.

use http::Method;
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use url::Url;

use super::cookies::{CROSS_HOST_COOKIE, set_session_cookie};
use super::find::session_of;
use super::open::go_to;
use crate::config::{Config, Host};
use crate::crypto::base64;
use crate::crypto::digest::{fingerprint, sha256};
use crate::net::Request;
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::next::{LoginRequest, Next};
use crate::store::Token;
use crate::web::context::RequestContext;
use crate::web::form::Form;
use crate::web::pages::redirect;
use crate::web::paths::{CROSS_HOST_PATH, cross_host_url};
use crate::web::return_url::ReturnUrl;
use crate::web::state::{begin_flow, end_flow, flow_state};
use crate::web::{Answer, fetch};

const PURPOSE: &str = "hand-off";
const HANDED_OFF_COOKIE: &str = ".sent.";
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
    let is_caller = |host: &&Host| {
        called_hosts(&services.config, &target).any(|called| std::ptr::eq(called, *host))
    };
    let receiver = match form.optional("for")? {
        Some(origin) => {
            Url::parse(origin).ok().and_then(|url| services.config.hosts.of(&url)).filter(is_caller)
        }
        None => target.host.filter(|host| !host.shares_session),
    };
    match (form.optional("flow")?, receiver) {
        (Some(flow), Some(host)) if context.host.shares_session => {
            issue_code(services, flow, host, &target, context).await
        }
        (None, Some(host)) if std::ptr::eq(host, context.host) => {
            ask_main_host(services, &target, context).map(Next::Respond)
        }
        _ => Err(Code::ForeignTarget.because("the target is not on a host that needs a hand-off")),
    }
}

fn called_hosts<'a>(
    config: &'a Config,
    page: &ReturnUrl<'a>,
) -> impl Iterator<Item = &'a Host> + use<'a> {
    let apps = page
        .host
        .into_iter()
        .flat_map(|host| &host.called_apps)
        .filter_map(|index| config.apps.get(*index));
    apps.filter_map(|app| config.hosts.of(&app.url))
}

/// Where a page load must go first, so that its scripts find a session at a host that they call.
pub fn hand_off_to_called_host(
    services: &Services,
    request: &Request,
    context: &RequestContext,
) -> Option<Url> {
    let headers = request.headers();
    let is_page_load = request.method() == Method::GET
        && fetch::is_browser(headers)
        && fetch::refuse_prefetch(headers).is_ok();
    let user = context.user.as_ref().filter(|_| is_page_load)?;
    let page = format!("{}{}", context.host.origin, request.uri().path_and_query()?);
    let page = ReturnUrl::validate(&services.config, &page, None)
        .ok()
        .filter(|page| !page.is_posted_to)?;
    page.check_provider(user.identity().partner()).ok()?;
    let done = user.session.opened.as_millisecond().to_string();
    let cookie_of = |host: &Host| {
        format!(
            "{HANDED_OFF_COOKIE}{}",
            base64::encode_url(sha256(host.origin.as_bytes()).split_at(6).0)
        )
    };
    let host = called_hosts(&services.config, &page)
        .find(|host| context.cookie(&cookie_of(host)) != Some(&done))?;
    // Set beforehand, so that a hand-off which fails is not tried for ever.
    context.set_cookie(&cookie_of(host), &done, None);
    let mut url = cross_host_url(host, &page.url);
    url.query_pairs_mut().append_pair("for", &host.origin);
    Some(url)
}

pub fn ask_main_host(services: &Services, target: &ReturnUrl, context: &RequestContext) -> Answer {
    let mut url = cross_host_url(&services.config.hosts.main, &target.url);
    if !is_here(target, context) {
        url.query_pairs_mut().append_pair("for", &context.host.origin);
    }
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
    let response = if is_here(&target, context) {
        go_to(services, &target, user.identity(), context)?
    } else {
        redirect(&target.url)?
    };
    set_session_cookie(services, stored.token, context)?;
    Ok(response)
}

fn is_here(target: &ReturnUrl, context: &RequestContext) -> bool {
    target.host.is_some_and(|host| std::ptr::eq(host, context.host))
}
