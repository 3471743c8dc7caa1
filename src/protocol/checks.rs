//! The checks that every protocol shares: signature, issuer, time, audience and conditions.

use jiff::{SignedDuration, Timestamp};
use regex::Regex;
use url::{Position, Url};

use super::attributes::{Attribute, gather};
use super::{Channel, Protocol, ReplayId, Verified, read_time};
use crate::identity::{Attributes, Claims, Subject};
use crate::refusal::{Code, Refusal};
use crate::xml::{self, Keys, Name, Node, PublicKey, Read, Verifier};

/// However long an assertion claims to last, it logs nobody in after this. That bounds how long
/// its ID must be remembered.
pub(super) const OLDEST_ASSERTION: SignedDuration = SignedDuration::from_hours(1);
pub const MAX_ASSERTIONS: usize = 8;

/// What must be true of a message from one partner.
#[derive(Default)]
pub struct Expected<'a> {
    pub protocol: Protocol,
    /// Only a CAS server, which its channel identifies, may have none.
    pub issuers: &'a [String],
    pub verifier: Verifier,
    /// Whether a trusted channel is not enough.
    pub require_signature: bool,
    /// Our own, for decrypting.
    pub keys: &'a Keys,
    /// The names that we go by.
    pub audiences: Vec<String>,
    pub require_audience: bool,
    pub scopes: Vec<Regex>,
    pub now: Timestamp,
    pub clock_skew: SignedDuration,
    /// The life of an assertion that states no end.
    pub default_lifetime: SignedDuration,
    /// Whether anything will read the assertions' own text.
    pub wants_assertions: bool,
}

/// The parts of an assertion that SAML 1 and 2 have in common.
#[derive(Default)]
pub struct Conditions {
    pub id: String,
    pub issuer: String,
    pub issued: Option<Timestamp>,
    pub not_before: Option<Timestamp>,
    pub not_on_or_after: Option<Timestamp>,
    /// Every restriction must name one of our audiences.
    pub audience_restrictions: Vec<Vec<String>>,
    pub unknown_conditions: Vec<String>,
}

impl Conditions {
    /// `harmless` are the other conditions, in the restriction's namespace, that we meet anyway.
    pub(super) fn read_conditions(
        &mut self,
        conditions_node: Node,
        restriction: Name,
        harmless: &[&'static str],
    ) -> Result<(), Refusal> {
        self.not_before = read_time(conditions_node, "NotBefore")?;
        self.not_on_or_after = read_time(conditions_node, "NotOnOrAfter")?;
        for condition in conditions_node.elements() {
            if condition.is(restriction) {
                self.audience_restrictions
                    .push(condition.all((restriction.0, "Audience")).map(Read::content).collect());
            } else if !harmless.iter().any(|name| condition.is((restriction.0, name))) {
                self.unknown_conditions.push(condition.local_name().to_owned());
            }
        }
        Ok(())
    }
}

/// How one check went.
#[derive(PartialEq, serde::Serialize)]
pub struct Finding {
    /// What a failure of it is called.
    pub code: Code,
    pub passed: bool,
    pub evidence: String,
}

/// Runs the checks on one message. It alone can make a [`Verified`].
pub struct Checks<'a> {
    pub expected: Expected<'a>,
    replay_ids: Vec<ReplayId>,
    /// Scoped values that were outside the partner's scopes.
    pub dropped: Vec<String>,
    /// If present, a failed check is noted here, and refuses only at the end.
    findings: Option<Vec<Finding>>,
    /// The key that signed the element which [`Self::within_signature`] was last given.
    signer: Option<PublicKey>,
}

impl<'a> Checks<'a> {
    pub fn new(expected: Expected<'a>) -> Self {
        Self { expected, replay_ids: Vec::new(), dropped: Vec::new(), findings: None, signer: None }
    }

    /// For showing an operator every check, and not just the first to fail.
    pub fn noting_all(self) -> Self {
        Self { findings: Some(Vec::new()), ..self }
    }

    pub fn findings(self) -> Vec<Finding> {
        self.findings.unwrap_or_default()
    }

    /// `evidence` states both values and the setting, in words that suit a pass or a failure.
    pub fn require(
        &mut self,
        code: Code,
        holds: bool,
        evidence: impl FnOnce() -> String,
    ) -> Result<(), Refusal> {
        let Some(findings) = &mut self.findings else {
            return if holds { Ok(()) } else { Err(code.because(evidence())) };
        };
        let finding = Finding { code, passed: holds, evidence: evidence() };
        if !findings.contains(&finding) {
            findings.push(finding);
        }
        Ok(())
    }

    /// `message`, if the channel that it came by is enough to believe it.
    pub(super) fn vouching<'n>(&self, channel: Channel, message: Node<'n>) -> Option<Node<'n>> {
        (channel == Channel::Trusted && !self.expected.require_signature).then_some(message)
    }

    /// Gives `read` the form of an element that may be believed: the bytes that its own signature
    /// covers, else `vouched` (the same element, as something around it vouches for it), else none.
    ///
    /// A signature is not looked at if the partner has no certificate.
    pub(super) fn within_signature<T>(
        &mut self,
        arrived: Node,
        id_attribute: &'static str,
        vouched: Option<Node>,
        read: impl FnOnce(Option<Node>, &mut Self) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        self.signer = None;
        if !xml::is_signed(arrived) || self.expected.verifier.keys.is_empty() {
            return read(vouched, self);
        }
        let name = arrived.local_name();
        match self.expected.verifier.verify(arrived, id_attribute).map_err(Refusal::from) {
            Ok(signed) => {
                self.require(Code::BadSignature, true, || {
                    format!("<{name}> is signed by one of the partner's `certs`")
                })?;
                self.signer = Some(signed.signer().clone());
                read(Some(xml::parse(signed.text())?.root_element()), self)
            }
            Err(Refusal { code, cause }) => {
                self.require(code, false, || format!("<{name}>: {cause}"))?;
                read(None, self)
            }
        }
    }

    /// The assertion that [`Self::within_signature`] is reading, as apps get it, if any does.
    pub(super) fn as_issued(&self, arrived: Node) -> Result<Option<String>, Refusal> {
        let wanted =
            self.expected.wants_assertions.then(|| xml::sanitise(arrived, self.signer.as_ref()));
        Ok(wanted.transpose()?)
    }

    /// Requires that a signature or the channel vouches for an assertion.
    /// SAML 2.0 Profiles, section 4.1.4.5. A signature around it counts (Core, section 5.3).
    pub(super) fn covered(&mut self, is_covered: bool) -> Result<(), Refusal> {
        let certificates = self.expected.verifier.keys.len();
        let is_required = self.expected.require_signature;
        self.require(Code::Unsigned, is_covered, || {
            let otherwise = if is_required {
                "require_signature is set"
            } else {
                "on the back channel, an https soap_url or allow_plain_backchannel may stand in"
            };
            format!(
                "the assertion must be covered by a signature from one of the partner's \
                 {certificates} `certs`; {otherwise}"
            )
        })
    }

    /// The query plays no part, nor does letter case.
    /// SAML 2.0 Core, section 3.2.2, and Profiles, section 4.1.4.3.
    pub(super) fn addressed_to(
        &mut self,
        ours: &Url,
        what: &str,
        given: Option<&str>,
    ) -> Result<(), Refusal> {
        let is_ours = |url: Url| {
            url[..Position::AfterPath].eq_ignore_ascii_case(&ours[..Position::AfterPath])
        };
        self.require(
            Code::WrongRecipient,
            given.is_some_and(|text| Url::parse(text).is_ok_and(is_ours)),
            || {
                format!(
                    "{what} is {:?}; by server.public_url, ours is {:?}",
                    given.unwrap_or("absent"),
                    ours.as_str()
                )
            },
        )
    }

    /// SAML 2.0 Core, section 3.2.2; SAML 1.1 Core, section 3.4.1.
    pub(super) fn answers(
        &mut self,
        in_response_to: Option<&str>,
        request_id: &str,
    ) -> Result<(), Refusal> {
        let is_heeded = self.expected.protocol.heeds_in_response_to();
        self.require(
            Code::WrongRequest,
            !is_heeded || in_response_to.is_none_or(|id| id == request_id),
            || {
                format!(
                    "InResponseTo is {:?}; our request was {request_id:?}",
                    in_response_to.unwrap_or("absent")
                )
            },
        )
    }

    pub(super) fn issuer(&mut self, given: &str) -> Result<(), Refusal> {
        let Expected { issuers, protocol, .. } = self.expected;
        let is_known = issuers.iter().any(|issuer| issuer == given)
            || (issuers.is_empty() && !protocol.needs_issuer());
        self.require(Code::WrongIssuer, is_known, || {
            format!("the issuer is {given:?}; the partner's `issuer` is {:?}", issuers.join(" or "))
        })
    }

    /// A condition that cannot be evaluated is a refusal (SAML 2.0 Core, section 2.5.1.1; SAML 1.1
    /// Core, section 2.3.2.1).
    pub(super) fn conditions(&mut self, conditions: &Conditions) -> Result<(), Refusal> {
        self.issuer(&conditions.issuer)?;
        if conditions.id.is_empty() {
            return Err(Code::BadXml.because("the assertion lacks its ID"));
        }
        let used = self.lifetime(
            &conditions.id,
            conditions.issued,
            conditions.not_before,
            conditions.not_on_or_after,
        )?;
        self.audiences(&conditions.audience_restrictions)?;
        self.require(Code::UnknownCondition, conditions.unknown_conditions.is_empty(), || {
            format!("conditions that cannot be evaluated: {:?}", conditions.unknown_conditions)
        })?;
        self.replay_ids.push(used);
        Ok(())
    }

    /// The ID is remembered for as long as the message is valid (SAML 2.0 Profiles, section
    /// 4.1.4.5). The cap on that time is ours.
    pub(super) fn lifetime(
        &mut self,
        id: &str,
        issued: Option<Timestamp>,
        start: Option<Timestamp>,
        end: Option<Timestamp>,
    ) -> Result<ReplayId, Refusal> {
        let issued =
            issued.ok_or_else(|| Code::BadXml.because("the message lacks its IssueInstant"))?;
        let end = end
            .unwrap_or(later(issued, self.expected.default_lifetime))
            .min(later(issued, OLDEST_ASSERTION));
        self.window(start.unwrap_or(issued).max(issued), end)?;
        Ok(ReplayId { id: id.to_owned(), issued, lapses: later(end, self.expected.clock_skew) })
    }

    /// SAML 2.0 Core, section 2.5.1.2. The skew is an allowance of ours.
    pub(super) fn window(&mut self, start: Timestamp, end: Timestamp) -> Result<(), Refusal> {
        let Expected { now, clock_skew, .. } = self.expected;
        let clocks =
            || format!("it is now {now:.0}, and site.clock_skew is {}s", clock_skew.as_secs());
        self.require(Code::Expired, now < later(end, clock_skew), || {
            format!("it is valid until {end:.0}; {}", clocks())
        })?;
        self.require(Code::NotYetValid, start <= later(now, clock_skew), || {
            format!("it is valid from {start:.0}; {}", clocks())
        })
    }

    /// Each restriction must be met by itself (SAML 2.0 Core, section 2.5.1.4).
    fn audiences(&mut self, restrictions: &[Vec<String>]) -> Result<(), Refusal> {
        let ours = self.expected.audiences.clone();
        let names_us = |theirs: &Vec<String>| theirs.iter().any(|name| ours.contains(name));
        let present_if_required = !(restrictions.is_empty() && self.expected.require_audience);
        self.require(
            Code::WrongAudience,
            present_if_required && restrictions.iter().all(names_us),
            || {
                format!(
                    "the assertion's audiences are {restrictions:?}; ours (site.issuer, \
                     source.audiences) are {ours:?}"
                )
            },
        )
    }

    pub(super) fn attributes<'s>(
        &mut self,
        stated: impl IntoIterator<Item = &'s Attribute>,
    ) -> Attributes {
        let (attributes, dropped) = gather(stated, &self.expected.scopes);
        self.dropped.extend(dropped);
        attributes
    }

    pub(super) fn conclude(
        &mut self,
        subject: Subject,
        mut claims: Claims,
    ) -> Result<Verified, Refusal> {
        if let Some(failed) = self.findings.iter().flatten().find(|finding| !finding.passed) {
            return Err(failed.code.because(&failed.evidence));
        }
        // A time in the future would make the login look fresh for too long.
        claims.auth_time = claims.auth_time.min(self.expected.now);
        Ok(Verified {
            claims,
            subject,
            replay_ids: std::mem::take(&mut self.replay_ids),
            session_index: None,
            session_ends: None,
        })
    }
}

pub(super) fn later(time: Timestamp, by: SignedDuration) -> Timestamp {
    time.checked_add(by).unwrap_or(Timestamp::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks an assertion issued at second 1000, with 10 s of skew and a default life of 60 s.
    fn at(now: i64, not_before: Option<i64>, not_on_or_after: Option<i64>) -> Result<i64, Code> {
        let time = |second| Timestamp::from_second(second).unwrap();
        let issuers = [String::new()];
        let mut checks = Checks::new(Expected {
            issuers: &issuers,
            now: time(now),
            clock_skew: SignedDuration::from_secs(10),
            default_lifetime: SignedDuration::from_secs(60),
            ..Expected::default()
        });
        let conditions = Conditions {
            id: "a".to_owned(),
            issued: Some(time(1000)),
            not_before: not_before.map(time),
            not_on_or_after: not_on_or_after.map(time),
            ..Conditions::default()
        };
        checks.conditions(&conditions).map_err(|refusal| refusal.code)?;
        Ok(checks.replay_ids[0].lapses.as_second())
    }

    #[test]
    fn the_window_is_widened_by_the_skew_and_the_id_is_remembered_to_its_end() {
        assert_eq!(at(1039, Some(1050), Some(1100)), Err(Code::NotYetValid));
        assert_eq!(at(1040, Some(1050), Some(1100)), Ok(1110));
        assert_eq!(at(1109, Some(1050), Some(1100)), Ok(1110));
        assert_eq!(at(1110, Some(1050), Some(1100)), Err(Code::Expired));
    }

    #[test]
    fn no_assertion_lasts_for_ever() {
        assert_eq!(at(1069, None, None), Ok(1070));
        assert_eq!(at(1070, None, None), Err(Code::Expired));
        assert_eq!(at(4609, None, Some(99_999)), Ok(4610));
        assert_eq!(at(4610, None, Some(99_999)), Err(Code::Expired));
        assert_eq!(at(989, Some(0), None), Err(Code::NotYetValid));
    }
}
