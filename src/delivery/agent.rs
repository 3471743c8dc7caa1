//! The gateway as one person's client at an app, for trying a password there.

use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT_LANGUAGE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use jiff::SignedDuration;
use url::Url;

use crate::config::{App, Config};
use crate::crypto::seal::Sealer;
use crate::identity::Template;
use crate::net::{Request, Response};
use crate::proxy::Proxy;
use crate::refusal::{Code, Refusal};
use crate::store::{BasicChallenge, PasswordOwner, Store};
use crate::web::client_ip::Client;
use crate::web::context::{RequestContext, UserSession};
use crate::web::pages::redirect;
use crate::web::paths::PASSWORDS_PATH;
use crate::web::{Answer, fetch};

/// For all the requests of one attempt.
const TIMEOUT: Duration = Duration::from_secs(30);
/// Longer, so that a lock runs out only when its node has died.
const LOCK_LEASE: SignedDuration = SignedDuration::from_secs(40);

/// What is needed to reach one app, under one configuration.
pub struct AppAccess {
    pub config: Arc<Config>,
    /// The app's position in [`Config::apps`].
    pub index: usize,
    pub proxy: Proxy,
    pub store: Store,
    pub seal: Sealer,
}

/// It owns all that it needs, so that an attempt is finished and recorded even if the client leaves.
#[derive(Clone)]
pub struct Agent {
    pub access: Arc<AppAccess>,
    pub person: UserSession,
    /// What the app calls them.
    pub user: String,
    pub owner: PasswordOwner,
    pub root: Url,
    client: Client,
    /// Some apps bind their session to these.
    browser_headers: Vec<(HeaderName, HeaderValue)>,
}

impl AppAccess {
    pub fn app(&self) -> Result<&App, Refusal> {
        self.config
            .apps
            .get(self.index)
            .ok_or_else(|| Code::Internal.because("there is no such app"))
    }

    fn password_key(&self) -> &Sealer {
        self.config.server.password_key.as_ref().unwrap_or(&self.seal)
    }
}

impl Agent {
    pub fn new(
        access: &Arc<AppAccess>,
        user: &Template,
        person: &UserSession,
        headers: &HeaderMap,
        client: Client,
    ) -> Result<Self, Refusal> {
        let app = access.app()?;
        let [user] = <[String; 1]>::try_from(user.expand(person.identity())).map_err(|names| {
            Code::NoAccount.because(format!(
                "`user` gives {} values for app `{}`, not one",
                names.len(),
                app.name
            ))
        })?;
        let copy = |name| headers.get(&name).cloned().map(|value| (name, value));
        Ok(Self {
            access: Arc::clone(access),
            person: person.clone(),
            user,
            owner: PasswordOwner::new(&app.name, person.identity()),
            root: app.url.clone(),
            client,
            browser_headers: [USER_AGENT, ACCEPT_LANGUAGE].into_iter().filter_map(copy).collect(),
        })
    }

    pub async fn own_password(&self) -> Result<Option<String>, Refusal> {
        Ok(self.access.store.password(self.access.password_key(), &self.owner, &self.user).await?)
    }

    pub async fn keep_own_password(
        &self,
        password: &str,
        challenge: Option<BasicChallenge>,
    ) -> Result<(), Refusal> {
        self.access
            .store
            .keep_password(self.access.password_key(), &self.owner, &self.user, password, challenge)
            .await
    }

    /// Unless the person has given another meanwhile.
    pub async fn forget_own_password(&self, rejected: &str) -> Result<(), Refusal> {
        if self.own_password().await?.as_deref() == Some(rejected) {
            tracing::info!(
                app = self.owner.app,
                account = self.owner.account,
                by = "app",
                "password deleted"
            );
            self.access.store.delete_password(&self.owner).await?;
        }
        Ok(())
    }

    /// Runs `attempt` while no other for this user of the app runs at any node. So when a password
    /// is wrong, the next attempt knows it.
    pub async fn alone<T: Send + 'static, F>(
        &self,
        attempt: impl FnOnce(Self) -> F,
    ) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, Refusal>> + Send + 'static,
    {
        let name = ["app login", &self.owner.app, &self.user];
        let attempt = attempt(self.clone());
        let attempt = async { tokio::time::timeout(TIMEOUT, attempt).await.ok() };
        let outcome = self.access.store.with_lock(&name, LOCK_LEASE, LOCK_LEASE, attempt).await?;
        outcome.flatten().ok_or_else(|| {
            Code::AppTimeout.because(format!("the login at the app took over {TIMEOUT:?}"))
        })?
    }

    pub async fn fetch(&self, mut request: Request) -> Result<Response, Refusal> {
        let access = &self.access;
        let host = access.config.hosts.named(self.root.authority());
        request.headers_mut().extend(self.browser_headers.clone());
        access.proxy.fetch(request, access.app()?, host, self.client, &self.person).await
    }
}

/// Sends the person to give their own password for the app.
pub fn ask_for_password(
    agent: &Agent,
    head: &http::request::Parts,
    context: &RequestContext,
) -> Answer {
    if !fetch::is_navigation(&head.headers)
        || agent.person.is_by_token
        || head.method != Method::GET
    {
        context.set_retry_url(agent.root.as_str());
        return Err(Code::PasswordNeeded.because(format!(
            "no password is kept for {:?} at app `{}`",
            agent.user, agent.owner.app
        )));
    }
    let target = format!(
        "{}{}",
        context.host.origin,
        head.uri.path_and_query().map_or("/", |path| path.as_str())
    );
    let mut url = agent.access.config.hosts.main.url_of(PASSWORDS_PATH);
    url.query_pairs_mut().append_pair("target", &target);
    redirect(&url)
}
