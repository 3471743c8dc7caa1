//! From a response's assertions to one login (SAML 2.0 Profiles, section 4.1.4.2).

use jiff::Timestamp;

use super::assertion::{conditions_of, read_attributes, read_name, restricts_proxying};
use super::confirm::{SubjectConfirmation, confirm, has_bearer};
use super::{SAML, check_version};
use crate::identity::{Claims, Subject};
use crate::protocol::attributes::Attribute;
use crate::protocol::{Checks, Verified, read_time};
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

/// An assertion whose origin and conditions are in order.
pub struct CheckedAssertion {
    issuer: String,
    issued: Option<Timestamp>,
    subject: Subject,
    standing: Standing,
    authentication: Option<Authentication>,
    session_ends: Option<Timestamp>,
    attributes: Vec<Attribute>,
    as_issued: Option<String>,
    restricts_proxying: bool,
}

/// What ties an assertion to this arrival.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Confirmed,
    /// The Response around it, which is vouched for.
    Enclosed,
    /// Nothing, so whoever carried the response could have added it.
    Loose,
}

struct Authentication {
    time: Timestamp,
    method: String,
    session_index: Option<String>,
}

pub fn open_assertion(
    arrived: Node,
    vouched: Option<Node>,
    confirmation: SubjectConfirmation,
    checks: &mut Checks,
) -> Result<CheckedAssertion, Refusal> {
    checks.within_signature(arrived, "ID", vouched, |covered, checks| {
        checks.covered(covered.is_some())?;
        let assertion = covered.unwrap_or(arrived);
        check_version(assertion, checks)?;
        let subject = assertion.one((SAML, "Subject"))?;
        let mut conditions = conditions_of(assertion)?;
        let mut standing = if vouched.is_some() { Standing::Enclosed } else { Standing::Loose };
        if has_bearer(subject) {
            let lapses = confirm(subject, confirmation, checks)?;
            conditions.not_on_or_after = conditions.not_on_or_after.into_iter().chain(lapses).min();
            standing = Standing::Confirmed;
        }
        // A loose one is never used, so its flaws must not fail the login.
        if standing != Standing::Loose {
            checks.conditions(&conditions)?;
        }
        Ok(CheckedAssertion {
            issuer: conditions.issuer,
            issued: conditions.issued,
            subject: read_name(subject, arrived, checks.expected.keys)?,
            standing,
            authentication: authentication(assertion)?,
            session_ends: session_end(assertion)?,
            attributes: read_attributes(assertion, arrived, Some(checks.expected.keys))?,
            as_issued: checks.as_issued(arrived)?,
            restricts_proxying: restricts_proxying(assertion),
        })
    })
}

pub fn log_in(
    mut assertions: Vec<CheckedAssertion>,
    confirmation: SubjectConfirmation,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    assertions.sort_by_key(|assertion| {
        (assertion.standing != Standing::Confirmed, assertion.authentication.is_none())
    });
    let [main, others @ ..] = assertions.as_slice() else {
        return Err(Code::AssertionCount.because("the response has no assertion"));
    };
    checks.require(Code::WrongConfirmation, main.standing == Standing::Confirmed, || {
        let confirmed =
            assertions.iter().filter(|assertion| assertion.standing == Standing::Confirmed);
        format!("the assertions have {} confirmation(s) by the bearer method", confirmed.count())
    })?;
    let may_lack_statement = matches!(confirmation, SubjectConfirmation::Token(_));
    checks.require(
        Code::NoAuthentication,
        main.authentication.is_some() || may_lack_statement,
        || "the assertion must have an AuthnStatement with its AuthnInstant".to_owned(),
    )?;
    for other in others {
        // Two subjects with no name are not known to be one person.
        let is_same = !main.subject.name.is_empty()
            && other.subject.is_same(&main.subject)
            && other.issuer == main.issuer;
        checks.require(Code::WrongSubject, is_same, || {
            format!("an assertion is about {}; the login is of {}", other.subject, main.subject)
        })?;
    }
    let used = || assertions.iter().filter(|assertion| assertion.standing != Standing::Loose);
    let session_ends = used().filter_map(|assertion| assertion.session_ends).min();
    let now = checks.expected.now;
    if let Some(end) = session_ends {
        checks.require(Code::Expired, now < end, || {
            format!("SessionNotOnOrAfter is {end:.0}; it is now {now:.0}")
        })?;
    }
    let authentication = main.authentication.as_ref();
    let claims = Claims {
        issuer: main.issuer.clone(),
        subject: main.subject.name.clone(),
        auth_method: authentication.map(|stated| stated.method.clone()).unwrap_or_default(),
        auth_time: authentication.map(|stated| stated.time).or(main.issued).unwrap_or_default(),
        attributes: checks.attributes(used().flat_map(|assertion| &assertion.attributes)),
        assertions: used().filter_map(|assertion| assertion.as_issued.clone()).collect(),
        can_step_up: true,
        is_from_users_file: false,
        proxy_restricted: used().any(|assertion| assertion.restricts_proxying),
    };
    let mut login = checks.conclude(main.subject.clone(), claims)?;
    login.session_index = authentication.and_then(|stated| stated.session_index.clone());
    login.session_ends = session_ends;
    Ok(login)
}

fn authentication(assertion: Node) -> Result<Option<Authentication>, Refusal> {
    let statements = || assertion.all((SAML, "AuthnStatement"));
    let Some(first) = statements().next() else { return Ok(None) };
    let mut classes = first
        .all((SAML, "AuthnContext"))
        .flat_map(|context| context.all((SAML, "AuthnContextClassRef")));
    Ok(read_time(first, "AuthnInstant")?.map(|time| Authentication {
        time,
        method: classes.next().map(Read::content).unwrap_or_default(),
        session_index: statements()
            .find_map(|statement| statement.attr("SessionIndex"))
            .map(str::to_owned),
    }))
}

/// SAML 2.0 Core, section 2.7.2.
fn session_end(assertion: Node) -> Result<Option<Timestamp>, Refusal> {
    let ends = assertion
        .all((SAML, "AuthnStatement"))
        .map(|statement| read_time(statement, "SessionNotOnOrAfter"));
    Ok(ends.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().min())
}
