//! Keeps a form that was posted after its session expired, and delivers it after the login.
//!
//! The login's target is the form's URL with a mark at the end. When the browser comes to GET
//! that, the gateway sends the app the original POST instead, byte for byte.

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ORIGIN, REFERER};
use http::{HeaderName, HeaderValue, Method, Uri};
use serde::{Deserialize, Serialize};

use super::cookies::{LOGGED_OUT_COOKIE, session_tokens};
use crate::crypto::base64;
use crate::identity::Identity;
use crate::net::{Request, full, read_body};
use crate::offload::{Work, offload_if_large};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::store::{Key, Kind, SessionFamily};
use crate::web::context::RequestContext;
use crate::web::fetch;
use crate::web::paths::{MARK, WHOAMI_PATH, login_url, split_mark};
use crate::web::state::{FLOW_LIFETIME, begin_flow, end_flow, flow_state};

const PURPOSE: &str = "form";
/// What an app needs to read the form and to see that it is no forgery.
const KEPT_HEADERS: [HeaderName; 4] =
    [CONTENT_TYPE, ORIGIN, REFERER, HeaderName::from_static("sec-fetch-site")];

#[derive(Serialize, Deserialize)]
struct SavedPost {
    url: String,
    headers: [Option<String>; 4],
    body: String,
    /// Whose form it is, if someone had been logged in.
    #[serde(rename = "lineage")]
    family: Option<SessionFamily>,
}

pub fn post_not_saved(context: &RequestContext, why: &dyn std::fmt::Display) -> Refusal {
    context.set_retry_url(login_url(context.host, WHOAMI_PATH, None).as_str());
    Code::FormNotHeld.because(why)
}

/// Returns the marked URL.
pub async fn save_post(
    services: &Services,
    request: Request,
    url: String,
    context: &RequestContext<'_>,
) -> Result<String, Refusal> {
    let post_not_saved = |why: &dyn std::fmt::Display| post_not_saved(context, why);
    let (head, body) = request.into_parts();
    if head.method != Method::POST || head.headers.contains_key(CONTENT_ENCODING) {
        return Err(post_not_saved(&format_args!(
            "a {} request needs a login, and only a plain POST can be held",
            head.method
        )));
    }
    // Replaying another site's form would carry out its forgery with the session attached.
    if fetch::is_from(context.host, &head.headers) != Some(true) {
        return Err(post_not_saved(&format_args!(
            "nothing shows that the form came from {}",
            context.host.origin
        )));
    }
    let body = read_body(body, services.config.sessions.max_held_form)
        .await
        .map_err(|error| post_not_saved(&format_args!("{error} (session.max_held_form)")))?;
    let url = split_mark(&url).map_or(url.as_str(), |(unmarked, _)| unmarked);
    let mut saved = SavedPost {
        url: url.to_owned(),
        headers: KEPT_HEADERS.map(|name| Some(head.headers.get(name)?.to_str().ok()?.to_owned())),
        body: String::new(),
        family: session_tokens(services, context).next().map(|token| token.family).or_else(|| {
            services.seal.open_at(
                LOGGED_OUT_COOKIE,
                context.cookie(LOGGED_OUT_COOKIE)?,
                context.now,
            )
        }),
    };
    let id = begin_flow(&services.seal, PURPOSE, &(), context)?;
    let until = context.now + FLOW_LIFETIME;
    // Sealed, since forms hold passwords and the store may be on disk.
    let seal = services.seal.clone();
    let sealed = offload_if_large(Work::Scan(body.len()), move || {
        saved.body = base64::encode(&body);
        seal.seal_until(PURPOSE, &saved, until)
    });
    let sealed = sealed.await.map_err(|refusal| post_not_saved(&refusal.cause))?;
    services
        .store
        .put(Key::new(Kind::HeldForm, &[&id]), &sealed, until)
        .await
        .map_err(|error| post_not_saved(&error))?;
    // Outlasts the form, so that someone who comes too late is told.
    services
        .store
        .put(
            Key::new(Kind::Pending, &[PURPOSE, &id]),
            &(),
            context.now + services.config.sessions.lifetime,
        )
        .await?;
    Ok(format!("{url}{}{MARK}{id}", if url.contains('?') { '&' } else { '?' }))
}

pub fn is_saved_post_url(request: &Request) -> bool {
    request.uri().query().is_some_and(|query| query.contains(MARK))
}

/// Takes the mark off, and turns the request into the saved POST if it is the first to ask.
pub async fn restore_post(
    services: &Services,
    mut request: Request,
    identity: &Identity,
    context: &RequestContext<'_>,
) -> Result<Request, Refusal> {
    let marked = request.uri().path_and_query().map_or("/", |path| path.as_str()).to_owned();
    let Some((path, id)) = split_mark(&marked) else { return Ok(request) };
    *request.uri_mut() = Uri::try_from(path).map_err(|error| Code::BadRequest.because(error))?;
    let undelivered = Key::new(Kind::Pending, &[PURPOSE, id]);
    if request.method() != Method::GET
        || services.store.get::<()>(undelivered, context.now).await?.is_none()
    {
        return Ok(request);
    }
    fetch::refuse_prefetch(request.headers())?;
    let lost = |why: &str| Code::FormLost.because(why);
    flow_state::<()>(&services.seal, PURPOSE, id, context)
        .ok_or_else(|| lost("the form was sent from another browser, or over 30 minutes ago"))?;
    end_flow(id, context);
    let sealed: Option<String> =
        services.store.take(Key::new(Kind::HeldForm, &[id]), context.now).await?;
    services.store.take::<()>(undelivered, context.now).await?;
    let sealed = sealed.unwrap_or_default();
    let seal = services.seal.clone();
    let now = context.now;
    let opened = offload_if_large(Work::Scan(sealed.len()), move || {
        let saved: Option<SavedPost> = seal.open_at(PURPOSE, &sealed, now);
        Ok(saved.map(|saved| (base64::decode(&saved.body).unwrap_or_default(), saved)))
    });
    let (body, saved) = opened.await?.ok_or_else(|| lost("the form is no longer held"))?;
    if saved.family.is_some_and(|family| !family.belongs_to(identity, &services.seal)) {
        return Err(lost("the form was sent by another account than the one that logged in"));
    }
    let here = format!("{}{path}", context.host.origin);
    if url::Url::parse(&saved.url) != url::Url::parse(&here) {
        return Err(lost("the form was for another URL"));
    }

    for (name, value) in KEPT_HEADERS.into_iter().zip(saved.headers) {
        request.headers_mut().remove(&name);
        request
            .headers_mut()
            .extend(value.and_then(|value| Some((name, HeaderValue::try_from(value).ok()?))));
    }
    request.headers_mut().insert(CONTENT_LENGTH, body.len().into());
    *request.method_mut() = Method::POST;
    Ok(request.map(|_| full(body)))
}
