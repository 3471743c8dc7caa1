//! Reads an assertion as it stands. Whether to believe it is decided in `accept`.

use jiff::Timestamp;

use super::SAML;
use crate::identity::Subject;
use crate::protocol::attributes::Attribute;
use crate::protocol::checks::Conditions;
use crate::protocol::{read_name_id, read_time};
use crate::refusal::Refusal;
use crate::xml::{Node, Read};

pub struct Assertion {
    pub conditions: Conditions,
    /// The authentication and attribute statements. Other kinds play no part in a login.
    pub statements: Vec<Statement>,
}

pub struct Statement {
    pub subject: Subject,
    pub confirmations: Vec<String>,
    pub body: StatementBody,
}

pub enum StatementBody {
    Authenticated { method: String, time: Option<Timestamp> },
    Attributes(Vec<Attribute>),
}

pub(super) fn read_subject(subject: Node) -> Result<Subject, Refusal> {
    Ok(subject.optional((SAML, "NameIdentifier"))?.map(read_name_id).unwrap_or_default())
}

impl Assertion {
    pub fn read(assertion: Node) -> Result<Self, Refusal> {
        let mut statements = Vec::new();
        for statement in assertion.elements() {
            let body = if statement.is((SAML, "AuthenticationStatement")) {
                StatementBody::Authenticated {
                    method: statement
                        .attr("AuthenticationMethod")
                        .unwrap_or_default()
                        .trim()
                        .to_owned(),
                    time: read_time(statement, "AuthenticationInstant")?,
                }
            } else if statement.is((SAML, "AttributeStatement")) {
                StatementBody::Attributes(
                    statement.all((SAML, "Attribute")).filter_map(read_attribute).collect(),
                )
            } else {
                continue;
            };
            let subject = statement.one((SAML, "Subject"))?;
            let confirmation = subject.optional((SAML, "SubjectConfirmation"))?;
            let methods =
                confirmation.into_iter().flat_map(|node| node.all((SAML, "ConfirmationMethod")));
            let confirmations = methods.map(Read::content).collect();
            statements.push(Statement { subject: read_subject(subject)?, confirmations, body });
        }
        Ok(Self { conditions: conditions_of(assertion)?, statements })
    }
}

fn read_attribute(attribute: Node) -> Option<Attribute> {
    let value = |node: Node| (node.content(), node.attr("Scope").map(str::to_owned));
    let name = attribute.non_empty("AttributeName")?;
    // WS-Federation splits a claim's URI at its last slash.
    let claims =
        attribute.attr("AttributeNamespace").filter(|namespace| namespace.ends_with("/claims"));
    Some(Attribute {
        name: name.to_owned(),
        other_name: claims.map(|namespace| format!("{namespace}/{name}")),
        values: attribute.all((SAML, "AttributeValue")).map(value).collect(),
    })
}

fn conditions_of(assertion: Node) -> Result<Conditions, Refusal> {
    let mut conditions = Conditions {
        id: assertion.attr("AssertionID").unwrap_or_default().to_owned(),
        issuer: assertion.attr("Issuer").unwrap_or_default().to_owned(),
        issued: read_time(assertion, "IssueInstant")?,
        ..Conditions::default()
    };
    if let Some(conditions_node) = assertion.optional((SAML, "Conditions"))? {
        conditions.read_conditions(
            conditions_node,
            (SAML, "AudienceRestrictionCondition"),
            &["DoNotCacheCondition"],
        )?;
    }
    Ok(conditions)
}
