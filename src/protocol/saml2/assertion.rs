//! Reads the parts of an assertion as they stand.

use super::{SAML, issuer_of};
use crate::identity::Subject;
use crate::protocol::attributes::Attribute;
use crate::protocol::checks::Conditions;
use crate::protocol::{read_name_id, read_time};
use crate::refusal::Refusal;
use crate::xml::{self, Keys, Node, Read};

pub fn conditions_of(assertion: Node) -> Result<Conditions, Refusal> {
    let mut conditions = Conditions {
        id: assertion.attr("ID").unwrap_or_default().to_owned(),
        issuer: issuer_of(assertion)?.unwrap_or_default(),
        issued: read_time(assertion, "IssueInstant")?,
        ..Conditions::default()
    };
    if let Some(conditions_node) = assertion.optional((SAML, "Conditions"))? {
        conditions.read_conditions(
            conditions_node,
            (SAML, "AudienceRestriction"),
            &["OneTimeUse", "ProxyRestriction"],
        )?;
    }
    Ok(conditions)
}

/// Whether the issuer limits whom we may vouch to in turn.
pub fn restricts_proxying(assertion: Node) -> bool {
    let mut restrictions = assertion
        .all((SAML, "Conditions"))
        .flat_map(|conditions_node| conditions_node.all((SAML, "ProxyRestriction")));
    restrictions.any(|node| {
        node.attr("Count").is_some_and(|count| count.trim().parse() == Ok(0))
            || node.elements().next().is_some()
    })
}

/// The NameID or EncryptedID in `parent`. `scope` has the namespaces that its plaintext may use.
pub fn read_name(parent: Node, scope: Node, keys: &Keys) -> Result<Subject, Refusal> {
    match (parent.optional((SAML, "NameID"))?, parent.optional((SAML, "EncryptedID"))?) {
        (Some(name), _) => Ok(read_name_id(name)),
        (None, Some(encrypted)) => {
            let text = xml::decrypt(encrypted, scope, keys)?;
            Ok(read_name_id(xml::parse(&text)?.root_element().one((SAML, "NameID"))?))
        }
        (None, None) => Ok(Subject::default()),
    }
}

/// With no `keys`, encrypted attributes are passed over.
pub fn read_attributes(
    assertion: Node,
    scope: Node,
    keys: Option<&Keys>,
) -> Result<Vec<Attribute>, Refusal> {
    let mut attributes = Vec::new();
    for node in assertion.all((SAML, "AttributeStatement")).flat_map(Read::elements) {
        if node.is((SAML, "Attribute")) {
            attributes.extend(read_attribute(node));
        } else if let Some(keys) = keys
            && node.is((SAML, "EncryptedAttribute"))
        {
            let text = xml::decrypt(node, scope, keys)?;
            attributes.extend(read_attribute(
                xml::parse(&text)?.root_element().one((SAML, "Attribute"))?,
            ));
        }
    }
    Ok(attributes)
}

/// One with no name can be of no use, and so does no harm.
fn read_attribute(attribute: Node) -> Option<Attribute> {
    Some(Attribute {
        name: attribute.non_empty("Name")?.to_owned(),
        other_name: attribute
            .attr("FriendlyName")
            .filter(|name| !name.is_empty())
            .map(str::to_owned),
        values: attribute
            .all((SAML, "AttributeValue"))
            .map(|value| (value.content(), None))
            .collect(),
    })
}
