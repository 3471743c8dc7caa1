//! Decides whether a response logs someone in.

use super::assertion::{Assertion, Statement, StatementBody};
use super::{Confirmation, SAML, SAMLP, Version, status};
use crate::identity::{Attributes, Claims, Subject};
use crate::protocol::checks::{Conditions, MAX_ASSERTIONS};
use crate::protocol::{Channel, Checks, Verified};
use crate::refusal::{Code, Refusal};
use crate::xml::{self, Node, Read};

/// One assertion for each artifact (SAML 1.1 Bindings, section 4.1.1.6).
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
            format!(
                "the partner sent {count} assertion(s); it sends none for an artifact that is \
                 unknown, used or expired, or when it takes us for another site"
            )
        })?;
        checks.require(Code::AssertionCount, count == artifacts, || {
            format!("the partner sent {count} assertion(s) for {artifacts} artifact(s)")
        })
    })?;
    log_in(assertions, Confirmation::Artifact, checks)
}

/// The issuer that a response claims, which selects the partner whose checks it must then pass.
pub fn claimed_issuer(response: Node) -> Result<String, Refusal> {
    require_response(response)?;
    if let Some(assertion) = response.all((SAML, "Assertion")).next() {
        return Ok(assertion.required("Issuer")?.to_owned());
    }
    let (_, words) = status::read(response, response)?;
    Err(Code::PartnerRefused
        .because(format!("the response has no assertion; its unverified status is {words}")))
}

/// The response is signed and names its Recipient (SAML 1.1 Bindings, section 4.1.2).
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

/// An assertion that came alone, as WS-Federation sends it. It may have only claims: no name, and
/// no authentication statement.
pub fn accept_token(arrived: Node, checks: &mut Checks) -> Result<Verified, Refusal> {
    if !arrived.is((SAML, "Assertion")) {
        return Err(Code::BadXml.because("the token is not a SAML 1.1 or 2.0 assertion"));
    }
    let token = open_assertion(arrived, None, checks)?;
    let subject = token.statements.first().map(|first| first.subject.clone());
    let subject =
        subject.ok_or_else(|| Code::NoAuthentication.because("the token has no statement"))?;
    let (method, time) = authentication(&token)
        .map_or((String::new(), token.conditions.issued), |(_, method, time)| {
            (method.clone(), Some(time))
        });
    let mut login = conclude(
        &[token],
        subject,
        (method, time.unwrap_or_default()),
        Confirmation::Bearer,
        checks,
    )?;
    login.claims.can_step_up = true;
    Ok(login)
}

/// For `inspect`: an assertion without its response, by the profile that it names itself.
pub fn accept_lone_assertion(arrived: Node, checks: &mut Checks) -> Result<Verified, Refusal> {
    if checks.expected.protocol == crate::protocol::Protocol::Wsfed {
        return accept_token(arrived, checks);
    }
    let assertion = open_assertion(arrived, None, checks)?;
    let mut methods = assertion.statements.iter().flat_map(|statement| &statement.confirmations);
    let is_posted = methods.any(|method| method == Confirmation::Bearer.uri(Version::V1_1));
    log_in(
        vec![assertion],
        if is_posted { Confirmation::Bearer } else { Confirmation::Artifact },
        checks,
    )
}

/// An assertion whose origin and conditions are in order.
struct VerifiedAssertion {
    conditions: Conditions,
    statements: Vec<Statement>,
    as_issued: Option<String>,
}

fn require_response(node: Node) -> Result<(), Refusal> {
    if node.is((SAMLP, "Response")) {
        Ok(())
    } else {
        Err(Code::BadXml.because(format!("<{}> is not a SAML 1 Response", node.local_name())))
    }
}

/// Checks a response and each assertion in it, reading only what was signed if anything was.
fn open_response(
    arrived: Node,
    channel: Channel,
    checks: &mut Checks,
    check_profile: impl FnOnce(Node, &mut Checks) -> Result<(), Refusal>,
) -> Result<Vec<VerifiedAssertion>, Refusal> {
    require_response(arrived)?;
    checks.within_signature(
        arrived,
        "ResponseID",
        checks.vouching(channel, arrived),
        |covered, checks| {
            let response = covered.unwrap_or(arrived);
            check_version(response, checks)?;
            let (success, words) = status::read(response, arrived)?;
            checks.require(Code::PartnerRefused, success, || {
                format!("the response's status is {words}")
            })?;
            check_profile(response, checks)?;
            if response.all((SAML, "Assertion")).count() > MAX_ASSERTIONS {
                return Err(Code::AssertionCount
                    .because(format!("the response has more than {MAX_ASSERTIONS} assertions")));
            }
            let pairs = arrived.all((SAML, "Assertion")).zip(response.all((SAML, "Assertion")));
            pairs
                .map(|(arrived, enclosed)| {
                    open_assertion(arrived, covered.and(Some(enclosed)), checks)
                })
                .collect()
        },
    )
}

fn open_assertion(
    arrived: Node,
    vouched: Option<Node>,
    checks: &mut Checks,
) -> Result<VerifiedAssertion, Refusal> {
    checks.within_signature(arrived, "AssertionID", vouched, |covered, checks| {
        checks.covered(covered.is_some())?;
        let element = covered.unwrap_or(arrived);
        check_version(element, checks)?;
        let Assertion { conditions, statements } = Assertion::read(element)?;
        checks.conditions(&conditions)?;
        Ok(VerifiedAssertion { conditions, statements, as_issued: checks.as_issued(arrived)? })
    })
}

/// SAML 1.1 Core, section 4.1.
fn check_version(element: Node, checks: &mut Checks) -> Result<(), Refusal> {
    checks.require(Code::WrongVersion, Version::of(element).is_ok(), || {
        let number = |name| element.attr(name).unwrap_or("?");
        let version = format!("{}.{}", number("MajorVersion"), number("MinorVersion"));
        format!("<{}> has version {version:?}; 1.0 and 1.1 are accepted", element.local_name())
    })
}

fn authentication(assertion: &VerifiedAssertion) -> Option<(&Subject, &String, jiff::Timestamp)> {
    assertion.statements.iter().find_map(|statement| match &statement.body {
        StatementBody::Authenticated { method, time } => {
            Some((&statement.subject, method, (*time)?))
        }
        StatementBody::Attributes(_) => None,
    })
}

/// Both profiles need at least one SSO assertion (SAML 1.1 Bindings, section 4.1).
fn log_in(
    mut assertions: Vec<VerifiedAssertion>,
    confirmation: Confirmation,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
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
    conclude(&assertions, subject.clone(), (method.clone(), time), confirmation, checks)
}

/// Each statement must be confirmed by the profile's method (SAML 1.1 Bindings, section 5).
fn conclude(
    assertions: &[VerifiedAssertion],
    subject: Subject,
    (auth_method, auth_time): (String, jiff::Timestamp),
    confirmation: Confirmation,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    let wanted = [Version::V1_1, Version::V1_0].map(|version| confirmation.uri(version));
    for statement in assertions.iter().flat_map(|assertion| &assertion.statements) {
        // A token service that says nothing of confirmation can only mean bearer.
        let is_implied = statement.confirmations.is_empty()
            && checks.expected.protocol == crate::protocol::Protocol::Wsfed;
        let confirmed = is_implied
            || statement.confirmations.iter().any(|method| wanted.contains(&method.as_str()));
        checks.require(Code::WrongConfirmation, confirmed, || {
            format!(
                "a statement is confirmed by {:?}; this profile needs {:?}",
                statement.confirmations, wanted[0]
            )
        })?;
    }
    let claims = Claims {
        issuer: assertions.first().map(|first| first.conditions.issuer.clone()).unwrap_or_default(),
        subject: subject.name.clone(),
        auth_method,
        auth_time,
        attributes: attributes_of(&subject, assertions, checks)?,
        assertions: assertions.iter().filter_map(|assertion| assertion.as_issued.clone()).collect(),
        ..Claims::default()
    };
    checks.conclude(subject, claims)
}

/// The attributes in `assertions`, all of whose statements must be about `subject`.
fn attributes_of(
    subject: &Subject,
    assertions: &[VerifiedAssertion],
    checks: &mut Checks,
) -> Result<Attributes, Refusal> {
    let mut stated = Vec::new();
    for statement in assertions.iter().flat_map(|assertion| &assertion.statements) {
        checks.require(Code::WrongSubject, statement.subject.is_same(subject), || {
            format!("a statement is about {}; the login is of {subject}", statement.subject)
        })?;
        if let StatementBody::Attributes(attributes) = &statement.body {
            stated.extend(attributes);
        }
    }
    Ok(checks.attributes(stated))
}
