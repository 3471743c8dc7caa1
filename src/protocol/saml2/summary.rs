//! Describes a SAML 2.0 message.

use super::assertion::{conditions_of, read_attributes};
use super::{SAML, SAMLP, issuer_of};
use crate::protocol::read_time;
use crate::protocol::summary::{Signable, Summary};
use crate::refusal::Refusal;
use crate::xml::{Node, Read};

/// Leaves `summary` alone if `message` is not SAML 2.0.
pub fn summarise<'a>(
    message: Node<'a>,
    summary: &mut Summary,
) -> Result<Vec<Signable<'a>>, Refusal> {
    summary.kind = match (message.tag_name().namespace(), message.local_name()) {
        (Some(SAML), "Assertion") => "saml2-assertion",
        (Some(SAMLP), "Response") => "saml2-response",
        (Some(SAMLP), "AuthnRequest") => "saml2-authn-request",
        (Some(SAMLP), "LogoutRequest") => "saml2-logout-request",
        (Some(SAMLP), "LogoutResponse") => "saml2-logout-response",
        (Some(SAMLP), "ArtifactResolve") => "saml2-artifact-resolve",
        (Some(SAMLP), "ArtifactResponse") => "saml2-artifact-response",
        _ => return Ok(Vec::new()),
    };
    let first = |name| message.descendants().find(|node| node.is(name));
    let recipient =
        first((SAML, "SubjectConfirmationData")).and_then(|data| data.attr("Recipient"));
    summary.version = message.attr("Version").map(str::to_owned);
    summary.issued = read_time(message, "IssueInstant")?;
    summary.subject =
        first((SAML, "Subject")).unwrap_or(message).all((SAML, "NameID")).next().map(Read::content);
    summary.recipient = recipient.or(message.attr("Destination")).map(str::to_owned);
    summary.status =
        first((SAMLP, "StatusCode")).and_then(|code| code.attr("Value")).map(str::to_owned);
    summary.artifacts = message.all((SAMLP, "Artifact")).map(Read::content).collect();
    summary.encrypted = first((SAML, "EncryptedAssertion")).is_some();

    let mut elements: Vec<_> =
        std::iter::once(message).chain(message.all((SAMLP, "Response"))).collect();
    elements
        .extend(elements.clone().into_iter().flat_map(|element| element.all((SAML, "Assertion"))));
    for &assertion in elements.iter().filter(|element| element.is((SAML, "Assertion"))) {
        summary.note_conditions(conditions_of(assertion)?);
        summary.note_attributes(read_attributes(assertion, assertion, None)?);
    }
    summary.issuer = summary.issuer.take().or(issuer_of(message)?);
    Ok(elements.into_iter().map(|element| (element, "ID")).collect())
}
