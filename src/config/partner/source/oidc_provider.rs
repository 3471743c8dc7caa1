//! An OpenID provider's discovery document and keys, as they were last fetched.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use http::header::ACCEPT;
use http::{HeaderValue, StatusCode};
use serde_json::Value;
use tokio::sync::Mutex;
use url::Url;

use crate::crypto::jws::KeySet;
use crate::net::{ClientTls, Endpoint, OutboundProxy, Request, is_loopback};
use crate::protocol::oidc::{Discovery, Provider};
use crate::telemetry::dependency::Dependency;

const MAX_BYTES: usize = 1 << 20;

pub struct ProviderCache {
    pub issuer: String,
    pub timeout: Duration,
    pub(super) tls: ClientTls,
    pub(super) proxy: Option<Arc<OutboundProxy>>,
    /// Whether `require_claims` limits the tenants.
    pub(super) has_tenant_list: bool,
    pub(super) health: Arc<Dependency>,
    pub(super) current: ArcSwapOption<Provider>,
    /// When the last fetch ended, and how. It is held during a fetch.
    pub(super) last_fetch: Mutex<Option<(Instant, Fetched)>>,
}

type Fetched = Result<Arc<Provider>, String>;

impl ProviderCache {
    pub fn current(&self) -> Option<Arc<Provider>> {
        self.current.load_full()
    }

    /// Whether `issuer` may be one of its names.
    pub fn may_be(&self, issuer: &str) -> bool {
        let is_stated = |provider: Arc<Provider>| {
            provider.discovery.may_be(issuer)
                || provider.discovery.access_token_issuer.as_deref() == Some(issuer)
        };
        issuer == self.issuer || self.current().is_some_and(is_stated)
    }

    /// So that a reload needs no provider to be up.
    pub fn take_over_from(&self, earlier: &Self) {
        if (&self.issuer, self.has_tenant_list) == (&earlier.issuer, earlier.has_tenant_list) {
            self.current.store(earlier.current());
        }
    }

    /// Callers that come during a fetch share its outcome. If it fails, the old copy stays.
    pub async fn fetch(&self) -> Fetched {
        let asked = Instant::now();
        let mut last = self.last_fetch.lock().await;
        if let Some((_, outcome)) = last.as_ref().filter(|(ended, _)| *ended > asked) {
            return outcome.clone();
        }
        let outcome = self.download().await.map(Arc::new);
        if let Ok(provider) = &outcome {
            self.current.store(Some(Arc::clone(provider)));
        }
        self.health.set_up(outcome.is_ok());
        *last = Some((Instant::now(), outcome.clone()));
        outcome
    }

    pub fn endpoint(&self, url: &Url) -> Result<Endpoint, String> {
        let endpoint = Endpoint::new(url.clone(), &self.tls)
            .map_err(|error| format!("cannot call {url}: {error}"))?;
        Ok(endpoint.through(self.proxy.as_ref()))
    }

    async fn download(&self) -> Result<Provider, String> {
        let url =
            Url::parse(&Discovery::url_for(&self.issuer)).map_err(|error| error.to_string())?;
        let is_safe = |endpoint: &Url| {
            endpoint.scheme() == "https" || (is_secure_or_local(endpoint) && is_loopback(&url))
        };
        let discovery = Discovery::read(&self.get(&url).await?, &self.issuer, is_safe)
            .map_err(|problem| format!("{url}: {problem}"))?;
        if discovery.is_for_many_tenants() && !self.has_tenant_list {
            return Err(format!(
                "{url}: it serves every tenant; list yours, as in require_claims = {{ tid = \
                 [\"ID\"] }}"
            ));
        }
        let url = &discovery.jwks_uri;
        let keys =
            KeySet::read(&self.get(url).await?).map_err(|problem| format!("{url}: {problem}"))?;
        Ok(Provider { discovery, keys })
    }

    async fn get(&self, url: &Url) -> Result<Value, String> {
        let mut request = Request::default();
        request.headers_mut().insert(ACCEPT, HeaderValue::from_static("application/json"));
        let answer = self.endpoint(url)?.call(request, self.timeout, MAX_BYTES).await;
        let answer = answer.map_err(|error| format!("{url}: {error}"))?;
        if answer.status() != StatusCode::OK {
            return Err(format!("{url} answered HTTP {}", answer.status()));
        }
        serde_json::from_slice(answer.body())
            .map_err(|_| format!("{url} answered with something other than JSON"))
    }
}

pub fn is_secure_or_local(url: &Url) -> bool {
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url))
}
