//! A request's life: clean, find the session, route, apply the rules, add identity, forward, log.

mod admin;
pub mod control;
mod forward_auth;
mod log;
mod run;

use std::sync::Arc;
use std::time::Instant;

use http::header::HOST;
use jiff::Timestamp;

use crate::config::Config;
use crate::crypto::jwt::JwtSigner;
use crate::crypto::seal::Seal;
use crate::delivery::post_to_target::guard::{guard_assertion, is_guarded};
use crate::net::{BoxError, Connection, Request, Response};
use crate::proxy::{self, Proxy};
use crate::refusal::{Code, Refusal};
use crate::sso::{self, Services};
use crate::store::{Bounds, Store};
use crate::telemetry::metrics::{AppMetrics, METRICS};
use crate::web::access::{self, Access, Action, Route};
use crate::web::client_ip::Client;
use crate::web::context::{LoggedIn, Visit};
use crate::web::pages::redirect;

pub use run::Running;

pub struct Gateway {
    config: Arc<Config>,
    services: Services,
    secret: String,
    /// Both in the order of `config.apps`.
    proxies: Vec<Proxy>,
    metrics: Vec<AppMetrics>,
    /// For requests that reach no app.
    own_metrics: AppMetrics,
}

impl Gateway {
    fn new(config: Arc<Config>, store: &Store, secret: String) -> Result<Self, BoxError> {
        let (seal, store) = (&Seal::new(secret.as_bytes()), store.within(Bounds::of(&config)));
        let jwt = Arc::new(JwtSigner::new(&config.site.issuer, seal)?);
        let proxies = config.apps.iter().map(|app| Proxy::new(app, &config, seal, &jwt)).collect();
        Ok(Self {
            services: Services::new(Arc::clone(&config), store, seal.clone(), jwt.key_set.clone()),
            metrics: config.apps.iter().map(|app| METRICS.of_app(&app.name)).collect(),
            own_metrics: METRICS.of_app(""),
            secret,
            config,
            proxies,
        })
    }

    /// The rare branches are boxed, to keep the future of an ordinary request small.
    async fn answer(
        &self,
        mut request: Request,
        visit: &mut Visit<'_>,
    ) -> Result<Response, Refusal> {
        let Self { config, services, .. } = self;
        visit.cookies = proxy::clean(&mut request, &config.reserved_headers)?;
        // A public page needs no store, so its failure waits until a login matters.
        let found = sso::find_session(services, visit).await.map(|user| visit.user = user);

        if visit.connection.is_back_channel || config.site.owns(request.uri().path()) {
            found?;
            return Box::pin(sso::serve(services, request, visit)).await;
        }
        if config.apps.is_empty() && request.uri() == "/" {
            return sso::whoami(services, &request, visit);
        }

        let mut route = Route::find(config, visit.host, request.uri().path())?;
        // The rules must see the path that the app will get.
        if self.proxy_of(&route)?.withhold_session_ids(&mut request, route.app, visit)? {
            route = Route::find(config, visit.host, request.uri().path())?;
        }
        visit.app = Some(route.index);
        let visit = &*visit;
        let app = route.app;
        if app.intercept_artifacts
            && sso::carries_artifact(services, &request)
            && !access::decide::<LoggedIn>(&route, &Action::plain("GET"), None, visit.now)
                .is_allowed()
        {
            return Box::pin(sso::intercept_artifacts(services, request, visit)).await;
        }
        if sso::is_marked(&request) {
            let Some(user) = app.login.admitted(visit.user.as_ref()) else {
                return Box::pin(sso::challenge(services, request, visit)).await;
            };
            request = Box::pin(sso::release_form(services, request, user.person(), visit)).await?;
        }
        let action = Action::of_request(
            &route,
            request.method().as_str(),
            request.uri().query(),
            request.headers(),
        )?;
        let access = access::decide(&route, &action, visit.user.as_ref(), visit.now);
        if !access.is_allowed() {
            found?;
        }
        let is_logout = app.is_logout(&route.paths, request.uri().query());
        if is_logout {
            Box::pin(sso::leave(services, visit)).await?;
            if !access.is_allowed() {
                return sso::logged_out_page(services);
            }
        }
        let user = match access {
            Access::Allow(user) => user,
            Access::LogIn(_) => return Box::pin(sso::challenge(services, request, visit)).await,
            Access::Deny(refusal) => return Err(refusal),
        };

        if app.upstream_path.is_some()
            && app.url.path().strip_suffix('/') == Some(request.uri().path())
            && request.method().is_safe()
        {
            // Without the slash, the app's relative links and its cookies' paths would miss.
            let mut url = app.url.clone();
            url.set_query(request.uri().query());
            return redirect(&url);
        }
        if is_guarded(&route) {
            request = Box::pin(guard_assertion(request, user.map(LoggedIn::person))).await?;
        }
        self.proxy_of(&route)?.forward(request, app, visit, user, is_logout).await
    }

    fn proxy_of(&self, route: &Route) -> Result<&Proxy, Refusal> {
        self.proxies.get(route.index).ok_or_else(|| Code::Internal.because("the app has no proxy"))
    }

    fn refuse(&self, refusal: &Refusal, visit: &Visit) -> Response {
        visit.log_refusal(refusal);
        self.services.pages.refused(refusal, visit)
    }

    async fn handle(&self, request: Request, connection: &Connection) -> Response {
        let server = &self.config.server;
        let authority = request.uri().authority().map(|authority| authority.as_str());
        let host = self.config.hosts.named(
            authority.or_else(|| request.headers().get(HOST)?.to_str().ok()).unwrap_or_default(),
        );
        let client = Client::of(request.headers(), connection.peer, &server.trusted_proxies);
        let mut visit = Visit::new(host, connection, client, Timestamp::now());
        let logged = server.access_log.then(|| (request.method().clone(), request.uri().clone()));
        let started = Instant::now();

        let mut response =
            if request.uri().path() == forward_auth::PATH && !connection.is_back_channel {
                Box::pin(self.forward_auth(request, &mut visit)).await
            } else {
                self.answer(request, &mut visit)
                    .await
                    .unwrap_or_else(|refusal| self.refuse(&refusal, &visit))
            };
        visit.add_cookies_to(response.headers_mut());
        let (status, took) = (response.status(), started.elapsed());
        visit
            .app
            .and_then(|index| self.metrics.get(index))
            .unwrap_or(&self.own_metrics)
            .observe(status.as_u16(), took);
        if let Some((method, uri)) = logged {
            let app = visit
                .app
                .and_then(|index| self.config.apps.get(index))
                .map(|app| app.name.as_str());
            log::access(&visit, app, (&method, uri.path()), status, took);
        }
        response
    }
}
