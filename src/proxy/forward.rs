//! Sends one request to an app and streams its answer back.

use std::sync::Arc;

use http::header::{AUTHORIZATION, CONNECTION, CONTENT_TYPE, HOST, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, Version};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use hyper::upgrade::OnUpgrade;
use jiff::{SignedDuration, Timestamp};

use super::app_cookies::CookieBinding;
use super::clean::{WantsWebSocket, remove_hop_by_hop};
use super::cookie_jar::CookieJar;
use super::forwarded::add_forwarded_headers;
use super::rewrite;
use super::rewrite::inward::InwardHeaders;
use super::rewrite::links::LinkRewriting;
use super::rewrite::url_map::UrlMap;
use super::stream::{EventStream, RequestBody, ResponseBody, SessionGuard, tunnel};
use super::upstream::ajp::Peer;
use super::upstream::balance::{Additions, Sharing, UpstreamResponse, Upstreams};
use super::upstream::dedicated::Dedication;
use crate::config::{App, Config, Host, RewriteLinks, UpstreamHost};
use crate::crypto::seal::Sealer;
use crate::net::{Body, Request, Response};
use crate::refusal::{Code, Refusal};
use crate::web::access::MethodOverride;
use crate::web::client_ip::Client;
use crate::web::context::{RequestContext, UserSession};
use crate::web::cookies::drop_forged_set_cookies;

/// The way to one app.
pub struct Proxy {
    upstreams: Upstreams,
    url_map: Arc<UrlMap>,
    seal: Sealer,
    idle_timeout: SignedDuration,
    body_bytes: u64,
}

/// For whom a request is forwarded.
#[derive(Clone, Copy, Default)]
pub struct Forwarding<'a> {
    /// Someone whom the app takes. Their session chooses the upstream, and its end ends the streams.
    pub user: Option<&'a UserSession>,
    /// Whole header lines that tell the app who it is.
    pub identity_lines: &'a [u8],
    /// Whether this is the app's logout URL, so that the session has just ended.
    pub is_logout: bool,
    /// Whether they have a Kerberos token, which may log the connection in.
    pub has_ticket: bool,
    /// From a login that the gateway has just made at the app. The client does not have them yet.
    pub new_cookies: Option<&'a CookieJar>,
}

/// What the response's side needs to know of the request.
struct Prepared<'a> {
    added_lines: Vec<u8>,
    url_map: &'a Arc<UrlMap>,
    links: Option<LinkRewriting>,
    binding: Option<CookieBinding<'a>>,
    new_cookies: Option<&'a CookieJar>,
    websocket: Option<OnUpgrade>,
    may_reuse_connection: bool,
}

impl Proxy {
    pub fn new(app: &App, config: &Config, seal: &Sealer) -> Self {
        Self {
            upstreams: Upstreams::new(app, config.server.workers),
            url_map: Arc::new(UrlMap::new(app)),
            seal: seal.clone(),
            idle_timeout: config.sessions.idle_timeout,
            body_bytes: config.limits.body_bytes.map_or(u64::MAX, Into::into),
        }
    }

    pub fn close_idle_connections(&self) {
        self.upstreams.close_idle();
    }

    /// `request` must have been through [`super::clean`].
    pub async fn forward(
        &self,
        mut request: Box<Request>,
        app: &App,
        context: &RequestContext<'_>,
        forwarding: &Forwarding<'_>,
    ) -> Result<Response, Refusal> {
        let prepared = self.prepare_request(&mut request, app, context, forwarding)?;
        let affinity = forwarding.user.map(|user| user.token.family);
        let user = forwarding.user.map(|user| user.identity().account());
        let peer = Peer { address: context.client.address, server: &context.host.url, user };
        let inward = prepared.links.is_some().then(|| InwardHeaders::of(request.headers(), app));
        let sharing = sharing(&request, context, forwarding);
        let additions = Additions { lines: &prepared.added_lines, peer, inward, sharing };
        let answered = self.upstreams.send(request, &additions, affinity, context.now).await?;
        // Checked again, since a long poll is answered with what happened after the logout.
        let guard = self.guard(forwarding)?;
        prepare_response(answered, app, context, prepared, guard)
    }

    /// A request of the gateway's own, for a public path. Its answer's headers name public addresses,
    /// and its body is as the app wrote it.
    pub async fn fetch(
        &self,
        mut request: Request,
        app: &App,
        host: &Host,
        client: Client,
        user: &UserSession,
    ) -> Result<Response, Refusal> {
        to_origin_form(&mut request, app)?;
        set_host(request.headers_mut(), app, host);
        let mut lines = Vec::new();
        add_forwarded_headers(client, host, app, &mut lines);
        let peer = Peer { address: client.address, server: &host.url, user: None };
        let inward = Some(InwardHeaders::of(request.headers(), app));
        let additions = Additions { lines: &lines, peer, inward, sharing: Sharing::Pooled };
        let answered = self
            .upstreams
            .send(request.into(), &additions, Some(user.token.family), Timestamp::now())
            .await?;
        let UpstreamResponse { mut response, connection } = answered;
        drop_forged_set_cookies(response.headers_mut());
        rewrite::headers::response_headers(response.headers_mut(), app, &self.url_map);
        Ok(response.map(|body| Body::Stream(ResponseBody::new(body, connection, None).boxed())))
    }

    pub fn url_map(&self) -> &UrlMap {
        &self.url_map
    }

    fn prepare_request<'a>(
        &'a self,
        request: &mut Request,
        app: &'a App,
        context: &'a RequestContext,
        forwarding: &Forwarding<'a>,
    ) -> Result<Prepared<'a>, Refusal> {
        if request.body().size_hint().lower() > self.body_bytes {
            return Err(Code::TooLarge.because("the body is over limits.body_bytes"));
        }
        let websocket = take_websocket(request, forwarding)?;
        let public_uri = forwarding.new_cookies.map(|_| request.uri().clone());
        to_origin_form(request, app)?;
        let links = (app.rewrite_links != RewriteLinks::No)
            .then(|| LinkRewriting::prepare(request, app.rewrite_links));

        let headers = request.headers_mut();
        if app.sets_authorization {
            headers.remove(AUTHORIZATION);
        }
        let binding = self.binding(app, context, forwarding.user);
        if let Some(binding) = &binding {
            binding.strip_unbound(headers, &context.cookies);
        }
        if let Some((jar, uri)) = forwarding.new_cookies.zip(public_uri) {
            jar.add_to_request(headers, uri.path());
        }
        set_host(headers, app, context.host);
        let mut added_lines = Vec::with_capacity(512);
        add_forwarded_headers(context.client, context.host, app, &mut added_lines);
        added_lines.extend_from_slice(forwarding.identity_lines);

        let mut may_reuse_connection = true;
        if may_leave_body_unread(request, forwarding.user) {
            // The app would take the body for a second request (RFC 9110, section 9.3.1).
            request.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            may_reuse_connection = false;
        }

        let guard = self.guard(forwarding)?;
        if !request.body().is_end_stream() {
            let body = std::mem::take(request.body_mut());
            *request.body_mut() =
                Body::Stream(RequestBody { body, guard, remaining: self.body_bytes }.boxed());
        }
        Ok(Prepared {
            added_lines,
            links,
            url_map: &self.url_map,
            binding,
            new_cookies: forwarding.new_cookies,
            websocket,
            may_reuse_connection,
        })
    }

    fn binding<'a>(
        &'a self,
        app: &'a App,
        context: &'a RequestContext,
        user: Option<&UserSession>,
    ) -> Option<CookieBinding<'a>> {
        let family = user.map(|user| user.token.family).unwrap_or_default();
        (!app.cookies.is_empty()).then_some(CookieBinding {
            app,
            host: context.host,
            seal: &self.seal,
            family,
        })
    }

    fn guard(&self, forwarding: &Forwarding) -> Result<Option<SessionGuard>, Refusal> {
        let Some(UserSession { session, .. }) = forwarding.user else { return Ok(None) };
        if forwarding.is_logout {
            return Ok(Some(SessionGuard::for_logout()));
        }
        if session.has_ended() {
            return Err(
                Code::AccessDenied.because("the session ended while the request was under way")
            );
        }
        Ok(Some(SessionGuard::Session {
            session: Arc::clone(session),
            idle_timeout: self.idle_timeout,
        }))
    }

    /// Takes others' session IDs out of the URL. Returns whether it changed.
    pub fn strip_session_ids(
        &self,
        request: &mut Request,
        app: &App,
        context: &RequestContext,
    ) -> Result<bool, Refusal> {
        let binding = self.binding(app, context, app.login.allowed_user(context.user.as_ref()));
        let Some(kept) =
            binding.and_then(|binding| binding.strip_from_uri(request.uri(), &context.cookies))
        else {
            return Ok(false);
        };
        *request.uri_mut() =
            Uri::try_from(kept).map_err(|error| Code::BadRequest.because(error))?;
        Ok(true)
    }
}

fn prepare_response(
    answered: UpstreamResponse,
    app: &App,
    context: &RequestContext,
    prepared: Prepared,
    guard: Option<SessionGuard>,
) -> Result<Response, Refusal> {
    let UpstreamResponse { mut response, connection } = answered;
    *response.version_mut() = Version::HTTP_11;
    let headers = response.headers_mut();
    remove_hop_by_hop(headers);
    if prepared.new_cookies.is_some()
        || headers.keys().any(|name| rewrite::headers::REWRITTEN.contains(name))
    {
        drop_forged_set_cookies(headers);
        rewrite::headers::response_headers(headers, app, prepared.url_map);
        if let Some(jar) = prepared.new_cookies {
            jar.add_to_response(headers);
        }
        if let Some(binding) = &prepared.binding {
            binding.add_mac_cookies(headers);
        }
    }

    for (name, value) in &app.response_headers {
        if value.is_empty() {
            headers.remove(name)
        } else {
            headers.insert(name, value.clone())
        };
    }
    if guard.is_some() && !context.host.is_secure_context {
        // A logout cannot clear the cache here, but it does change the cookies.
        headers.append(http::header::VARY, HeaderValue::from_static("Cookie"));
    }
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        let Some(client) = prepared.websocket else {
            return Err(Code::AppUnreachable.because("the app switched protocols unasked"));
        };
        ask_for_websocket(response.headers_mut());
        let upstream = hyper::upgrade::on(&mut response);
        tokio::spawn(tunnel(client, upstream, guard, context.connection.draining()));
        return Ok(response.map(|_| Body::default()));
    }
    let connection = connection.filter(|_| prepared.may_reuse_connection);
    let is_event_stream = is_event_stream(&response);
    let response = response.map(|body| {
        let body = ResponseBody::new(body, connection, guard);
        if is_event_stream {
            let draining = Box::pin(context.connection.draining());
            return Body::Stream(EventStream { body, draining, is_drained: false }.boxed());
        }
        Body::Stream(body.boxed())
    });
    Ok(match prepared.links {
        Some(links) => links.apply(response, prepared.url_map),
        None => response,
    })
}

fn sharing(request: &Request, context: &RequestContext, forwarding: &Forwarding) -> Sharing {
    let client = context.connection;
    let dedication = || match forwarding.user {
        // Nothing tells apart the strangers whom a load balancer sends over one connection.
        None if client.peer != context.client.address => Dedication::once(),
        user => Dedication::begin(client, user.map(|user| user.session.id)),
    };
    if forwarding.has_ticket {
        Sharing::ByGateway(dedication())
    } else if request.headers().get_all(AUTHORIZATION).iter().any(authenticates_connection) {
        Sharing::ByClient(dedication())
    } else if client.attachment.get().is_some() {
        Sharing::Continued(dedication())
    } else {
        Sharing::Pooled
    }
}

fn set_host(headers: &mut HeaderMap, app: &App, host: &Host) {
    if app.upstream_host == UpstreamHost::Internal {
        headers.remove(HOST);
    } else if headers.get(HOST) != Some(&host.authority) {
        headers.insert(HOST, host.authority.clone());
    }
}

fn is_event_stream(response: &Response) -> bool {
    if response.body().size_hint().exact().is_some() {
        return false;
    }
    let content_type = response.headers().get(CONTENT_TYPE).map(HeaderValue::as_bytes);
    let media_type = content_type.unwrap_or_default().split(|&byte| byte == b';').next();
    media_type.unwrap_or_default().trim_ascii().eq_ignore_ascii_case(b"text/event-stream")
}

/// The client's side of the WebSocket, if the request asks for one.
fn take_websocket(
    request: &mut Request,
    forwarding: &Forwarding,
) -> Result<Option<OnUpgrade>, Refusal> {
    if request.extensions_mut().remove::<WantsWebSocket>().is_none() {
        return Ok(None);
    }
    if forwarding.is_logout {
        return Err(Code::BadRequest.because("a WebSocket cannot be opened at an app's logout URL"));
    }
    ask_for_websocket(request.headers_mut());
    Ok(Some(hyper::upgrade::on(request)))
}

/// Makes the request HTTP/1.1 in origin form, whatever it came as.
fn to_origin_form(request: &mut Request, app: &App) -> Result<(), Refusal> {
    *request.version_mut() = Version::HTTP_11;
    if let Some(upstream_path) = &app.upstream_path {
        *request.uri_mut() = rewrite::headers::request_path(request.uri(), app, upstream_path)
            .ok_or_else(|| Code::BadRequest.because("the path is too long"))?;
        rewrite::headers::destination_header(request.headers_mut(), app, upstream_path);
    } else if request.uri().authority().is_some() {
        *request.uri_mut() =
            request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
    }
    // Left to itself, hyper would drop the body of a GET that states no length.
    if !request.body().is_end_stream() && request.body().size_hint().exact().is_none() {
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    Ok(())
}

fn may_leave_body_unread(request: &Request, user: Option<&UserSession>) -> bool {
    if request.body().is_end_stream() {
        return false;
    }
    let query = request.uri().query().unwrap_or_default();
    user.is_none()
        || !matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH)
        || MethodOverride::find(query, request.headers()) != MethodOverride::None
}

fn ask_for_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

fn authenticates_connection(credentials: &HeaderValue) -> bool {
    let scheme = credentials.as_bytes().split(u8::is_ascii_whitespace).next().unwrap_or_default();
    scheme.eq_ignore_ascii_case(b"NTLM") || scheme.eq_ignore_ascii_case(b"Negotiate")
}
