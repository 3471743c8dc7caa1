//! The bearer confirmation, which binds an assertion to this arrival.

use jiff::Timestamp;
use url::Url;

use super::SAML;
use crate::protocol::{Checks, read_time};
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

/// What binds an assertion to this arrival.
#[derive(Clone, Copy)]
pub enum SubjectConfirmation<'a> {
    /// `is_bound` says that a signed Response has named our request already.
    Response {
        delivery: ExpectedResponse<'a>,
        is_bound: bool,
    },
    Token(&'a Url),
}

/// Checks the bearer confirmation that is meant for us, and returns when it lapses.
/// See SAML 2.0 Profiles, section 4.1.4.2.
pub fn confirm(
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
    let all_data =
        || bearers.iter().flat_map(|bearer| bearer.all((SAML, "SubjectConfirmationData")));
    // One that holds is enough, so the one most likely to is checked.
    let data = all_data().max_by_key(|data| {
        (
            data.attr("Recipient") == Some(consumer.as_str()),
            read_time(*data, "NotOnOrAfter").ok().flatten(),
        )
    });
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

const BEARER: &str = "urn:oasis:names:tc:SAML:2.0:cm:bearer";

/// Where a response arrived, and in answer to what.
#[derive(Clone, Copy)]
pub struct ExpectedResponse<'a> {
    pub consumer: &'a Url,
    /// The request that this browser made. `None` for a login that began at the partner.
    pub request_id: Option<&'a str>,
}

pub fn has_bearer(subject: Node) -> bool {
    subject.all((SAML, "SubjectConfirmation")).any(|node| node.attr("Method") == Some(BEARER))
}
