//! A request's life: clean, find the session, route, apply the rules, add identity, forward, log.

mod app_logout;
mod clients;
mod log;
mod running;
mod stray;

mod acme;
mod admin;
pub mod control;
mod forward_auth;
mod passwords;

mod run;

use std::sync::Arc;
use std::time::Instant;

use http::header::HOST;
use jiff::Timestamp;
use url::Url;

use crate::config::{App, Config, Host};
use crate::crypto::jwt::JwtSigner;
use crate::crypto::seal::Sealer;
use crate::delivery::AppDelivery;
use crate::delivery::agent::AppAccess;
use crate::identity::NormalizedPath;
use crate::net::{BoxError, Connection, Request, Response};
use crate::proxy::{self, Forwarding, Proxy};
use crate::refusal::{Code, Refusal};
use crate::sso::{self, EndedBy, Services};
use crate::store::{Store, StoreLimits};
use crate::telemetry::metrics::{AppMetrics, METRICS};
use crate::web::access::{self, Access, Action, Route};
use crate::web::client_ip::Client;
use crate::web::context::{RequestContext, UserSession};
use crate::web::pages::redirect;
use crate::web::paths::PASSWORDS_PATH;
use crate::web::{Answer, cors, fetch};
use app_logout::AppLogout;

pub use running::Running;

pub struct Gateway {
    config: Arc<Config>,
    services: Services,
    secret: String,
    /// In the order of `config.apps`.
    apps: Vec<RunningApp>,
    /// For requests that reach no app.
    own_metrics: AppMetrics,
}

struct RunningApp {
    delivery: AppDelivery,
    metrics: AppMetrics,
}

/// How the search for a request's session ended.
enum SessionLookup {
    /// The context has the user, if there is one.
    Done,
    /// A public page needs no store, so the failure waits until a login matters.
    StoreDown(Refusal),
}

impl SessionLookup {
    fn require_store(self) -> Result<(), Refusal> {
        match self {
            Self::Done => Ok(()),
            Self::StoreDown(refusal) => Err(refusal),
        }
    }
}

impl Gateway {
    fn new(config: Arc<Config>, store: &Store, secret: String) -> Result<Self, BoxError> {
        let seal = Sealer::new(secret.as_bytes());
        let store = store.within(StoreLimits::of(&config));
        let jwt = Arc::new(JwtSigner::new(&config.site.issuer, &seal)?);
        let is_final = !store.is_shared() || store.shared_secret().as_ref() == Some(&secret);
        let apps = config.apps.iter().enumerate().map(|(index, app)| {
            let access = AppAccess {
                config: Arc::clone(&config),
                index,
                proxy: Proxy::new(app, &config, &seal),
                store: store.clone(),
                seal: seal.clone(),
            };
            Ok(RunningApp {
                delivery: AppDelivery::new(access, &jwt)?,
                metrics: METRICS.of_app(&app.name),
            })
        });
        Ok(Self {
            apps: apps.collect::<Result<_, BoxError>>()?,
            services: Services::new(
                Arc::clone(&config),
                store,
                seal,
                is_final.then(|| jwt.key_set.clone()),
            ),
            own_metrics: METRICS.of_app(""),
            secret,
            config,
        })
    }

    /// False on a node that has not yet read the cluster's secret from Redis.
    fn has_final_secret(&self) -> bool {
        self.services.jwt_keys.is_some()
    }

    /// The request is boxed down to the upstream connection. Each call on the way would otherwise
    /// copy it, and keep room for it twice in its future.
    async fn handle(&self, request: Box<Request>, connection: &Connection) -> Response {
        let server = &self.config.server;
        let host = self.config.hosts.named(authority_of(&request));
        let client = Client::of(request.headers(), connection.peer, &server.trusted_proxies);
        let mut context = RequestContext::new(host, connection, client, Timestamp::now());
        let logged = server.access_log.then(|| (request.method().clone(), request.uri().clone()));
        let started = Instant::now();

        let is_forward_auth =
            request.uri().path() == forward_auth::PATH && !connection.is_back_channel;
        let mut response = if is_forward_auth {
            Box::pin(self.forward_auth(*request, &mut context)).await
        } else {
            match self.answer(request, &mut context).await {
                Ok(response) => response,
                Err(refusal) => self.refuse(&refusal, &context),
            }
        };
        if let Some(origin) = context.cors_origin.take() {
            cors::allow_reading(origin, response.headers_mut());
        }
        context.add_headers_to(response.headers_mut());

        let took = started.elapsed();
        let running = context.app.and_then(|index| self.apps.get(index));
        let metrics = running.map_or(&self.own_metrics, |app| &app.metrics);
        metrics.observe(response.status().as_u16(), took);
        if let Some((method, uri)) = logged {
            let app = context.app.and_then(|index| self.config.apps.get(index));
            let name = app.map(|app| app.name.as_str());
            log::access(&context, name, (&method, uri.path()), response.status(), took);
        }
        response
    }

    /// The rare branches are boxed, to keep the future of an ordinary request small.
    async fn answer(
        &self,
        mut request: Box<Request>,
        context: &mut RequestContext<'_>,
    ) -> Result<Response, Refusal> {
        let Self { config, services, .. } = self;
        context.cookies = proxy::clean(&mut request, &config.reserved_headers)?;
        let lookup = self.authenticate(context).await;
        if let Some(answer) = sso::back_from_logout(services, request.uri(), context) {
            lookup.require_store()?;
            return answer;
        }
        if context.connection.is_back_channel || config.site.owns(request.uri().path()) {
            lookup.require_store()?;
            if request.uri().path() == PASSWORDS_PATH
                && context.host.shares_session
                && !context.connection.is_back_channel
            {
                return Box::pin(self.passwords_page(*request, context)).await;
            }
            return Box::pin(sso::serve(services, *request, context)).await;
        }
        let route = match self.route(&mut request, context.host, context) {
            Ok(route) => route,
            Err(refusal) => {
                return match stray::answer(config, context.host, &request, refusal) {
                    Err(refusal)
                        if refusal.code == Code::NotFound
                            && is_for_front_page(&request, context.host) =>
                    {
                        lookup.require_store()?;
                        sso::front_page(services, &request, context)
                    }
                    answer => answer,
                };
            }
        };
        context.app = Some(route.index);
        context.cors_origin = cors::listed_origin(route.app, request.headers());
        if context.cors_origin.is_some() && cors::is_preflight(&request, &route) {
            context.cors_origin = None;
            return Box::pin(self.pass_preflight(request, &route, context)).await;
        }
        clients::authenticate(services, route.app, request.headers_mut(), context).await?;
        self.answer_at_app(request, &route, lookup, context).await
    }

    async fn pass_preflight(
        &self,
        mut request: Box<Request>,
        route: &Route<'_>,
        context: &RequestContext<'_>,
    ) -> Answer {
        cors::remove_credentials(&mut request);
        let answer = self
            .running(route)?
            .delivery
            .forward(request, route, Forwarding::default(), context)
            .await?;
        Ok(cors::preflight_answer(&answer))
    }

    async fn answer_at_app(
        &self,
        mut request: Box<Request>,
        route: &Route<'_>,
        lookup: SessionLookup,
        context: &mut RequestContext<'_>,
    ) -> Answer {
        let services = &self.services;
        let app = route.app;
        if self.intercepts_artifact(&request, route, context.now) {
            return Box::pin(sso::intercept_artifacts(services, *request, context)).await;
        }
        if sso::is_saved_post_url(&request) {
            let Some(user) = app.login.allowed_user(context.user.as_ref()) else {
                return Box::pin(self.ask_for_login(*request, app, context)).await;
            };
            *request =
                Box::pin(sso::restore_post(services, *request, user.identity(), context)).await?;
        }

        let query = request.uri().query();
        let action =
            Action::of_request(route, request.method().as_str(), query, request.headers())?;
        let access = access::decide(route, &action, context.user.as_ref(), context.now);
        log::decision(context, app, &access);
        if !access.is_allowed() {
            lookup.require_store()?;
        }
        // A token outlasts any logout, so for its client this is a page like any other.
        let is_logout = !context.is_by_token() && app.is_logout(&route.paths, query);
        let logout = is_logout.then(|| AppLogout::of(request.headers(), context.host));
        if is_logout {
            fetch::refuse_prefetch(request.headers())?;
            Box::pin(sso::local_logout(services, EndedBy::User, context)).await?;
        }
        let user = match access {
            Access::Allow(user) => user,
            _ if let Some(logout) = logout => {
                return Box::pin(logout.without_app(services, context)).await;
            }
            Access::LogIn(_) => return Box::pin(self.ask_for_login(*request, app, context)).await,
            Access::Deny(refusal) => return Err(refusal),
        };
        if let Some(url) = with_missing_slash(&request, app) {
            return redirect(&url);
        }

        if !context.host.called_apps.is_empty()
            && !is_logout
            && let Some(url) = sso::hand_off_to_called_host(services, &request, context)
        {
            return redirect(&url);
        }
        let forwarding = Forwarding { user, is_logout, ..Forwarding::default() };
        let answer =
            self.running(route)?.delivery.forward(request, route, forwarding, context).await;
        context.cors_origin.take_if(|_| answer.is_ok());
        match logout {
            Some(logout) => Box::pin(logout.after_app(answer, services, context)).await,
            None => answer,
        }
    }

    async fn ask_for_login(
        &self,
        request: Request,
        app: &App,
        context: &RequestContext<'_>,
    ) -> Answer {
        let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
        match clients::challenge(
            app,
            request.headers(),
            &format!("{}{path}", context.host.origin),
            context,
        ) {
            Some(challenge) => Ok(challenge),
            None => sso::challenge(&self.services, request, context).await,
        }
    }

    async fn authenticate(&self, context: &mut RequestContext<'_>) -> SessionLookup {
        match sso::authenticate(&self.services, context).await {
            Ok(user) => {
                context.user = user;
                SessionLookup::Done
            }
            Err(refusal) => SessionLookup::StoreDown(refusal),
        }
    }

    /// Others' session IDs are taken out first, since the rules must see the path that the app gets.
    fn route<'a>(
        &'a self,
        request: &mut Request,
        host: &'a Host,
        context: &RequestContext,
    ) -> Result<Route<'a>, Refusal> {
        let route = Route::find(&self.config, host, request.uri().path())?;
        if self.running(&route)?.delivery.proxy().strip_session_ids(request, route.app, context)? {
            return Route::find(&self.config, host, request.uri().path());
        }
        Ok(route)
    }

    /// An artifact at a public page is left for the app.
    fn intercepts_artifact(&self, request: &Request, route: &Route, now: Timestamp) -> bool {
        route.app.intercept_artifacts
            && sso::carries_artifact(&self.services, request)
            && !access::decide::<UserSession>(route, &Action::plain("GET"), None, now).is_allowed()
    }

    fn running(&self, route: &Route) -> Result<&RunningApp, Refusal> {
        self.apps.get(route.index).ok_or_else(|| Code::Internal.because("the app has no proxy"))
    }

    fn refuse(&self, refusal: &Refusal, context: &RequestContext) -> Response {
        context.log_refusal(refusal);
        clients::note_denial(refusal, context);
        self.services.pages.refused(refusal, context)
    }
}

/// An app that is served by forward-auth is there, although we have nothing to show for it.
fn is_for_front_page(request: &Request, host: &Host) -> bool {
    request.uri().path() == "/"
        && request.method().is_safe()
        && host.app_at(&NormalizedPath::literal("/")).is_none()
}

/// An absolute target wins over the Host header (RFC 9112, section 3.2.2).
fn authority_of(request: &Request) -> &str {
    match request.uri().authority() {
        Some(authority) => authority.as_str(),
        None => request.headers().get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default(),
    }
}

/// Without the final slash of its prefix, an app's relative links and its cookies' paths would miss.
fn with_missing_slash(request: &Request, app: &App) -> Option<Url> {
    let lacks_slash = app.upstream_path.is_some()
        && app.url.path().strip_suffix('/') == Some(request.uri().path());
    if !lacks_slash || !request.method().is_safe() {
        return None;
    }
    let mut url = app.url.clone();
    url.set_query(request.uri().query());
    Some(url)
}
