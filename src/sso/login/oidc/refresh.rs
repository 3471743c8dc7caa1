//! Asks the provider now and then whether a session may go on, by using its refresh token.
//!
//! A provider may take a second use of one token for theft, so each is used by one node, once.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::provider::{Sender, provider_of, settings_of, verify_token};
use super::token_endpoint::{CallFailure, post_as_client, text_in};
use super::tokens::KeptTokens;
use crate::config::Partner;
use crate::refusal::{Code, Refusal};
use crate::sso::propagation::back_channel::tell_sites_later;
use crate::sso::services::Services;
use crate::sso::session::end::{EndedBy, log_logout};
use crate::store::{Key, Kind, Session, SessionData};
use crate::web::context::UserSession;

const PURPOSE: &str = "oidc refresh 1";
/// How long a request waits for the outcome. A silent provider must not stall the app.
const WAIT: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(25);
const RETRY: SignedDuration = SignedDuration::from_secs(30);

#[derive(Serialize, Deserialize)]
struct Schedule {
    refresh_token: String,
    due: Timestamp,
    /// Whether the provider failed to answer the last time.
    is_in_doubt: bool,
}

/// One session's refreshing.
#[derive(Clone)]
struct Refresher {
    services: Services,
    partner: Arc<Partner>,
    interval: SignedDuration,
    session: Arc<Session>,
    data: Arc<SessionData>,
}

pub fn is_refresh_due(data: &SessionData, now: Timestamp) -> bool {
    data.provider_tokens.is_some() && now.as_millisecond() >= data.refresh_due.load(Relaxed)
}

/// False if the provider has disowned the session, which is then ended. An outage changes nothing.
pub async fn refresh_session(
    services: &Services,
    session: &Arc<Session>,
    data: &Arc<SessionData>,
    now: Timestamp,
) -> bool {
    let Some(refresher) = Refresher::of(services, session, data) else {
        data.refresh_due.store((now + RETRY).as_millisecond(), Relaxed);
        return true;
    };
    let due = match tokio::time::timeout(WAIT, refresher.next_due(now)).await {
        Ok(Ok(None)) => return false,
        Ok(Ok(Some(due))) => due,
        Ok(Err(_)) | Err(_) => now + refresher.interval.min(RETRY),
    };
    data.refresh_due.store(due.as_millisecond(), Relaxed);
    true
}

/// For what outlasts the session. There, the provider's silence is not good enough.
pub async fn require_refreshed(
    services: &Services,
    user: &UserSession,
    now: Timestamp,
) -> Result<(), Refusal> {
    let Some(refresher) = Refresher::of(services, &user.session, &user.data) else { return Ok(()) };
    match refresher.schedule(now).await? {
        Some(schedule) if schedule.is_in_doubt || schedule.due <= now => {
            Err(Code::PartnerUnreachable.because("the provider has not confirmed this session"))
        }
        _ => Ok(()),
    }
}

/// A stream sends no further request that would refresh its session.
pub async fn refresh_streams(services: &Services, now: Timestamp) {
    if services.config.partners.oidc_sources().all(|(_, source)| source.refresh.is_none()) {
        return;
    }
    let refresh = async |session: Arc<Session>| {
        if let Some(data) = session.data().ok().filter(|data| is_refresh_due(data, now)) {
            refresh_session(services, &session, &data, now).await;
        }
    };
    let sessions = services.store.streaming_sessions().await;
    for some in sessions.chunks(32) {
        futures_util::future::join_all(some.iter().cloned().map(refresh)).await;
    }
}

impl Refresher {
    /// `None` without `refresh`.
    fn of(services: &Services, session: &Arc<Session>, data: &Arc<SessionData>) -> Option<Self> {
        let partner = services.config.partners.named(data.identity.partner())?;
        Some(Self {
            interval: partner.oidc()?.refresh?,
            services: services.clone(),
            partner: Arc::clone(partner),
            session: Arc::clone(session),
            data: Arc::clone(data),
        })
    }

    /// Waits until any refresh that is due has been made. `None` if the session has ended.
    async fn next_due(&self, now: Timestamp) -> Result<Option<Timestamp>, Refusal> {
        let store = &self.services.store;
        let Some(schedule) = self.schedule(now).await? else {
            return Ok(Some(self.session.expires));
        };
        let due = schedule.due;
        if now < due {
            return Ok(Some(due));
        }
        // In a task of its own, so that the new token is stored even if the client goes away.
        tokio::spawn(self.clone().refresh_if_first(schedule, now));
        loop {
            tokio::time::sleep(POLL).await;
            if store.session(self.session.id, now).await?.is_none() {
                return Ok(None);
            }
            if let Some(next) = self.schedule(now).await?.filter(|next| next.due != due) {
                return Ok(Some(next.due));
            }
        }
    }

    async fn refresh_if_first(self, schedule: Schedule, now: Timestamp) -> Result<(), Refusal> {
        let store = &self.services.store;
        // Time for each call that a refresh may make. After that, its node is taken to have died.
        let lease = now + settings_of(&self.partner)?.provider.timeout * 4;
        if !store
            .use_once(&[PURPOSE, &self.session.id.to_text(), &schedule.due.to_string()], now, lease)
            .await?
        {
            return Ok(());
        }
        let partner = &self.partner.name;
        let account = self.data.identity.account();
        let next = match self.redeem(&schedule.refresh_token).await {
            Ok(renewed) => Schedule {
                refresh_token: renewed.unwrap_or(schedule.refresh_token),
                due: Timestamp::now() + self.interval,
                is_in_doubt: false,
            },
            Err(CallFailure::Other(Refusal { cause, .. })) => {
                tracing::warn!(partner, account, cause, "a session was not refreshed, and goes on");
                Schedule {
                    due: Timestamp::now() + self.interval.min(RETRY),
                    is_in_doubt: true,
                    ..schedule
                }
            }
            Err(CallFailure::InvalidGrant(Refusal { cause, .. })) => {
                // Another node may have used the token after our lease ran out.
                if self
                    .schedule(now)
                    .await?
                    .is_some_and(|stored| stored.refresh_token == schedule.refresh_token)
                {
                    tracing::info!(
                        partner,
                        account,
                        cause,
                        "the provider refused to refresh a session"
                    );
                    store.end(&[self.session.id]).await?;
                    log_logout(None, partner, account, EndedBy::Partner);
                    tell_sites_later(&self.services, vec![self.data.family]);
                }
                return Ok(());
            }
        };
        let sealed = self.services.seal.seal_until(PURPOSE, &next, self.session.expires)?;
        Ok(store.put(self.key(), &sealed, self.session.expires).await?)
    }

    /// Returns the next refresh token, if the provider rotates them.
    async fn redeem(&self, refresh_token: &str) -> Result<Option<String>, CallFailure> {
        let Self { services, partner, data, .. } = self;
        let discovery = &provider_of(settings_of(partner)?).await?.discovery;
        let fields = [("refresh_token", refresh_token), ("grant_type", "refresh_token")];
        let tokens =
            post_as_client(services, partner, discovery, &discovery.token_endpoint, &fields)
                .await?;
        if let Some(text) = text_in(&tokens, "id_token") {
            let subject = &data.identity.claims().subject;
            let checked = verify_token(services, partner, Sender::Provider, |verifier, checks| {
                verifier.refreshed_id_token(text, subject, checks)
            });
            match checked.await {
                // The old token is used up, so the new one must be kept even if the keys are out of reach.
                Err(refusal) if refusal.code != Code::PartnerUnreachable => {
                    return Err(CallFailure::InvalidGrant(refusal));
                }
                Ok(()) | Err(_) => {}
            }
        }
        Ok(text_in(&tokens, "refresh_token").map(str::to_owned))
    }

    /// `None` for a session that has no refresh token.
    async fn schedule(&self, now: Timestamp) -> Result<Option<Schedule>, Refusal> {
        if let Some(sealed) = self.services.store.get::<String>(self.key(), now).await? {
            return Ok(self.services.seal.open_at(PURPOSE, &sealed, now));
        }
        let first = KeptTokens::open(self.data.provider_tokens.as_deref(), &self.services)
            .and_then(|kept| kept.refresh_token);
        Ok(first.map(|refresh_token| Schedule {
            refresh_token,
            due: self.session.opened + self.interval,
            is_in_doubt: false,
        }))
    }

    fn key(&self) -> Key {
        Key::new(Kind::Sent, &[PURPOSE, &self.session.id.to_text()])
    }
}
