//! The answers of `serviceValidate` (CAS protocol 3.0, section 2.5 and appendix A).

use jiff::Timestamp;

use super::attributes::Attribute;
use super::checks::Checks;
use super::{Channel, Verified, new_id, saml2, write_time};
use crate::identity::{Claims, Subject};
use crate::refusal::{Code, Refusal};
use crate::xml::{Element, Node, Read};

pub(super) const CAS: &str = "http://www.yale.edu/tp/cas";

/// `is_renewed` says that the validation asked for a login with a password given just now.
pub fn accept(
    response: Node,
    channel: Channel,
    is_renewed: bool,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    if !response.is((CAS, "serviceResponse")) {
        return Err(Code::BadXml
            .because(format!("<{}> is not a CAS serviceResponse", response.local_name())));
    }
    if let Some(failure) = response.optional((CAS, "authenticationFailure"))? {
        return Err(Code::PartnerRefused.because(format!(
            "the server answers {:?}, {:?}",
            failure.attr("code").unwrap_or_default(),
            failure.content()
        )));
    }
    checks.require(Code::Unsigned, checks.vouching(channel, response).is_some(), || {
        "CAS 2 and 3 sign nothing, so they need an https validate_url or \
         allow_plain_backchannel, and no require_signature"
            .to_owned()
    })?;
    let success = response.one((CAS, "authenticationSuccess"))?;
    checks.require(
        Code::WrongConfirmation,
        success.optional((CAS, "proxies"))?.is_none(),
        || "a proxy ticket logs nobody in".to_owned(),
    )?;
    let name = success.one((CAS, "user"))?.content();
    checks.require(Code::WrongSubject, !name.is_empty(), || format!("the user is {name:?}"))?;
    let attributes = checks.attributes(&read_attributes(success));
    let stated_time =
        attributes.get("authenticationDate").and_then(|dates| dates.first()?.parse().ok());
    let claims = Claims {
        issuer: checks.expected.issuers.first().cloned().unwrap_or_default(),
        subject: name.clone(),
        auth_time: if is_renewed {
            checks.expected.now
        } else {
            stated_time.unwrap_or(Timestamp::UNIX_EPOCH)
        },
        attributes,
        ..Claims::default()
    };
    checks.conclude(Subject { name, ..Subject::default() }, claims)
}

/// Some clients find the ticket by searching for these very prefixes (appendix C).
pub fn logout_request(ticket: &str, now: Timestamp) -> String {
    Element::new("samlp:LogoutRequest")
        .attr("xmlns:samlp", saml2::SAMLP)
        .attr("xmlns:saml", saml2::SAML)
        .attr("ID", new_id())
        .attr("Version", "2.0")
        .attr("IssueInstant", write_time(now))
        .child(Element::new("saml:NameID").text("@NOT_USED@"))
        .child(Element::new("samlp:SessionIndex").text(ticket))
        .finish()
}

fn read_attributes(success: Node) -> Vec<Attribute> {
    let attribute = |name: &str, value: String| Attribute {
        name: name.to_owned(),
        other_name: None,
        values: vec![(value, None)],
    };
    let standard = success.all((CAS, "attributes")).flat_map(Read::elements);
    let standard: Vec<_> =
        standard.map(|node| attribute(node.local_name(), node.content())).collect();
    if !standard.is_empty() {
        return standard;
    }
    // Servers older than CAS 3 may have this form, and some send both.
    let pairs = success
        .all((CAS, "attribute"))
        .filter_map(|node| node.attr("name").zip(node.attr("value")));
    pairs.map(|(name, value)| attribute(name, value.to_owned())).collect()
}
