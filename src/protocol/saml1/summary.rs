//! Describes a SAML 1 message.

use super::assertion::{Assertion, StatementBody};
use super::{SAML, SAMLP};
use crate::protocol::read_time;
use crate::protocol::summary::{Signable, Summary};
use crate::refusal::Refusal;
use crate::xml::{Node, Read};

/// Leaves `summary` alone if `message` is not SAML 1.
pub fn summarise<'a>(
    message: Node<'a>,
    summary: &mut Summary,
) -> Result<Vec<Signable<'a>>, Refusal> {
    let (kind, id_attribute) = match (message.tag_name().namespace(), message.local_name()) {
        (Some(SAMLP), "Request") => ("saml1-request", "RequestID"),
        (Some(SAMLP), "Response") => ("saml1-response", "ResponseID"),
        (Some(SAML), "Assertion") => ("saml1-assertion", "AssertionID"),
        _ => return Ok(Vec::new()),
    };
    let first = |name| message.descendants().find(|node| node.is(name));
    summary.kind = kind;
    summary.version = message
        .attr("MajorVersion")
        .zip(message.attr("MinorVersion"))
        .map(|(major, minor)| format!("{major}.{minor}"));
    summary.issued = read_time(message, "IssueInstant")?;
    summary.subject = first((SAML, "NameIdentifier")).map(Read::content);
    summary.recipient = message.attr("Recipient").map(str::to_owned);
    summary.status =
        first((SAMLP, "StatusCode")).and_then(|code| code.attr("Value")).map(str::to_owned);
    summary.artifacts = message.all((SAMLP, "AssertionArtifact")).map(Read::content).collect();

    let mut signables = vec![(message, id_attribute)];
    signables.extend(message.all((SAML, "Assertion")).map(|assertion| (assertion, "AssertionID")));
    for (element, _) in signables.iter().filter(|(element, _)| element.is((SAML, "Assertion"))) {
        let Assertion { conditions, statements } = Assertion::read(*element)?;
        summary.note_conditions(conditions);
        for statement in statements {
            let StatementBody::Attributes(attributes) = statement.body else { continue };
            summary.note_attributes(attributes);
        }
    }
    Ok(signables)
}
