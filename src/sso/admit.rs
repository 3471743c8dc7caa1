//! The step in which every login ends: open a session, go to the target.

use super::cookies::tokens;
use super::hand_off::hand_off_url;
use super::loops::tries_so_far;
use super::pages::redirect;
use super::target::Target;
use super::{Answer, Sso, Visit, source_of};
use crate::config::{Config, Partner};
use crate::identity::{Identity, Verdict};
use crate::protocol::{Checks, Expected, Verified};
use crate::refusal::{Code, Refusal};
use crate::store::{Lineage, Session, SessionData, Token};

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
            self.use_up(partner.issuers.first().unwrap_or(&partner.name), used, visit.now).await?;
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
        // Sending the person round again would only bring the same answer.
        if target.verdict(&identity, visit.now) == Verdict::NeedsFreshLogin
            && tries_so_far(target.url.as_str(), visit) > 0
        {
            let claims = identity.claims();
            return Err(Code::LoginTooWeak.because(format!(
                "the person authenticated at {:.0} by {:?}, which does not meet the rule's max_age or auth_method",
                claims.auth_time, claims.auth_method
            )));
        }
        let response = self.go_to(target, &identity, visit)?;

        let previous = visit.user.as_ref().filter(|user| user.person().is_same_person(&identity));
        let lineage = tokens(visit)
            .map(|token| token.lineage)
            .find(|lineage| lineage.belongs_to(&identity, &self.seal));
        if lineage.is_none() {
            self.end_session(visit).await?;
        }
        let token =
            Token::generate(lineage.unwrap_or_else(|| Lineage::begin(&identity, &self.seal)));
        let data = SessionData::new(identity, message, previous.map(|user| &*user.session));
        let session =
            Session::new(token.id(), data, visit.now, visit.now + self.config.sessions.lifetime);
        let data = self.store.open(session).await?.data();
        self.note_login(token.id(), target.url.as_str(), visit).await?;
        tracing::info!(
            request = %visit.id,
            client = %visit.client.address,
            partner = data.identity.partner(),
            account = data.identity.account(),
            subject = data.identity.claims().subject,
            "login"
        );
        visit.set_cookie("", &token.encode(), None);
        self.remember_choice(data.identity.partner(), visit);
        Ok(response)
    }

    /// Back and reload present a message again. In the session that it opened, that is no replay.
    pub(super) fn resume(&self, message: &str, target: &Target, visit: &Visit) -> Option<Answer> {
        visit.offer(target.url.as_str());
        let person = visit.user.as_ref().filter(|user| user.data.opened_by == message)?.person();
        Some(target.admits(person.partner()).and_then(|()| self.go_to(target, person, visit)))
    }

    pub(super) fn go_to(&self, target: &Target, person: &Identity, visit: &Visit) -> Answer {
        match (target.host, person.claims().assertions.as_slice()) {
            (Some(host), _) if !host.shares_session && !std::ptr::eq(host, visit.host) => {
                redirect(&hand_off_url(host, &target.url))
            }
            (_, assertions @ [_, ..]) if target.is_posted_to => {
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
