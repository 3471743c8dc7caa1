//! Keeps people's credentials, and makes a new token from them for each request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use http::StatusCode;
use http::header::WWW_AUTHENTICATE;
use tokio::sync::{Mutex, Semaphore};

use super::gss::{Impersonation, OwnCredentials};
use crate::config::{App, Kerberos};
use crate::identity::Identity;
use crate::net::Response;
use crate::refusal::{Code, Refusal};
use crate::telemetry::dependency::Dependency;
use crate::web::Answer;

pub const KDC_TIMEOUT: Duration = Duration::from_secs(10);
/// So that a change of groups, or a disabled account, takes effect.
const KEPT_AT_MOST: Duration = Duration::from_secs(60 * 60);
const RENEWED_BEFORE_END: Duration = Duration::from_secs(5 * 60);

/// The library cannot be given a time limit, so a silent KDC holds each of these for long.
static KDC_CALLS: Semaphore = Semaphore::const_new(16);

/// With the time until which it is used.
type Cached = Option<(Impersonation, Instant)>;

/// For one app.
pub struct Delegator {
    /// By name. Each is locked for one call at a time.
    people: DashMap<String, Arc<Mutex<Cached>>>,
    health: Arc<Dependency>,
}

impl Delegator {
    pub fn new(app: &App) -> Self {
        Self { people: DashMap::new(), health: Dependency::register("kdc", &app.name) }
    }

    pub async fn authorization(
        &self,
        settings: &Kerberos,
        identity: &Identity,
    ) -> Result<String, Refusal> {
        let name = settings.name_of(identity)?;
        let outcome = tokio::time::timeout(KDC_TIMEOUT, self.make_token(settings, name)).await;
        let outcome = outcome.unwrap_or_else(|_| {
            Err(Code::KdcUnreachable
                .because(format!("the KDC did not answer within {KDC_TIMEOUT:?}")))
        });
        if outcome.as_ref().is_err_and(|refusal| refusal.code == Code::KdcUnreachable) {
            self.health.set_up(false);
        }
        outcome
    }

    pub fn drop_expired(&self) {
        self.people.retain(|_, cached| {
            Arc::strong_count(cached) > 1
                || cached.try_lock().is_ok_and(|cached| usable(&cached).is_some())
        });
    }

    async fn make_token(&self, settings: &Kerberos, name: String) -> Result<String, Refusal> {
        let place = Arc::clone(&self.people.entry(name.clone()).or_default());
        let mut cached = place.lock_owned().await;
        let spn = settings.spn.clone();
        if let Some(person) = usable(&cached).cloned() {
            return blocking(move || person.authorization(&spn).inspect_err(|_| *cached = None))
                .await;
        }
        let permit = KDC_CALLS.acquire().await;
        let realms = settings.realms.clone();
        let health = Arc::clone(&self.health);
        blocking(move || {
            let _permit = permit;
            let person = OwnCredentials::acquire()?.impersonate(&name, &realms)?;
            health.set_up(true);
            let token = person.authorization(&spn)?;
            let kept_for = person
                .lifetime()
                .unwrap_or(KEPT_AT_MOST)
                .saturating_sub(RENEWED_BEFORE_END)
                .min(KEPT_AT_MOST);
            *cached = Some((person, Instant::now() + kept_for));
            Ok(token)
        })
        .await
    }
}

fn usable(cached: &Cached) -> Option<&Impersonation> {
    cached.as_ref().filter(|(_, until)| Instant::now() < *until).map(|(person, _)| person)
}

pub async fn blocking<T: Send + 'static>(
    call: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    tokio::task::spawn_blocking(call).await.map_err(|error| Code::Internal.because(error))?
}

/// The browser must not see the app's challenge, or it would ask for a Windows password.
pub fn judge_answer(mut answer: Response, authorization: &str) -> Answer {
    match answer.status() {
        StatusCode::UNAUTHORIZED => {
            return Err(Code::DelegationRefused.because(
                "the app answers a ticket with 401; check that `spn` belongs to the account \
                 that the app runs as (IIS: useAppPoolCredentials), that Extended Protection is \
                 off, and the app's own permissions",
            ));
        }
        StatusCode::BAD_REQUEST | StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE
            if authorization.len() > 4096 =>
        {
            tracing::warn!(
                bytes = authorization.len(),
                "the app may have refused a Kerberos token for its size; raise its limit on \
                 headers (IIS: MaxFieldLength and MaxRequestBytes)"
            );
        }
        _ => {}
    }
    answer.headers_mut().remove(WWW_AUTHENTICATE);
    Ok(answer)
}
