//! What a partner demands of a login, and whether the session meets it.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::config::Destination;
use crate::identity::LOCAL;
use crate::protocol::saml2::{RequestedContext, choose_class, classes_of};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::next::LoginRequest;
use crate::store::SessionId;
use crate::web::context::{RequestContext, UserSession};
use crate::web::paths::METHOD;
use crate::web::state::FLOW_LIFETIME;

/// The query parameter in which a partner's request waits, sealed, while the person logs in.
pub const WAITING: &str = "request";
/// It must fit in a return URL, and that in a return URL's own encoding.
const MAX_WAITING_BYTES: usize = 6000;
/// How far a provider's clock may be behind ours for its login to count as made since the request.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_secs(30);

#[derive(Serialize, Deserialize)]
pub struct Demand {
    received: Timestamp,
    /// Zero asks for a new authentication.
    max_age: Option<SignedDuration>,
    context: Option<RequestedContext>,
    progress: Progress,
}

#[derive(Serialize, Deserialize)]
enum Progress {
    Received,
    SentToLogIn { earlier: Option<SessionId> },
}

pub enum Judgement<'u> {
    /// With the class of authentication to state.
    Met(&'u UserSession, String),
    LogIn,
    TooOld,
    TooWeak,
}

impl Demand {
    pub fn new(
        max_age: Option<SignedDuration>,
        context: Option<RequestedContext>,
        now: Timestamp,
    ) -> Self {
        Self { received: now, max_age, context, progress: Progress::Received }
    }

    /// A person is sent to log in once. A second time would only bring the same answer.
    pub fn judge<'u>(
        &self,
        destination: &Destination,
        context: &'u RequestContext,
    ) -> Judgement<'u> {
        let Some(user) = destination.login.allowed_user(context.user.as_ref()) else {
            return Judgement::LogIn;
        };
        let claims = user.identity().claims();
        let is_new = matches!(self.progress, Progress::SentToLogIn { earlier } if earlier != Some(user.session.id))
            && user.session.opened.as_second() >= self.received.as_second() - 1;
        let age = self.received.duration_since(claims.auth_time);
        let is_recent = self.max_age.is_none_or(|limit| {
            (is_new && age <= CLOCK_TOLERANCE) || (!limit.is_zero() && age <= limit)
        });
        let is_protected =
            user.identity().partner() == LOCAL && context.host.url.scheme() == "https";
        match choose_class(&classes_of(&claims.auth_method, is_protected), self.context.as_ref()) {
            Some(class) if is_recent => Judgement::Met(user, class.to_owned()),
            Some(_) if is_new => Judgement::TooOld,
            None if is_new || (!claims.can_step_up && destination.login.names.len() == 1) => {
                Judgement::TooWeak
            }
            Some(_) | None => Judgement::LogIn,
        }
    }

    pub fn was_sent_to_log_in(&self) -> bool {
        matches!(self.progress, Progress::SentToLogIn { .. })
    }

    /// Returns `endpoint` with what to ask of our own provider. Only the sealed demand is judged
    /// later, so changing these gains nothing.
    pub fn send_to_log_in(&mut self, endpoint: &Url, context: &RequestContext) -> Url {
        self.progress =
            Progress::SentToLogIn { earlier: context.user.as_ref().map(|user| user.session.id) };
        let classes = self.context.iter().flat_map(|context| &context.classes);
        let mut url = endpoint.clone();
        url.query_pairs_mut()
            .extend_pairs(self.max_age.map(|_| ("renew", "true")))
            .extend_pairs(classes.map(|class| (METHOD, class)));
        url
    }
}

/// `url` with `request` in it, for [`waiting_request`] to open at the same path.
pub fn with_waiting(
    services: &Services,
    mut url: Url,
    request: &impl Serialize,
    now: Timestamp,
) -> Result<Url, Refusal> {
    let sealed = services.seal.seal_until(url.path(), request, now + FLOW_LIFETIME)?;
    url.query_pairs_mut().append_pair(WAITING, &sealed);
    if url.as_str().len() > MAX_WAITING_BYTES {
        return Err(Code::BadRequest
            .because("the partner's request and its state are too long to keep during a login"));
    }
    Ok(url)
}

pub fn waiting_request<T: serde::de::DeserializeOwned>(
    services: &Services,
    endpoint: &Url,
    sealed: &str,
    now: Timestamp,
) -> Result<T, Refusal> {
    let request = services.seal.open_at(endpoint.path(), sealed, now);
    request.ok_or_else(|| {
        Code::Expired
            .because("the partner's request is over 30 minutes old; begin again at that site")
    })
}

pub fn login_for(destination: &Destination, return_to: Url) -> LoginRequest {
    LoginRequest { return_to: return_to.into(), providers: destination.login.names.clone() }
}
