//! Decides whether a response logs someone in.

use super::assertion::{Assertion, Says, Statement};
use super::{Confirmation, SAML, SAMLP, Version, status};
use crate::identity::{Attributes, Claims};
use crate::protocol::checks::MAX_ASSERTIONS;
use crate::protocol::{Checks, Subject, Verified};
use crate::refusal::{Code, Refusal};
use crate::xml::{self, Node, Read, Signed};

/// Whether the way that an answer came vouches for it, signature or no.
#[derive(Clone, Copy, PartialEq)]
pub enum Channel {
    Trusted,
    Untrusted,
}

pub fn accept_artifact_response(
    arrived: Node,
    request_id: &str,
    artifacts: usize,
    channel: Channel,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    let assertions = open_response(arrived, channel, checks, |response, checks| {
        checks.answers(response.attr("InResponseTo"), request_id)?;
        let count = response.all((SAML, "Assertion")).count();
        checks.require(Code::ArtifactUnresolved, count > 0, || {
            format!("the partner sent {count} assertion(s); it sends none for an artifact that is unknown, \
                     used or expired, or when it takes us for another site")
        })?;
        checks.require(Code::AssertionCount, count == artifacts, || {
            format!("the partner sent {count} assertion(s) for {artifacts} artifact(s)")
        })
    })?;
    log_in(assertions, Confirmation::Artifact, checks)
}

/// The issuer that a response claims, which selects the partner whose checks it must then pass.
pub fn claimed_issuer(response: Node) -> Result<String, Refusal> {
    if let Some(assertion) = response.all((SAML, "Assertion")).next() {
        return Ok(assertion.required("Issuer")?.to_owned());
    }
    let (_, words) = status::read(response, response)?;
    Err(Code::PartnerRefused
        .because(format!("the response has no assertion; its unverified status is {words}")))
}

pub fn accept_post_response(
    arrived: Node,
    consumer: &url::Url,
    allow_unsigned_response: bool,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    checks.require(Code::Unsigned, xml::is_signed(arrived) || allow_unsigned_response, || {
        "a posted response must be signed as a whole, unless allow_unsigned_response is set"
            .to_owned()
    })?;
    let assertions = open_response(arrived, Channel::Untrusted, checks, |response, checks| {
        checks.addressed_to(consumer, "Recipient", response.attr("Recipient"))
    })?;
    log_in(assertions, Confirmation::Bearer, checks)
}

/// Adds the answer to an AttributeQuery to a login.
pub fn accept_attributes(
    arrived: Node,
    request_id: &str,
    channel: Channel,
    mut login: Verified,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    let assertions = open_response(arrived, channel, checks, |response, checks| {
        checks.answers(response.attr("InResponseTo"), request_id)
    })?;
    for (name, fetched) in attributes_of(&login.subject, &assertions, checks)? {
        let values = login.claims.attributes.entry(name).or_default();
        let known: std::collections::HashSet<_> = values.iter().cloned().collect();
        values.extend(fetched.into_iter().filter(|value| !known.contains(value)));
    }
    Ok(login)
}

/// An assertion whose origin and terms are in order.
struct Believed {
    issuer: String,
    statements: Vec<Statement>,
    as_issued: String,
}

/// Checks a response and each assertion in it, reading only what was signed if anything was.
fn open_response(
    arrived: Node,
    channel: Channel,
    checks: &mut Checks,
    check_profile: impl FnOnce(Node, &mut Checks) -> Result<(), Refusal>,
) -> Result<Vec<Believed>, Refusal> {
    if !arrived.is((SAMLP, "Response")) {
        return Err(
            Code::BadXml.because(format!("<{}> is not a SAML 1 Response", arrived.local_name()))
        );
    }
    let signed = checks.signature(arrived, "ResponseID")?;
    let document = signed.as_ref().map(Signed::text).map(xml::parse).transpose()?;
    let response = document.as_ref().map_or(arrived, |document| document.root_element());

    check_version(response, checks)?;
    let (success, words) = status::read(response, arrived)?;
    checks
        .require(Code::PartnerRefused, success, || format!("the response's status is {words}"))?;
    check_profile(response, checks)?;
    if response.all((SAML, "Assertion")).count() > MAX_ASSERTIONS {
        return Err(Code::AssertionCount
            .because(format!("the response has more than {MAX_ASSERTIONS} assertions")));
    }

    let vouched =
        signed.is_some() || (channel == Channel::Trusted && !checks.expected.require_signature);
    let pairs = arrived.all((SAML, "Assertion")).zip(response.all((SAML, "Assertion")));
    pairs
        .map(|(arrived, enclosed)| open_assertion(arrived, vouched.then_some(enclosed), checks))
        .collect()
}

/// `vouched` is the same assertion, where the response's signature or the channel covers it.
fn open_assertion(
    arrived: Node,
    vouched: Option<Node>,
    checks: &mut Checks,
) -> Result<Believed, Refusal> {
    let signed = checks.signature(arrived, "AssertionID")?;
    let document = signed.as_ref().map(Signed::text).map(xml::parse).transpose()?;
    let covered = document.as_ref().map(|document| document.root_element()).or(vouched);
    checks.covered(covered.is_some())?;
    let element = covered.unwrap_or(arrived);

    check_version(element, checks)?;
    let Assertion { terms, statements } = Assertion::read(element)?;
    checks.terms(&terms)?;
    Ok(Believed { issuer: terms.issuer, statements, as_issued: xml::lift(arrived)? })
}

fn check_version(element: Node, checks: &mut Checks) -> Result<(), Refusal> {
    checks.require(Code::WrongVersion, Version::of(element).is_ok(), || {
        let number = |name| element.attr(name).unwrap_or("?");
        let version = format!("{}.{}", number("MajorVersion"), number("MinorVersion"));
        format!("<{}> has version {version:?}; 1.0 and 1.1 are accepted", element.local_name())
    })
}

fn log_in(
    mut assertions: Vec<Believed>,
    confirmation: Confirmation,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    fn authentication(assertion: &Believed) -> Option<(&Subject, &String, jiff::Timestamp)> {
        assertion.statements.iter().find_map(|statement| match &statement.says {
            Says::Authenticated { method, time } => Some((&statement.subject, method, (*time)?)),
            Says::Attributes(_) => None,
        })
    }
    assertions.sort_by_key(|assertion| authentication(assertion).is_none());
    let (subject, method, time) = assertions.first().and_then(authentication).ok_or_else(|| {
        Code::NoAuthentication
            .because("no assertion has an AuthenticationStatement with its AuthenticationInstant")
    })?;
    checks.require(Code::WrongSubject, !subject.name.is_empty(), || {
        format!(
            "the AuthenticationStatement's NameIdentifier is {:?}; it must not be empty",
            subject.name
        )
    })?;

    let wanted = [Version::V1_1, Version::V1_0].map(|version| confirmation.uri(version));
    for statement in assertions.iter().flat_map(|assertion| &assertion.statements) {
        let confirmed =
            statement.confirmations.iter().any(|method| wanted.contains(&method.as_str()));
        checks.require(Code::WrongConfirmation, confirmed, || {
            format!(
                "a statement is confirmed by {:?}; this profile needs {:?}",
                statement.confirmations, wanted[0]
            )
        })?;
    }
    let claims = Claims {
        issuer: assertions.first().map(|first| first.issuer.clone()).unwrap_or_default(),
        subject: subject.name.clone(),
        auth_method: method.clone(),
        auth_time: time,
        attributes: attributes_of(subject, &assertions, checks)?,
        assertions: assertions.iter().map(|assertion| assertion.as_issued.clone()).collect(),
    };
    checks.conclude(subject.clone(), claims)
}

/// The attributes in `assertions`, all of whose statements must be about `subject`.
fn attributes_of(
    subject: &Subject,
    assertions: &[Believed],
    checks: &mut Checks,
) -> Result<Attributes, Refusal> {
    let mut attributes = Attributes::new();
    for statement in assertions.iter().flat_map(|assertion| &assertion.statements) {
        checks.require(Code::WrongSubject, statement.subject.is_same(subject), || {
            format!("a statement is about {:?}; the login is of {subject:?}", statement.subject)
        })?;
        let Says::Attributes(stated) = &statement.says else { continue };
        for attribute in stated {
            let values = attribute.values.iter().map(|(text, scope)| match scope {
                Some(scope) => format!("{text}@{scope}"),
                None => text.clone(),
            });
            attributes.entry(attribute.name.clone()).or_default().extend(values);
        }
    }
    Ok(attributes)
}
