//! The step in which every login ends: open a session, go to the target.

use super::pages::redirect;
use super::target::Target;
use super::{Answer, Sso, Visit, source_of};
use crate::config::{Config, Partner};
use crate::identity::Identity;
use crate::protocol::{Checks, Expected, Verified};
use crate::refusal::{Code, Refusal};
use crate::store::{Key, Kind, Session, SessionData, Token};

pub struct Arrival {
    pub identity: Identity,
    /// A [`fingerprint`] of what the browser presented.
    pub message: String,
}

impl Sso {
    /// Uses up a verified login's assertions, and finds its account.
    pub(super) async fn identify(
        &self,
        partner: &Partner,
        mut login: Verified,
        visit: &Visit<'_>,
    ) -> Result<Identity, Refusal> {
        for used in login.uses() {
            let key = Key::new(
                Kind::Used,
                &["assertion", partner.issuers.first().unwrap_or(&partner.name), &used.id],
            );
            if self.store.count(key, 1, visit.now, used.until).await? != 1 {
                return Err(
                    Code::Replayed.because(format!("the assertion {:?} was used before", used.id))
                );
            }
        }
        if let Some(authority) = &source_of(partner)?.attribute_authority {
            login = self.fetch_attributes(partner, authority, login).await?;
        }
        self.compute(partner, |_, partner| {
            Identity::new(&partner.name, login, &source_of(partner)?.account)
        })
        .await
    }

    pub(super) async fn admit(
        &self,
        arrival: Arrival,
        target: &Target<'_>,
        visit: &Visit<'_>,
    ) -> Answer {
        let Arrival { identity, message } = arrival;
        target.admits(identity.partner())?;
        if let Some(app) = target.app {
            app.login.check_account(&identity)?;
        }
        let mut response = self.go_to(target, &identity)?;

        let previous = match &visit.session {
            Some((session, data)) if data.identity.is_same_person(&identity) => Some(&**session),
            Some(_) => {
                self.end_session(visit).await?;
                None
            }
            None => None,
        };
        let token = Token::generate();
        let data = SessionData::new(identity, message, previous);
        let session =
            Session::new(token.id(), data, visit.now, visit.now + self.config.sessions.lifetime);
        let data = self.store.open(session).await?.data();
        tracing::info!(
            request = %visit.id,
            client = %visit.client.address,
            partner = data.identity.partner(),
            account = data.identity.account(),
            subject = data.identity.claims().subject,
            "login"
        );
        self.set_session_cookie(&mut response, visit.host, Some(&token));
        Ok(response)
    }

    /// Back and reload present a message again. In the session that it opened, that is no replay.
    pub(super) fn resume(&self, message: &str, target: &Target, visit: &Visit) -> Option<Answer> {
        let (_, data) = visit.session.as_ref().filter(|(_, data)| data.opened_by == message)?;
        Some(
            target
                .admits(data.identity.partner())
                .and_then(|()| self.go_to(target, &data.identity)),
        )
    }

    fn go_to(&self, target: &Target, person: &Identity) -> Answer {
        match person.claims().assertions.as_slice() {
            assertions @ [_, ..] if target.is_posted_to => {
                self.post_to_target(&target.url, assertions)
            }
            _ => redirect(&target.url),
        }
    }
}

pub fn fingerprint(message: &str) -> String {
    openssl::base64::encode_block(&openssl::sha::sha256(message.as_bytes()))
}

/// The checks for a login from `partner`.
pub fn checks_for<'a>(
    config: &'a Config,
    partner: &'a Partner,
    now: jiff::Timestamp,
) -> Checks<'a> {
    let (site, source) = (&config.site, partner.source.as_ref());
    let mut audiences =
        vec![site.issuer.as_str(), site.artifact_url.as_str(), site.post_url.as_str()];
    audiences.extend(
        site.instances.iter().flat_map(|all| &all.others).map(|other| other.issuer.as_str()),
    );
    audiences.extend(source.iter().flat_map(|source| &source.audiences).map(String::as_str));
    Checks::new(Expected {
        issuers: &partner.issuers,
        verifier: &partner.verifier,
        require_signature: partner.require_signature,
        audiences,
        require_audience: source.is_some_and(|source| source.require_audience),
        now,
        clock_skew: site.clock_skew,
        default_lifetime: site.assertion_timeout,
    })
}
