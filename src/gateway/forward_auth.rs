//! `/_sso/auth`: the verdict and the identity headers, for a proxy that does the forwarding itself.

use http::header::COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use url::Url;

use super::Gateway;
use crate::config::as_apps_see;
use crate::net::{Request, Response};
use crate::refusal::{Code, Refusal};
use crate::web::access::{self, Access, Action, Route};
use crate::web::context::Visit;
use crate::web::fetch::is_navigation;
use crate::web::pages::respond;
use crate::{proxy, sso};

pub const PATH: &str = "/_sso/auth";

impl Gateway {
    pub(super) async fn forward_auth<'a>(
        &'a self,
        request: Request,
        visit: &mut Visit<'a>,
    ) -> Response {
        self.authorize(request, visit).await.unwrap_or_else(|refusal| {
            let mut page = self.refuse(&refusal, visit);
            // nginx takes any other client error for a failure of ours.
            if page.status().is_client_error() {
                *page.status_mut() = StatusCode::FORBIDDEN;
            }
            page
        })
    }

    async fn authorize<'a>(
        &'a self,
        mut request: Request,
        visit: &mut Visit<'a>,
    ) -> Result<Response, Refusal> {
        let peer = visit.connection.peer;
        if !self.config.server.trusted_proxies.iter().any(|range| range.contains(&peer)) {
            return Err(Code::UnknownCaller.because(format!(
                "forward-auth is for server.trusted_proxies, and {peer} is not among them"
            )));
        }
        let original = request.headers().clone();
        let (origin, path) = original_address(&original)?;
        let host = Url::parse(&origin).ok().and_then(|url| self.config.hosts.of(&url));
        visit.host = host.ok_or_else(|| {
            Code::NotFound.because(format!("no app's url begins with {origin:?}"))
        })?;
        visit.cookies = proxy::clean(&mut request, &self.config.reserved_headers)?;
        let found = sso::find_session(&self.services, visit).await.map(|user| visit.user = user);

        let route =
            Route::find(&self.config, visit.host, path.split('?').next().unwrap_or_default())?;
        visit.app = Some(route.index);
        let app = route.app;
        // A load balancer is in trusted_proxies too, and passes on whatever its clients ask.
        if !app.upstreams.is_empty() {
            return Err(Code::NotFound.because(format!(
                "forward-auth is for apps with upstream = [], and app `{}` has an upstream",
                app.name
            )));
        }
        // The proxy replaces only the exact names, and would pass any other spelling on.
        let is_lookalike = |name: &HeaderName| {
            let poses_as = |known: &str| as_apps_see(name.as_str()).eq(known.bytes());
            app.headers.iter().any(|header| header.name != name && header.is_seen_as(name))
                || ["x-original-url", "x-original-uri"]
                    .into_iter()
                    .any(|known| name != known && poses_as(known))
                || poses_as("x-rewrite-url")
        };
        if let Some(name) = original.keys().find(|name| is_lookalike(name)) {
            return Err(Code::BadRequest.because(format!(
                "the client sent {name}, which the app could take for an identity header or another path"
            )));
        }
        let method = original_method(&original)?.unwrap_or(request.method().as_str());
        let query = path.split_once('?').map(|(_, query)| query);
        let action = Action::of_request(&route, method, query, &original)?;
        let access = access::decide(&route, &action, visit.user.as_ref(), visit.now);
        if let Access::Deny(refusal) = access {
            return Err(refusal);
        }
        let Access::Allow(user) = access else {
            found?;
            if !["GET", "HEAD"].contains(&method) && is_navigation(&original) {
                return Err(sso::not_held(
                    visit,
                    &"by forward-auth, the gateway never sees a form",
                ));
            }
            let may_redirect = request
                .uri()
                .query()
                .is_some_and(|query| query.split('&').any(|pair| pair == "redirect=true"));
            return sso::login_needed(
                visit.host,
                &format!("{origin}{path}"),
                may_redirect.then_some(&original),
            );
        };

        let mut response = respond(StatusCode::OK, "text/plain", "");
        // Each is always there, so that the proxy overwrites the client's copy even with nothing.
        let names = app.headers.iter().map(|header| header.name.clone()).chain([COOKIE]);
        response.headers_mut().extend(names.map(|name| (name, HeaderValue::from_static(""))));
        if let Some(cookies) = request.headers().get(COOKIE) {
            response.headers_mut().insert(COOKIE, cookies.clone());
        }
        if let Some(user) = user {
            for (name, value) in
                self.proxy_of(&route)?.identity_headers(app, user, visit.now)?.iter()
            {
                response.headers_mut().insert(name, value);
            }
        }
        Ok(response)
    }
}

/// As with the address, a client's own copy of the other proxies' header must agree.
fn original_method(headers: &HeaderMap) -> Result<Option<&str>, Refusal> {
    let mut stated = ["x-forwarded-method", "x-original-method"]
        .into_iter()
        .flat_map(|name| headers.get_all(name));
    let Some(first) = stated.next() else { return Ok(None) };
    match first.to_str() {
        Ok(method) if stated.all(|other| other == first) => Ok(Some(method)),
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
    let (mut schemes, mut hosts, mut paths) = (
        all("x-forwarded-proto"),
        all("x-forwarded-host"),
        [all("x-forwarded-uri"), all("x-original-uri")].concat(),
    );
    for url in all("x-original-url") {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let (host, path) =
            rest.split_at_checked(rest.find('/').unwrap_or(rest.len())).unwrap_or_default();
        for (list, value) in [(&mut schemes, scheme), (&mut hosts, host), (&mut paths, path)] {
            list.push(value.to_owned());
        }
    }
    for list in [&mut schemes, &mut hosts, &mut paths] {
        list.dedup();
    }
    match (schemes.as_slice(), hosts.as_slice(), paths.as_slice()) {
        ([scheme], [host], [path]) if path.starts_with('/') && !host.contains(['/', '\\', '?', '#', '@']) => Ok((format!("{scheme}://{host}"), path.clone())),
        _ => Err(Code::BadRequest.because("the proxy must send X-Original-URL, or X-Forwarded-Proto, -Host and -Uri, and they must agree")),
    }
}
