//! A request's life: clean, route, find the session, apply the rules, add identity, forward, log.

mod log;
mod run;

use std::sync::Arc;
use std::time::Instant;

use http::header::HOST;
use jiff::Timestamp;

pub use log::init_logging;
pub use run::Running;

use crate::config::Config;
use crate::identity::{Verdict, readings};
use crate::net::{Connection, Handler, Request, Response};
use crate::proxy::{self, Client, IdentityHeaders, Proxy};
use crate::refusal::{Code, Refusal};
use crate::sso::{self, Sso, Visit};
use crate::store::Store;

pub struct Gateway {
    config: Arc<Config>,
    sso: Sso,
    /// In the order of `config.apps`.
    proxies: Vec<Proxy>,
}

impl Gateway {
    fn new(config: Arc<Config>, store: Arc<Store>) -> Self {
        let proxies =
            config.apps.iter().map(|app| Proxy::new(app, config.server.workers)).collect();
        Self { sso: Sso::new(Arc::clone(&config), store), config, proxies }
    }

    async fn answer(
        &self,
        mut request: Request,
        visit: &mut Visit<'_>,
    ) -> Result<Response, Refusal> {
        let Self { config, sso, proxies } = self;
        visit.cookies = proxy::clean(&mut request, &config.reserved_headers)?;
        sso.find_session(visit).await?;
        if visit.is_back_channel || config.site.owns(request.uri().path()) {
            return Box::pin(sso.serve(request, visit)).await;
        }

        if config.apps.is_empty() && request.uri() == "/" {
            return sso.whoami(&request, visit);
        }
        let paths = readings(request.uri().path()).ok_or_else(|| {
            Code::AmbiguousPath.because("the path has too many possible readings")
        })?;
        let index = visit.host.route(&paths)?;
        let (Some(app), Some(proxy)) = (config.apps.get(index), proxies.get(index)) else {
            return Err(Code::Internal.because("the route leads to no app"));
        };
        let verdict_for =
            |person| app.rules.verdict(&paths, proxy::methods(&request), person, visit.now);
        if app.intercept_artifacts
            && sso.carries_artifact(&request)
            && verdict_for(None)? != Verdict::Allow
        {
            return Box::pin(sso.intercept_artifacts(request, visit)).await;
        }

        let person = visit.person().filter(|person| app.login.takes(person.partner()));
        match verdict_for(person)? {
            Verdict::Allow => {}
            Verdict::NeedsLogin | Verdict::NeedsFreshLogin => {
                let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
                return sso
                    .ask_to_log_in(&format!("{}{path}", visit.host.origin), &app.login.names);
            }
            Verdict::Deny { unmet } => {
                return Err(Code::AccessDenied
                    .because(format!("a rule of app `{}` requires another {unmet}", app.name)));
            }
        }

        let identity = person
            .map(|person| {
                app.login.check_account(person).and_then(|()| IdentityHeaders::new(app, person))
            })
            .transpose()?;
        if sso::is_guarded(app, visit.host, &paths) {
            request = Box::pin(sso::guard_assertion(request, person)).await?;
        }
        proxy.forward(request, app, visit.host, visit.client, identity.as_ref()).await
    }
}

impl Handler for Gateway {
    async fn handle(&self, request: Request, connection: &Connection) -> Response {
        let server = &self.config.server;
        let authority = request.uri().authority().map(|authority| authority.as_str());
        let host = self.config.hosts.named(
            authority.or_else(|| request.headers().get(HOST)?.to_str().ok()).unwrap_or_default(),
        );
        let client = Client::of(request.headers(), connection.peer, &server.trusted_proxies);
        let mut visit = Visit::new(host, client, Timestamp::now());
        visit.certificate = connection.certificate.as_ref();
        visit.is_back_channel = connection.is_back_channel;
        let logged = server
            .access_log
            .then(|| (request.method().clone(), request.uri().clone(), Instant::now()));

        let response = self.answer(request, &mut visit).await.unwrap_or_else(|refusal| {
            visit.log_refusal(&refusal);
            self.sso.pages.refused(&refusal, &visit)
        });
        if let Some((method, uri, started)) = logged {
            log::access(&visit, &method, uri.path(), response.status(), started.elapsed());
        }
        response
    }
}
