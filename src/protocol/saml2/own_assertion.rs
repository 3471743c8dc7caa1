//! The assertion that we write as an identity provider (SAML 2.0 Profiles, section 4.1.4.2).

use jiff::Timestamp;
use url::Url;

use super::SAML;
use super::issue::name_id;
use crate::identity::{Attributes, Subject};
use crate::protocol::write_time;
use crate::refusal::{Code, Refusal};
use crate::xml::{Element, EncryptionKey, Reference, Signer};

pub const TRANSIENT: &str = "urn:oasis:names:tc:SAML:2.0:nameid-format:transient";
pub const PERSISTENT: &str = "urn:oasis:names:tc:SAML:2.0:nameid-format:persistent";
pub const EMAIL: &str = "urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress";
pub const UNSPECIFIED_FORMAT: &str = "urn:oasis:names:tc:SAML:1.1:nameid-format:unspecified";

pub struct OwnAssertion {
    pub id: String,
    pub issuer: String,
    pub issued: Timestamp,
    pub not_before: Timestamp,
    pub not_on_or_after: Timestamp,
    pub audience: String,
    pub recipient: Url,
    pub in_response_to: Option<String>,
    pub subject: Subject,
    pub auth_time: Timestamp,
    pub auth_class: String,
    pub session_index: String,
    pub session_ends: Timestamp,
    pub attributes: Attributes,
}

impl OwnAssertion {
    /// An Assertion, or with a key an EncryptedAssertion.
    pub fn write(
        &self,
        signer: Option<Signer>,
        key: Option<&EncryptionKey>,
    ) -> Result<String, Refusal> {
        let assertion = Element::new("saml:Assertion")
            .attr("xmlns:saml", SAML)
            .attr("ID", &self.id)
            .attr("Version", "2.0")
            .attr("IssueInstant", write_time(self.issued))
            .child(Element::new("saml:Issuer").text(&self.issuer))
            .child(self.subject())
            .child(self.conditions())
            .child(self.authentication())
            .children(self.attributes());
        let xml = match signer {
            Some(signer) => {
                signer.sign(assertion, 1, Reference::Id { attribute: "ID", value: &self.id })?
            }
            None => assertion.finish(),
        };
        let Some(key) = key else { return Ok(xml) };
        let data = key.encrypt(&xml).map_err(|error| Code::Internal.because(error))?;
        Ok(Element::new("saml:EncryptedAssertion").child(data).finish())
    }

    fn subject(&self) -> Element {
        let data = Element::new("saml:SubjectConfirmationData")
            .attr("NotOnOrAfter", write_time(self.not_on_or_after))
            .attr("Recipient", &self.recipient)
            .optional_attr("InResponseTo", self.in_response_to.as_ref());
        let confirmation = Element::new("saml:SubjectConfirmation")
            .attr("Method", "urn:oasis:names:tc:SAML:2.0:cm:bearer")
            .child(data);
        Element::new("saml:Subject").child(name_id(&self.subject)).child(confirmation)
    }

    fn conditions(&self) -> Element {
        Element::new("saml:Conditions")
            .attr("NotBefore", write_time(self.not_before))
            .attr("NotOnOrAfter", write_time(self.not_on_or_after))
            .child(
                Element::new("saml:AudienceRestriction")
                    .child(Element::new("saml:Audience").text(&self.audience)),
            )
    }

    fn authentication(&self) -> Element {
        Element::new("saml:AuthnStatement")
            .attr("AuthnInstant", write_time(self.auth_time))
            .attr("SessionIndex", &self.session_index)
            .attr("SessionNotOnOrAfter", write_time(self.session_ends))
            .child(
                Element::new("saml:AuthnContext")
                    .child(Element::new("saml:AuthnContextClassRef").text(&self.auth_class)),
            )
    }

    /// The schema has no empty AttributeStatement.
    fn attributes(&self) -> Option<Element> {
        let attribute = |(name, values): (&String, &Vec<String>)| {
            let format =
                name.contains(':').then_some("urn:oasis:names:tc:SAML:2.0:attrname-format:uri");
            Element::new("saml:Attribute")
                .attr("Name", name)
                .optional_attr("NameFormat", format)
                .children(
                    values.iter().map(|value| Element::new("saml:AttributeValue").text(value)),
                )
        };
        (!self.attributes.is_empty()).then(|| {
            Element::new("saml:AttributeStatement").children(self.attributes.iter().map(attribute))
        })
    }
}
