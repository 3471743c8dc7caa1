//! The messages that we write.

use jiff::Timestamp;

use super::{Action, Decision, SAML, SAMLP, Status, Version};
use crate::identity::{Attributes, Subject};
use crate::protocol::{new_id, write_time};
use crate::refusal::Refusal;
use crate::xml::{Element, Reference, Signer};

/// How the person shows that an assertion is theirs.
#[derive(Clone, Copy, PartialEq)]
pub enum Confirmation {
    Artifact,
    Bearer,
}

impl Confirmation {
    pub(super) fn uri(self, version: Version) -> &'static str {
        match (self, version) {
            (Self::Bearer, _) => "urn:oasis:names:tc:SAML:1.0:cm:bearer",
            (Self::Artifact, Version::V1_0) => "urn:oasis:names:tc:SAML:1.0:cm:artifact-01",
            (Self::Artifact, Version::V1_1) => "urn:oasis:names:tc:SAML:1.0:cm:artifact",
        }
    }
}

pub enum Statement {
    Authentication {
        method: String,
        time: Timestamp,
    },
    Attributes {
        namespace: String,
        attributes: Attributes,
    },
    /// Attributes as WS-Federation has them: a name that is a URL is split at its last slash.
    Claims {
        namespace: String,
        attributes: Attributes,
    },
    Decision {
        resource: String,
        decision: Decision,
        actions: Vec<Action>,
    },
}

impl Statement {
    /// `method` is empty if it is not known.
    pub fn authentication(method: &str, time: Timestamp) -> Self {
        // SAML 1.1 Core, section 7.1.
        let unspecified = "urn:oasis:names:tc:SAML:1.0:am:unspecified";
        let method = if method.is_empty() { unspecified } else { method };
        Self::Authentication { method: method.to_owned(), time }
    }
}

pub struct AssertionDraft {
    pub id: String,
    pub version: Version,
    pub issuer: String,
    pub issued: Timestamp,
    pub not_before: Timestamp,
    pub not_on_or_after: Timestamp,
    pub audience: Option<String>,
    pub subject: Subject,
    pub confirmation: Option<Confirmation>,
    pub statements: Vec<Statement>,
}

impl AssertionDraft {
    pub fn write(&self, signer: Option<Signer>) -> Result<String, Refusal> {
        let restriction = self.audience.as_ref().map(|audience| {
            Element::new("saml:AudienceRestrictionCondition")
                .child(Element::new("saml:Audience").text(audience))
        });
        let conditions_node = Element::new("saml:Conditions")
            .attr("NotBefore", write_time(self.not_before))
            .attr("NotOnOrAfter", write_time(self.not_on_or_after))
            .children(restriction);
        let header = Header {
            id_attribute: "AssertionID",
            id: &self.id,
            version: self.version,
            issued: self.issued,
        };
        let assertion = header
            .write(Element::new("saml:Assertion").attr("xmlns:saml", SAML))
            .attr("Issuer", &self.issuer)
            .child(conditions_node)
            .children(self.statements.iter().filter_map(|statement| self.statement(statement)));
        header.finish(assertion, signer, usize::MAX)
    }

    fn statement(&self, statement: &Statement) -> Option<Element> {
        let subject =
            write_subject(&self.subject, self.confirmation.map(|how| how.uri(self.version)));
        Some(match statement {
            Statement::Authentication { method, time } => {
                Element::new("saml:AuthenticationStatement")
                    .attr("AuthenticationMethod", method)
                    .attr("AuthenticationInstant", write_time(*time))
                    .child(subject)
            }
            Statement::Decision { resource, decision, actions } => {
                let action = |action: &Action| {
                    Element::new("saml:Action")
                        .optional_attr("Namespace", action.namespace.as_ref())
                        .text(&action.name)
                };
                Element::new("saml:AuthorizationDecisionStatement")
                    .attr("Resource", resource)
                    .attr("Decision", decision.name())
                    .child(subject)
                    .children(actions.iter().map(action))
            }
            // The schema has no empty AttributeStatement.
            Statement::Attributes { attributes, .. } | Statement::Claims { attributes, .. }
                if attributes.is_empty() =>
            {
                return None;
            }
            Statement::Attributes { namespace, attributes }
            | Statement::Claims { namespace, attributes } => {
                let attribute = |(name, values): (&String, &Vec<String>)| {
                    let split = name
                        .rsplit_once('/')
                        .filter(|_| matches!(statement, Statement::Claims { .. }));
                    let (namespace, name) = split.unwrap_or((namespace, name));
                    Element::new("saml:Attribute")
                        .attr("AttributeName", name)
                        .attr("AttributeNamespace", namespace)
                        .children(
                            values
                                .iter()
                                .map(|value| Element::new("saml:AttributeValue").text(value)),
                        )
                };
                Element::new("saml:AttributeStatement")
                    .child(subject)
                    .children(attributes.iter().map(attribute))
            }
        })
    }
}

fn write_subject(subject: &Subject, confirmation: Option<&str>) -> Element {
    let name = Element::new("saml:NameIdentifier")
        .optional_attr("NameQualifier", subject.qualifier.as_ref())
        .optional_attr("Format", subject.format.as_ref())
        .text(&subject.name);
    let confirmation = confirmation.map(|method| {
        Element::new("saml:SubjectConfirmation")
            .child(Element::new("saml:ConfirmationMethod").text(method))
    });
    Element::new("saml:Subject").child(name).children(confirmation)
}

pub struct ResponseDraft<'a> {
    pub version: Version,
    pub issued: Timestamp,
    pub in_response_to: Option<&'a str>,
    pub recipient: Option<&'a str>,
    pub status: Status,
    pub message: Option<&'a str>,
    /// Finished, and perhaps signed.
    pub assertions: Vec<String>,
}

impl ResponseDraft<'_> {
    pub fn write(self, signer: Option<Signer>) -> Result<String, Refusal> {
        let id = new_id();
        let header = Header {
            id_attribute: "ResponseID",
            id: &id,
            version: self.version,
            issued: self.issued,
        };
        let response = header
            .write(Element::new("samlp:Response").attr("xmlns:samlp", SAMLP))
            .optional_attr("InResponseTo", self.in_response_to)
            .optional_attr("Recipient", self.recipient)
            .child(self.status.write(self.message));
        header.finish(self.assertions.into_iter().fold(response, Element::embed), signer, 0)
    }
}

pub struct RequestDraft<'a> {
    pub id: &'a str,
    pub version: Version,
    pub issued: Timestamp,
    pub signer: Option<Signer<'a>>,
}

impl RequestDraft<'_> {
    pub fn resolve(&self, artifacts: &[String]) -> Result<String, Refusal> {
        self.write(
            artifacts.iter().map(|artifact| Element::new("samlp:AssertionArtifact").text(artifact)),
        )
    }

    /// `asker` is our own name, which Shibboleth's attribute authorities look for in Resource.
    pub fn attributes_of(&self, subject: &Subject, asker: &str) -> Result<String, Refusal> {
        let subject = write_subject(subject, None).attr("xmlns:saml", SAML);
        self.write([Element::new("samlp:AttributeQuery").attr("Resource", asker).child(subject)])
    }

    fn write(&self, question: impl IntoIterator<Item = Element>) -> Result<String, Refusal> {
        let header = Header {
            id_attribute: "RequestID",
            id: self.id,
            version: self.version,
            issued: self.issued,
        };
        let request = header.write(Element::new("samlp:Request").attr("xmlns:samlp", SAMLP));
        header.finish(request.children(question), self.signer, 0)
    }
}

/// What requests, responses and assertions all begin with.
struct Header<'a> {
    id_attribute: &'static str,
    id: &'a str,
    version: Version,
    issued: Timestamp,
}

impl Header<'_> {
    fn write(&self, element: Element) -> Element {
        element
            .attr(self.id_attribute, self.id)
            .attr("MajorVersion", 1)
            .attr("MinorVersion", self.version.minor())
            .attr("IssueInstant", write_time(self.issued))
    }

    fn finish(
        &self,
        element: Element,
        signer: Option<Signer>,
        position: usize,
    ) -> Result<String, Refusal> {
        let Some(signer) = signer else {
            return Ok(element.finish());
        };
        let reference = match self.version {
            // Its IDs are not XML IDs, so nothing can refer to them.
            Version::V1_0 => Reference::WholeDocument,
            Version::V1_1 => Reference::Id { attribute: self.id_attribute, value: self.id },
        };
        Ok(signer.sign(element, position, reference)?)
    }
}
