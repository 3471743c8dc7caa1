//! How an app learns who the user is. Each way has a file or a folder. Knows nothing of logins.

pub mod agent;
mod basic;
mod headers;
mod jwt;
pub mod post_to_target;

pub mod form_login;
pub mod kerberos;

mod own_basic;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::{SignedDuration, Timestamp};
use url::Url;

use crate::config::{App, BasicAuth, Delivery, Kerberos};
use crate::crypto::jwt::JwtSigner;
use crate::identity::Identity;
use crate::net::{BoxError, Request};
use crate::proxy::{Forwarding, Proxy, push_line, split_lines};
use crate::refusal::{Code, Refusal};
use crate::web::Answer;
use crate::web::access::Route;
use crate::web::client_ip::Client;
use crate::web::context::{RequestContext, UserSession};
use agent::{Agent, AppAccess};
use form_login::forward::FormLoginExchange;
use form_login::guard::FieldGuard;
use kerberos::delegator::{Delegator, judge_answer};
use post_to_target::fields::FormFields;
use post_to_target::guard::guard_assertion;
use post_to_target::paths::GuardedPaths;

/// How long a session's headers are used before they are made anew. A JWT lasts well beyond it.
const HEADERS_KEPT: SignedDuration = SignedDuration::from_secs(60);

/// What one app's deliveries need while the gateway runs.
pub struct AppDelivery {
    /// Tells this app's cached headers from those of other apps, and of earlier configurations.
    id: u64,
    /// The same for a password.
    password_id: u64,
    access: Arc<AppAccess>,
    field_guard: Option<FieldGuard>,
    delegator: Option<Delegator>,
    jwt: Arc<JwtSigner>,
    guarded: GuardedPaths,
    guarded_fields: Arc<FormFields>,
}

impl AppDelivery {
    pub fn new(access: AppAccess, jwt: &Arc<JwtSigner>) -> Result<Self, BoxError> {
        let access = Arc::new(access);
        let app = access.app()?;
        let config = &access.config;
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let posts_here = |other: &&App| {
            other.post_to_target().iter().any(|url| url.origin() == app.url.origin())
        };
        Ok(Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            password_id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            field_guard: app.form_login().map(|form| FieldGuard::new(&form.fields)).transpose()?,
            delegator: app.kerberos().map(|_| Delegator::new(app)),
            jwt: Arc::clone(jwt),
            guarded: GuardedPaths::new(app, &config.apps),
            guarded_fields: Arc::new(FormFields::of(config.apps.iter().filter(posts_here))),
            access,
        })
    }

    pub fn proxy(&self) -> &Proxy {
        &self.access.proxy
    }

    /// Tells the app who the user is, by each of its deliveries, and forwards the request.
    pub async fn forward(
        &self,
        mut request: Box<Request>,
        route: &Route<'_>,
        forwarding: Forwarding<'_>,
        context: &RequestContext<'_>,
    ) -> Answer {
        let app = route.app;
        let headers = self.prepare(&mut request, route, forwarding.user, context.now).await?;
        let forwarding = Forwarding {
            identity_lines: headers.as_ref().map(|headers| headers.lines()).unwrap_or_default(),
            ..forwarding
        };
        if let Some(person) = forwarding.user {
            for delivery in &app.deliveries {
                match delivery {
                    Delivery::FormLogin(settings) if !forwarding.is_logout => {
                        let exchange = FormLoginExchange {
                            access: &self.access,
                            app,
                            settings,
                            person,
                            forwarding,
                            context,
                        };
                        return Box::pin(exchange.run(*request)).await;
                    }
                    Delivery::Basic(BasicAuth { user, password: None }) => {
                        let agent = Agent::new(
                            &self.access,
                            user,
                            person,
                            request.headers(),
                            context.client,
                        )?;
                        return Box::pin(own_basic::forward(
                            *request,
                            &agent,
                            self.password_id,
                            forwarding,
                            context,
                        ))
                        .await;
                    }
                    Delivery::Kerberos(settings) => {
                        return Box::pin(
                            self.delegate(request, app, settings, person, forwarding, context),
                        )
                        .await;
                    }
                    Delivery::Headers(_)
                    | Delivery::Basic(_)
                    | Delivery::PostToTarget(_)
                    | Delivery::FormLogin(_) => {}
                }
            }
        }
        self.access.proxy.forward(request, app, context, &forwarding).await
    }

    async fn delegate(
        &self,
        request: Box<Request>,
        app: &App,
        settings: &Kerberos,
        person: &UserSession,
        forwarding: Forwarding<'_>,
        context: &RequestContext<'_>,
    ) -> Answer {
        let delegator = self
            .delegator
            .as_ref()
            .ok_or_else(|| Code::Internal.because("the app has no delegator"))?;
        let authorization = delegator.authorization(settings, person.identity()).await?;
        let mut lines = forwarding.identity_lines.to_vec();
        push_line(&mut lines, "Authorization", &[authorization.as_bytes()]);
        let forwarding = Forwarding { identity_lines: &lines, has_ticket: true, ..forwarding };
        judge_answer(
            self.access.proxy.forward(request, app, context, &forwarding).await?,
            &authorization,
        )
    }

    /// Frees idle connections and credentials that have run out.
    pub fn sweep(&self) {
        self.access.proxy.close_idle_connections();
        self.delegator.iter().for_each(Delegator::drop_expired);
    }

    /// `None` unless the app takes people's own passwords.
    pub fn agent_for(
        &self,
        person: &UserSession,
        headers: &HeaderMap,
        client: Client,
    ) -> Result<Option<Agent>, Refusal> {
        let user = self.access.app()?.user_of_own_password();
        user.map(|user| Agent::new(&self.access, user, person, headers, client)).transpose()
    }

    /// Returns the header lines to add for `user`. It may replace the query and the body.
    async fn prepare(
        &self,
        request: &mut Request,
        route: &Route<'_>,
        user: Option<&UserSession>,
        now: Timestamp,
    ) -> Result<Option<Arc<IdentityHeaders>>, Refusal> {
        if let Some((guard, form)) = self.field_guard.as_ref().zip(route.app.form_login()) {
            let is_listed = |listed| route.paths.iter().all(|path| path.is_within(listed));
            if route.may_traverse || !form.unguarded_paths.iter().any(is_listed) {
                guard.watch(request)?;
            }
        }
        if self.guarded.cover(route) {
            let identity = user.map(UserSession::identity);
            *request =
                Box::pin(guard_assertion(std::mem::take(request), &self.guarded_fields, identity))
                    .await?;
        }
        user.map(|user| self.headers(route.app, user, now)).transpose()
    }

    pub fn headers(
        &self,
        app: &App,
        user: &UserSession,
        now: Timestamp,
    ) -> Result<Arc<IdentityHeaders>, Refusal> {
        user.data.derived(self.id, now, HEADERS_KEPT, || {
            IdentityHeaders::new(app, user.identity(), &self.jwt, now)
        })
    }
}

/// Tries a password that the person has just typed, and keeps it if the app takes it. `url` is the
/// page that they were going to.
pub async fn offer_password(agent: &Agent, url: Url, password: String) -> Result<bool, Refusal> {
    agent
        .alone(|agent| async move {
            if agent.access.app()?.form_login().is_none() {
                return own_basic::offer(&agent, url, &password).await;
            }
            let is_right = form_login::attempt::try_password(&agent, &password).await?.is_some();
            if is_right {
                agent.keep_own_password(&password, None).await?;
            }
            Ok(is_right)
        })
        .await
}

/// Whole header lines, ready to send.
pub struct IdentityHeaders(Box<[u8]>);

impl IdentityHeaders {
    pub fn new(
        app: &App,
        identity: &Identity,
        signer: &JwtSigner,
        now: Timestamp,
    ) -> Result<Self, Refusal> {
        let mut lines = Vec::new();
        for delivery in &app.deliveries {
            match delivery {
                Delivery::Headers(headers) => {
                    let jwt = || jwt::jwt_for(app, identity, signer, now);
                    headers::add_headers(headers, identity, jwt, &mut lines)?;
                }
                Delivery::Basic(BasicAuth { user, password: Some(password) }) => {
                    basic::add_credentials(user, password, identity, &mut lines)?
                }
                // These need the store or the app, so they come with each request.
                Delivery::Basic(BasicAuth { password: None, .. })
                | Delivery::FormLogin(_)
                | Delivery::Kerberos(_) => {}
                // The browser posts it, at the end of a login.
                Delivery::PostToTarget(_) => {}
            }
        }
        Ok(Self(lines.into()))
    }

    pub fn lines(&self) -> &[u8] {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        split_lines(&self.0).filter_map(|(name, value)| {
            HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(value).ok())
        })
    }
}
