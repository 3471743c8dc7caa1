//! `/_sso/auth`: the verdict and the identity headers, for a proxy that does the forwarding itself.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderValue, StatusCode};
use jiff::Timestamp;
use url::Url;

use super::{Gateway, clients};
use crate::config::{App, Reserved, as_apps_see};
use crate::net::{Request, Response};
use crate::refusal::{Code, Refusal};
use crate::web::access::{self, Access, Action, Route};
use crate::web::context::{RequestContext, UserSession};
use crate::web::fetch::is_navigation;
use crate::web::pages::respond;
use crate::{proxy, sso};

pub const PATH: &str = "/_sso/auth";

impl Gateway {
    pub(super) async fn forward_auth<'a>(
        &'a self,
        request: Request,
        context: &mut RequestContext<'a>,
    ) -> Response {
        self.authorize(request, context).await.unwrap_or_else(|refusal| {
            let mut page = self.refuse(&refusal, context);
            // nginx takes any other client error for a failure of ours.
            if page.status().is_client_error() && refusal.code != Code::InvalidToken {
                *page.status_mut() = StatusCode::FORBIDDEN;
            }
            page
        })
    }

    async fn authorize<'a>(
        &'a self,
        mut request: Request,
        context: &mut RequestContext<'a>,
    ) -> Result<Response, Refusal> {
        self.check_caller(context)?;
        let original = request.headers().clone();
        let (origin, target) = original_address(&original)?;
        let host = Url::parse(&origin).ok().and_then(|url| self.config.hosts.of(&url));
        context.host = host.ok_or_else(|| {
            Code::NotFound.because(format!("no app's url begins with {origin:?}"))
        })?;
        context.cookies = proxy::clean(&mut request, &self.config.reserved_headers)?;
        let lookup = self.authenticate(context).await;

        let (path, query) = match target.split_once('?') {
            Some((path, query)) => (path, Some(query)),
            None => (target.as_str(), None),
        };
        let route = Route::find(&self.config, context.host, path)?;
        context.app = Some(route.index);
        check_app(route.app)?;
        check_lookalikes(&original, route.app, &self.config.reserved_headers)?;
        clients::authenticate(&self.services, route.app, request.headers_mut(), context).await?;

        let method = original_method(&original)?.unwrap_or(request.method().as_str());
        let action = Action::of_request(&route, method, query, &original)?;
        let access = access::decide(&route, &action, context.user.as_ref(), context.now);
        super::log::decision(context, route.app, &access);
        match access {
            Access::Allow(user) => self.allow(&request, &route, user, context.now),
            Access::Deny(refusal) => Err(refusal),
            Access::LogIn(_) => {
                lookup.require_store()?;
                let url = format!("{origin}{target}");
                if let Some(challenge) = clients::challenge(route.app, &original, &url, context) {
                    return Ok(challenge);
                }
                crate::web::fetch::refuse_prefetch(&original)?;
                if !["GET", "HEAD"].contains(&method) && is_navigation(&original) {
                    let cause = "by forward-auth, the gateway never sees a form";
                    return Err(sso::post_not_saved(context, &cause));
                }
                let navigation = may_redirect(&request).then_some(&original);
                sso::login_needed(context.host, &url, navigation)
            }
        }
    }

    fn check_caller(&self, context: &RequestContext) -> Result<(), Refusal> {
        let peer = context.connection.peer;
        if self.config.server.trusted_proxies.iter().any(|range| range.contains(&peer)) {
            return Ok(());
        }
        Err(Code::UnknownCaller.because(format!(
            "forward-auth is for server.trusted_proxies, and {peer} is not among them"
        )))
    }

    /// Every header is always there, so that the proxy overwrites the client's copy even with
    /// nothing.
    fn allow(
        &self,
        cleaned: &Request,
        route: &Route,
        user: Option<&UserSession>,
        now: Timestamp,
    ) -> Result<Response, Refusal> {
        let mut response = respond(StatusCode::OK, "text/plain", "");
        let headers = response.headers_mut();
        let empty = HeaderValue::from_static("");
        for header in route.app.headers() {
            headers.insert(header.name.clone(), empty.clone());
        }
        for name in [COOKIE, AUTHORIZATION] {
            let kept = cleaned
                .headers()
                .get(&name)
                .filter(|_| name == COOKIE || !route.app.sets_authorization);
            headers.insert(name, kept.unwrap_or(&empty).clone());
        }
        if let Some(user) = user {
            for (name, value) in self.running(route)?.delivery.headers(route.app, user, now)?.iter()
            {
                headers.insert(name, value);
            }
        }
        Ok(response)
    }
}

/// A load balancer is in trusted_proxies too, and passes on whatever its clients ask.
fn check_app(app: &App) -> Result<(), Refusal> {
    if app.upstreams.is_empty() {
        return Ok(());
    }
    Err(Code::NotFound.because(format!(
        "forward-auth is for apps with upstream = [], and app `{}` has an upstream",
        app.name
    )))
}

/// The proxy replaces only the exact names, and would pass any other spelling on.
fn check_lookalikes(original: &HeaderMap, app: &App, reserved: &Reserved) -> Result<(), Refusal> {
    for name in original.keys() {
        let is_seen_as = |known: &str| as_apps_see(name.as_str()).eq(known.bytes());
        let poses_as_identity =
            app.headers().any(|header| header.name != name && header.is_seen_as(name));
        // The proxy in front replaces the usual spellings, and knows no others.
        let is_misspelled = reserved.contains(name)
            && !is_seen_as(name.as_str())
            && !app.headers().any(|header| header.name == name);
        if poses_as_identity || is_misspelled || is_seen_as("x-rewrite-url") || name == "proxy" {
            return Err(Code::BadRequest.because(format!(
                "the client sent {name}, which the app could take for an identity header or \
                 for a proxy's"
            )));
        }
    }
    Ok(())
}

/// Some proxies pass our redirect on to the browser, and say so. nginx takes only a 401.
fn may_redirect(request: &Request) -> bool {
    request.uri().query().unwrap_or_default().split('&').any(|pair| pair == "redirect=true")
}

/// As with the address, a client's own copy of the other proxies' header must agree.
fn original_method(headers: &HeaderMap) -> Result<Option<&str>, Refusal> {
    let mut given = ["x-forwarded-method", "x-original-method"]
        .into_iter()
        .flat_map(|name| headers.get_all(name));
    let Some(first) = given.next() else { return Ok(None) };
    match first.to_str() {
        Ok(method) if given.all(|other| other == first) => Ok(Some(method)),
        _ => Err(Code::BadRequest
            .because("X-Original-Method and X-Forwarded-Method must name one method")),
    }
}

/// The origin, and the path and query as they were sent.
///
/// Each proxy sets one family of headers and passes the client's own copies of the others on, so
/// all that are present must agree.
fn original_address(headers: &HeaderMap) -> Result<(String, String), Refusal> {
    let all = |name| {
        headers
            .get_all(name)
            .iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
            .collect::<Vec<_>>()
    };
    let mut schemes = all("x-forwarded-proto");
    let mut hosts = all("x-forwarded-host");
    let mut paths = [all("x-forwarded-uri"), all("x-original-uri")].concat();
    for url in all("x-original-url") {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let (host, path) =
            rest.split_at_checked(rest.find('/').unwrap_or(rest.len())).unwrap_or_default();
        schemes.push(scheme.to_owned());
        hosts.push(host.to_owned());
        paths.push(path.to_owned());
    }
    // Traefik reports a WebSocket's scheme, where an app's url has the HTTP one.
    for scheme in &mut schemes {
        if matches!(scheme.as_str(), "ws" | "wss") {
            *scheme = scheme.replace("ws", "http");
        }
    }
    for list in [&mut schemes, &mut hosts, &mut paths] {
        list.dedup();
    }
    match (schemes.as_slice(), hosts.as_slice(), paths.as_slice()) {
        ([scheme], [host], [path])
            if path.starts_with('/') && !host.contains(['/', '\\', '?', '#', '@']) =>
        {
            Ok((format!("{scheme}://{host}"), path.clone()))
        }
        _ => Err(Code::BadRequest.because(
            "the proxy must send X-Original-URL, or X-Forwarded-Proto, -Host and -Uri, \
             and they must agree",
        )),
    }
}
