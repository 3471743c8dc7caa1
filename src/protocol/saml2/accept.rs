//! Decides whether a response logs someone in.

use jiff::Timestamp;
use url::Url;

use super::assertion::{conditions_of, read_attributes, read_name, restricts_proxying};
use super::{SAML, SAMLP, issuer_of, require_element, status_of};
use crate::crypto::base64;
use crate::identity::Claims;
use crate::protocol::saml1::SourceId;
use crate::protocol::{Channel, Checks, Verified, decode_artifact, read_time};
use crate::refusal::{Code, Refusal};
use crate::xml::{self, Node, Read};

const BEARER: &str = "urn:oasis:names:tc:SAML:2.0:cm:bearer";

/// Where a response arrived, and in answer to what.
#[derive(Clone, Copy)]
pub struct ExpectedResponse<'a> {
    pub consumer: &'a Url,
    /// The request that this browser made. `None` for a login that began at the partner.
    pub request_id: Option<&'a str>,
}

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
    open_assertion(arrived, None, SubjectConfirmation::Token(consumer), checks)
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
        let &[(as_arrived, enclosed)] = found.as_slice() else {
            return Err(Code::AssertionCount
                .because(format!("the response has {} assertions, not one", found.len())));
        };
        if enclosed.is((SAML, "Assertion")) {
            return open_assertion(
                as_arrived,
                covered.and(Some(enclosed)),
                subject_confirmation,
                checks,
            );
        }
        let text = xml::decrypt(enclosed, as_arrived, checks.expected.keys)?;
        let document = xml::parse(&text)?;
        let assertion = document.root_element().one((SAML, "Assertion")).map_err(Refusal::from);
        assertion
            .and_then(|assertion| {
                open_assertion(
                    assertion,
                    covered.and(Some(assertion)),
                    subject_confirmation,
                    checks,
                )
            })
            .map_err(|refusal| match refusal.code {
                // Whoever can alter CBC ciphertext learns the plaintext from how the result fails.
                Code::BadXml | Code::BadSignature | Code::Unsigned | Code::LegacyCrypto => {
                    Code::Undecryptable.because(format!("once decrypted, {}", refusal.cause))
                }
                _ => refusal,
            })
    })
}

fn open_assertion(
    arrived: Node,
    vouched: Option<Node>,
    subject_confirmation: SubjectConfirmation,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    checks.within_signature(arrived, "ID", vouched, |covered, checks| {
        checks.covered(covered.is_some())?;
        log_in(covered.unwrap_or(arrived), arrived, subject_confirmation, checks)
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

/// SAML 2.0 Core, section 4.1.
pub(super) fn check_version(element: Node, checks: &mut Checks) -> Result<(), Refusal> {
    let version = element.attr("Version").unwrap_or("?");
    checks.require(Code::WrongVersion, version == "2.0", || {
        format!("<{}> has version {version:?}; 2.0 is accepted", element.local_name())
    })
}

/// What binds an assertion to this arrival.
#[derive(Clone, Copy)]
enum SubjectConfirmation<'a> {
    /// `is_bound` says that a signed Response has named our request already.
    Response {
        delivery: ExpectedResponse<'a>,
        is_bound: bool,
    },
    Token(&'a Url),
}

/// SAML 2.0 Profiles, section 4.1.4.2. `SessionNotOnOrAfter` is in Core, section 2.7.2.
fn log_in(
    assertion: Node,
    arrived: Node,
    subject_confirmation: SubjectConfirmation,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    check_version(assertion, checks)?;
    let subject = assertion.one((SAML, "Subject"))?;
    let mut conditions = conditions_of(assertion)?;
    conditions.not_on_or_after =
        [conditions.not_on_or_after, confirm(subject, subject_confirmation, checks)?]
            .into_iter()
            .flatten()
            .min();
    checks.conditions(&conditions)?;

    let statements = || assertion.all((SAML, "AuthnStatement"));
    let authenticated = statements()
        .next()
        .map(|statement| read_time(statement, "AuthnInstant"))
        .transpose()?
        .flatten();
    checks.require(
        Code::NoAuthentication,
        authenticated.is_some() || matches!(subject_confirmation, SubjectConfirmation::Token(_)),
        || "the assertion must have an AuthnStatement with its AuthnInstant".to_owned(),
    )?;
    let ends = statements()
        .map(|statement| read_time(statement, "SessionNotOnOrAfter"))
        .collect::<Result<Vec<_>, _>>()?;
    let session_ends = ends.into_iter().flatten().min();
    let now = checks.expected.now;
    if let Some(end) = session_ends {
        checks.require(Code::Expired, now < end, || {
            format!("SessionNotOnOrAfter is {end:.0}; it is now {now:.0}")
        })?;
    }

    let name = read_name(subject, arrived, checks.expected.keys)?;
    let context = statements().take(1).flat_map(|statement| statement.all((SAML, "AuthnContext")));
    let claims = Claims {
        issuer: conditions.issuer,
        subject: name.name.clone(),
        auth_method: context
            .flat_map(|context| context.all((SAML, "AuthnContextClassRef")))
            .next()
            .map(Read::content)
            .unwrap_or_default(),
        auth_time: authenticated.or(conditions.issued).unwrap_or_default(),
        attributes: checks.attributes(&read_attributes(
            assertion,
            arrived,
            Some(checks.expected.keys),
        )?),
        assertions: vec![checks.as_issued(arrived)?],
        can_step_up: true,
        is_from_users_file: false,
        proxy_restricted: restricts_proxying(assertion),
    };
    let mut login = checks.conclude(name, claims)?;
    login.session_index =
        statements().find_map(|statement| statement.attr("SessionIndex")).map(str::to_owned);
    login.session_ends = session_ends;
    Ok(login)
}

/// Checks the bearer confirmation that is meant for us, and returns when it lapses.
/// See SAML 2.0 Profiles, section 4.1.4.2.
fn confirm(
    subject: Node,
    subject_confirmation: SubjectConfirmation,
    checks: &mut Checks,
) -> Result<Option<Timestamp>, Refusal> {
    let consumer = match subject_confirmation {
        SubjectConfirmation::Response { delivery, .. } => delivery.consumer,
        SubjectConfirmation::Token(consumer) => consumer,
    };
    let bearers: Vec<_> = subject
        .all((SAML, "SubjectConfirmation"))
        .filter(|node| node.attr("Method") == Some(BEARER))
        .collect();
    checks.require(Code::WrongConfirmation, !bearers.is_empty(), || {
        format!("the subject has {} confirmation(s) by {BEARER:?}", bearers.len())
    })?;
    let all_data =
        || bearers.iter().flat_map(|bearer| bearer.all((SAML, "SubjectConfirmationData")));
    let data = all_data()
        .find(|data| data.attr("Recipient") == Some(consumer.as_str()))
        .or(all_data().next());
    let attribute = |name| data.and_then(|data| data.non_empty(name));
    let time = |name| data.map(|data| read_time(data, name)).transpose().map(Option::flatten);

    if attribute("Recipient").is_some()
        || matches!(subject_confirmation, SubjectConfirmation::Response { .. })
    {
        checks.addressed_to(consumer, "Recipient", attribute("Recipient"))?;
    }
    if let SubjectConfirmation::Response { delivery, is_bound } = subject_confirmation {
        let given = attribute("InResponseTo");
        let ours = delivery.request_id;
        checks.require(
            Code::WrongRequest,
            given == ours || (given.is_none() && is_bound),
            || {
                format!(
                    "the assertion answers {:?}; this browser's request was {:?}",
                    given.unwrap_or("no request"),
                    ours.unwrap_or("none")
                )
            },
        )?;
        checks.require(Code::WrongConfirmation, attribute("NotOnOrAfter").is_some(), || {
            "the bearer confirmation must have a NotOnOrAfter".to_owned()
        })?;
    }
    if let Some(start) = time("NotBefore")? {
        checks.window(start, Timestamp::MAX)?;
    }
    time("NotOnOrAfter")
}
