//! Decides whether a response logs someone in.

use url::Url;

use super::confirm::{ExpectedResponse, SubjectConfirmation};
use super::login::{CheckedAssertion, log_in, open_assertion};
use super::{SAML, SAMLP, check_version, issuer_of, require_element, status_of};
use crate::crypto::base64;
use crate::protocol::checks::MAX_ASSERTIONS;
use crate::protocol::saml1::SourceId;
use crate::protocol::{Channel, Checks, Verified, decode_artifact};
use crate::refusal::{Code, Refusal};
use crate::xml::{self, Node, Read};

pub struct Artifact {
    pub source: SourceId,
    /// Which of the source's resolution services to ask.
    pub index: u16,
    pub text: String,
}

impl Artifact {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let bytes = decode_artifact(text)?;
        match (bytes.as_slice(), bytes.get(4..24).and_then(|id| id.try_into().ok())) {
            ([0, 4, high, low, ..], Some(id)) if bytes.len() == 44 => Ok(Self {
                source: SourceId(id),
                index: u16::from_be_bytes([*high, *low]),
                text: base64::encode(&bytes),
            }),
            _ => {
                Err(Code::BadArtifact
                    .because("the artifact is not 44 bytes of type 0004 in base64"))
            }
        }
    }
}

/// What a response says of itself. It selects the checks, and proves nothing.
pub struct Claimed {
    pub issuer: String,
    pub in_response_to: Option<String>,
    /// Its status, unless that is success.
    pub failure: Option<String>,
}

pub fn claimed(response: Node) -> Result<Claimed, Refusal> {
    require_element(response, "Response")?;
    let inner = response.all((SAML, "Assertion")).next().map(issuer_of).transpose()?.flatten();
    Ok(Claimed {
        issuer: issuer_of(response)?.or(inner).unwrap_or_default(),
        in_response_to: response.non_empty("InResponseTo").map(str::to_owned),
        failure: status_of(response)
            .ok()
            .filter(|(is_success, _)| !is_success)
            .map(|(_, words)| words),
    })
}

/// SAML 2.0 Profiles, section 4.1.4.3.
pub fn accept_response(
    arrived: Node,
    delivery: ExpectedResponse,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    open_response(arrived, None, delivery, checks)
}

/// SAML 2.0 Core, section 3.5.2, and Profiles, section 4.1.4.4.
pub fn accept_artifact_response(
    arrived: Node,
    resolve_id: &str,
    channel: Channel,
    delivery: ExpectedResponse,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    require_element(arrived, "ArtifactResponse")?;
    checks.within_signature(arrived, "ID", checks.vouching(channel, arrived), |covered, checks| {
        let outer = covered.unwrap_or(arrived);
        check_envelope(outer, checks)?;
        checks.answers(outer.non_empty("InResponseTo"), resolve_id)?;
        let inner = arrived.optional((SAMLP, "Response"))?.ok_or_else(|| {
            Code::ArtifactUnresolved.because(
                "the partner sent no Response; it does so for an artifact that is unknown, used \
                 or expired",
            )
        })?;
        open_response(
            inner,
            covered.map(|outer| outer.one((SAMLP, "Response"))).transpose()?,
            delivery,
            checks,
        )
    })
}

/// An assertion that came alone, as WS-Federation sends it.
pub fn accept_token(
    arrived: Node,
    consumer: &Url,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    let confirmation = SubjectConfirmation::Token(consumer);
    let token = open_assertion(arrived, None, confirmation, checks)?;
    log_in(vec![token], confirmation, checks)
}

fn open_response(
    arrived: Node,
    vouched: Option<Node>,
    delivery: ExpectedResponse,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    require_element(arrived, "Response")?;
    checks.within_signature(arrived, "ID", vouched, |covered, checks| {
        let response = covered.unwrap_or(arrived);
        check_envelope(response, checks)?;
        if let Some(destination) = response.non_empty("Destination") {
            checks.addressed_to(delivery.consumer, "Destination", Some(destination))?;
        }
        checks.answers(
            response.non_empty("InResponseTo"),
            delivery.request_id.unwrap_or("none: the login began at the partner"),
        )?;
        let subject_confirmation = SubjectConfirmation::Response {
            delivery,
            is_bound: covered.is_some() && response.non_empty("InResponseTo").is_some(),
        };

        let is_assertion =
            |node: &Node| node.is((SAML, "Assertion")) || node.is((SAML, "EncryptedAssertion"));
        let found: Vec<_> = arrived
            .elements()
            .filter(is_assertion)
            .zip(response.elements().filter(is_assertion))
            .collect();
        if !(1..=MAX_ASSERTIONS).contains(&found.len()) {
            let count = found.len();
            return Err(Code::AssertionCount.because(format!(
                "the response has {count} assertions, not 1 to {MAX_ASSERTIONS}"
            )));
        }
        let mut assertions = Vec::new();
        for (as_arrived, enclosed) in found {
            assertions.push(open_enclosed(
                as_arrived,
                enclosed,
                covered.is_some(),
                subject_confirmation,
                checks,
            )?);
        }
        log_in(assertions, subject_confirmation, checks)
    })
}

/// `enclosed` is the assertion as the Response's signature has it, if `is_covered`.
fn open_enclosed(
    arrived: Node,
    enclosed: Node,
    is_covered: bool,
    confirmation: SubjectConfirmation,
    checks: &mut Checks,
) -> Result<CheckedAssertion, Refusal> {
    if enclosed.is((SAML, "Assertion")) {
        return open_assertion(arrived, is_covered.then_some(enclosed), confirmation, checks);
    }
    let text = xml::decrypt(enclosed, arrived, checks.expected.keys)?;
    let document = xml::parse(&text)?;
    let assertion = document.root_element().one((SAML, "Assertion")).map_err(Refusal::from);
    assertion
        .and_then(|assertion| {
            open_assertion(assertion, is_covered.then_some(assertion), confirmation, checks)
        })
        .map_err(|refusal| match refusal.code {
            // Whoever can alter CBC ciphertext learns the plaintext from how the result fails.
            Code::BadXml | Code::BadSignature | Code::Unsigned | Code::LegacyCrypto => {
                Code::Undecryptable.because(format!("once decrypted, {}", refusal.cause))
            }
            _ => refusal,
        })
}

/// SAML 2.0 Core, section 3.2.2.
fn check_envelope(response: Node, checks: &mut Checks) -> Result<(), Refusal> {
    check_version(response, checks)?;
    if let Some(issuer) = issuer_of(response)? {
        checks.issuer(&issuer)?;
    }
    let (success, words) = status_of(response)?;
    checks.require(Code::PartnerRefused, success, || format!("the response's status is {words}"))
}
