//! The checks that every protocol shares: signature, issuer, time, audience and conditions.

use jiff::{SignedDuration, Timestamp};

use super::{Subject, Use, Verified};
use crate::identity::Claims;
use crate::refusal::{Code, Refusal};
use crate::xml::{self, Node, Read, Signed, Verifier};

/// However long an assertion claims to last, it logs nobody in after this. That bounds how long
/// its ID must be remembered.
const OLDEST_ASSERTION: SignedDuration = SignedDuration::from_hours(1);
pub const MAX_ASSERTIONS: usize = 8;

/// What must be true of a message from one partner.
pub struct Expected<'a> {
    pub issuers: &'a [String],
    pub verifier: &'a Verifier,
    /// Whether a trusted channel is not enough.
    pub require_signature: bool,
    /// The names that we go by.
    pub audiences: Vec<&'a str>,
    pub require_audience: bool,
    pub now: Timestamp,
    pub clock_skew: SignedDuration,
    /// The life of an assertion that states no end.
    pub default_lifetime: SignedDuration,
}

/// The parts of an assertion that SAML 1 and 2 have in common.
#[derive(Default)]
pub struct Terms {
    pub id: String,
    pub issuer: String,
    pub issued: Option<Timestamp>,
    pub not_before: Option<Timestamp>,
    pub not_on_or_after: Option<Timestamp>,
    /// Every restriction must name one of our audiences.
    pub audience_restrictions: Vec<Vec<String>>,
    pub unknown_conditions: Vec<String>,
}

/// Runs the checks on one message. It alone can make a [`Verified`].
pub struct Checks<'a> {
    pub expected: Expected<'a>,
    uses: Vec<Use>,
}

impl<'a> Checks<'a> {
    pub fn new(expected: Expected<'a>) -> Self {
        Self { expected, uses: Vec::new() }
    }

    /// `evidence` states both values and the setting, in words that suit a pass or a failure.
    pub(super) fn require(
        &mut self,
        code: Code,
        holds: bool,
        evidence: impl FnOnce() -> String,
    ) -> Result<(), Refusal> {
        if holds { Ok(()) } else { Err(code.because(evidence())) }
    }

    /// The signed bytes of `element`. `None` if it is unsigned, or the partner has no certificate.
    pub(super) fn signature(
        &mut self,
        element: Node,
        id_attribute: &'static str,
    ) -> Result<Option<Signed>, Refusal> {
        if !xml::is_signed(element) || self.expected.verifier.keys.is_empty() {
            return Ok(None);
        }
        let signed = self.expected.verifier.verify(element, id_attribute).map_err(|error| {
            let Refusal { code, cause } = error.into();
            code.because(format!("<{}>: {cause}", element.local_name()))
        })?;
        Ok(Some(signed))
    }

    /// Requires that a signature or the channel vouches for an assertion.
    pub(super) fn covered(&mut self, is_covered: bool) -> Result<(), Refusal> {
        let Expected { verifier, require_signature, .. } = self.expected;
        self.require(Code::Unsigned, is_covered, || {
            let otherwise = if require_signature {
                "require_signature is set"
            } else {
                "on the back channel, an https soap_url or allow_plain_backchannel may stand in"
            };
            let certificates = verifier.keys.len();
            format!("the assertion must be covered by a signature from one of the partner's {certificates} `certs`; {otherwise}")
        })
    }

    /// The query plays no part, nor does letter case.
    pub(super) fn addressed_to(
        &mut self,
        ours: &url::Url,
        what: &str,
        given: Option<&str>,
    ) -> Result<(), Refusal> {
        let up_to_query = |url: &url::Url| url[..url::Position::AfterPath].to_ascii_lowercase();
        let is_ours = given
            .and_then(|text| url::Url::parse(text).ok())
            .is_some_and(|url| up_to_query(&url) == up_to_query(ours));
        self.require(Code::WrongRecipient, is_ours, || {
            format!(
                "{what} is {:?}; by server.public_url, ours is {:?}",
                given.unwrap_or("absent"),
                ours.as_str()
            )
        })
    }

    pub(super) fn answers(
        &mut self,
        in_response_to: Option<&str>,
        request_id: &str,
    ) -> Result<(), Refusal> {
        self.require(Code::WrongRequest, in_response_to.is_none_or(|id| id == request_id), || {
            format!(
                "InResponseTo is {:?}; our request was {request_id:?}",
                in_response_to.unwrap_or("absent")
            )
        })
    }

    pub(super) fn terms(&mut self, terms: &Terms) -> Result<(), Refusal> {
        let issuers = self.expected.issuers;
        self.require(Code::WrongIssuer, issuers.contains(&terms.issuer), || {
            format!(
                "the assertion's issuer is {:?}; the partner's `issuer` is {:?}",
                terms.issuer,
                issuers.join(" or ")
            )
        })?;
        let (Some(issued), false) = (terms.issued, terms.id.is_empty()) else {
            return Err(Code::BadXml.because("the assertion lacks its ID or its IssueInstant"));
        };
        let end = terms.not_on_or_after.unwrap_or(later(issued, self.expected.default_lifetime));
        let until = self.window(
            terms.not_before.unwrap_or(issued).max(issued),
            end.min(later(issued, OLDEST_ASSERTION)),
        )?;
        self.audiences(&terms.audience_restrictions)?;
        self.require(Code::UnknownCondition, terms.unknown_conditions.is_empty(), || {
            format!("conditions that cannot be evaluated: {:?}", terms.unknown_conditions)
        })?;
        self.uses.push(Use { id: terms.id.clone(), until });
        Ok(())
    }

    /// Returns the moment from which the same window would be refused.
    fn window(&mut self, start: Timestamp, end: Timestamp) -> Result<Timestamp, Refusal> {
        let Expected { now, clock_skew, .. } = self.expected;
        let clocks =
            || format!("it is now {now:.0}, and site.clock_skew is {}s", clock_skew.as_secs());
        self.require(Code::Expired, now < later(end, clock_skew), || {
            format!("the assertion is valid until {end:.0}; {}", clocks())
        })?;
        self.require(Code::NotYetValid, start <= later(now, clock_skew), || {
            format!("the assertion is valid from {start:.0}; {}", clocks())
        })?;
        Ok(later(end, clock_skew))
    }

    fn audiences(&mut self, restrictions: &[Vec<String>]) -> Result<(), Refusal> {
        let ours = self.expected.audiences.clone();
        let names_us =
            |theirs: &Vec<String>| theirs.iter().any(|name| ours.contains(&name.as_str()));
        let present_if_required = !(restrictions.is_empty() && self.expected.require_audience);
        self.require(Code::WrongAudience, present_if_required && restrictions.iter().all(names_us), || {
            format!("the assertion's audiences are {restrictions:?}; ours (site.issuer, source.audiences) are {ours:?}")
        })
    }

    pub(super) fn conclude(
        &mut self,
        subject: Subject,
        mut claims: Claims,
    ) -> Result<Verified, Refusal> {
        // A time in the future would make the login look fresh for too long.
        claims.auth_time = claims.auth_time.min(self.expected.now);
        Ok(Verified { claims, subject, uses: std::mem::take(&mut self.uses) })
    }
}

fn later(time: Timestamp, by: SignedDuration) -> Timestamp {
    time.checked_add(by).unwrap_or(Timestamp::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks an assertion issued at second 1000, with 10 s of skew and a default life of 60 s.
    fn at(now: i64, not_before: Option<i64>, not_on_or_after: Option<i64>) -> Result<i64, Code> {
        let time = |second| Timestamp::from_second(second).unwrap();
        let (verifier, issuers) = (Verifier::default(), [String::new()]);
        let mut checks = Checks::new(Expected {
            issuers: &issuers,
            verifier: &verifier,
            require_signature: false,
            audiences: Vec::new(),
            require_audience: false,
            now: time(now),
            clock_skew: SignedDuration::from_secs(10),
            default_lifetime: SignedDuration::from_secs(60),
        });
        let terms = Terms {
            id: "a".to_owned(),
            issued: Some(time(1000)),
            not_before: not_before.map(time),
            not_on_or_after: not_on_or_after.map(time),
            ..Terms::default()
        };
        checks.terms(&terms).map_err(|refusal| refusal.code)?;
        Ok(checks.uses[0].until.as_second())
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
