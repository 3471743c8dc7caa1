//! How an app learns who the user is. Each way has a file or a folder. Knows nothing of logins.

mod basic;
pub mod form_login;
mod headers;
mod jwt;
pub mod post_to_target;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use http::{HeaderName, HeaderValue};
use jiff::{SignedDuration, Timestamp};

use crate::config::{App, BasicAuth, Config, Delivery};
use crate::crypto::jwt::JwtSigner;
use crate::identity::Identity;
use crate::net::Request;
use crate::proxy::split_lines;
use crate::refusal::Refusal;
use crate::web::access::Route;
use crate::web::context::UserSession;
use post_to_target::fields::FormFields;
use post_to_target::guard::guard_assertion;
use post_to_target::paths::GuardedPaths;

/// How long a session's headers are used before they are made anew. A JWT lasts well beyond it.
const HEADERS_KEPT: SignedDuration = SignedDuration::from_secs(60);

/// What one app's deliveries need while the gateway runs.
pub struct AppDelivery {
    /// Tells this app's cached headers from those of other apps, and of earlier configurations.
    id: u64,
    jwt: Arc<JwtSigner>,
    guarded: GuardedPaths,
    guarded_fields: Arc<FormFields>,
}

impl AppDelivery {
    pub fn new(app: &App, config: &Config, jwt: &Arc<JwtSigner>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let posts_here = |other: &&App| {
            other.post_to_target().iter().any(|url| url.origin() == app.url.origin())
        };
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            jwt: Arc::clone(jwt),
            guarded: GuardedPaths::new(app, &config.apps),
            guarded_fields: Arc::new(FormFields::of(config.apps.iter().filter(posts_here))),
        }
    }

    /// Returns the header lines to add for `user`. It may replace the query and the body.
    pub async fn prepare(
        &self,
        request: &mut Request,
        route: &Route<'_>,
        user: Option<&UserSession>,
        now: Timestamp,
    ) -> Result<Option<Arc<IdentityHeaders>>, Refusal> {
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
                Delivery::Basic(BasicAuth { password: None, .. }) | Delivery::FormLogin(_) => {}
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
