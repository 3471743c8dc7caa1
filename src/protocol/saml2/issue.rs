//! The messages that we write.

use jiff::Timestamp;
use url::Url;

use super::{Binding, SAML, SAMLP, redirect};
use crate::identity::{AuthnRequirements, Subject};
use crate::protocol::write_time;
use crate::refusal::Refusal;
use crate::xml::{Element, Reference, Signer};

/// SAML 2.0 Core, section 3.2.2.2.
#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    Success,
    PartialLogout,
    Responder,
    AuthnFailed,
    NoAuthnContext,
    NoPassive,
    RequestDenied,
    InvalidNameIdPolicy,
    UnsupportedBinding,
}

impl Status {
    fn write(self) -> Element {
        let (top, detail) = match self {
            Self::Success => ("Success", None),
            Self::PartialLogout => ("Success", Some("PartialLogout")),
            Self::Responder => ("Responder", None),
            Self::AuthnFailed => ("Responder", Some("AuthnFailed")),
            Self::NoAuthnContext => ("Responder", Some("NoAuthnContext")),
            Self::NoPassive => ("Responder", Some("NoPassive")),
            Self::RequestDenied => ("Responder", Some("RequestDenied")),
            Self::InvalidNameIdPolicy => ("Requester", Some("InvalidNameIDPolicy")),
            Self::UnsupportedBinding => ("Requester", Some("UnsupportedBinding")),
        };
        let code = |name| {
            Element::new("samlp:StatusCode")
                .attr("Value", format!("urn:oasis:names:tc:SAML:2.0:status:{name}"))
        };
        Element::new("samlp:Status").child(code(top).children(detail.map(code)))
    }
}

/// What all our messages have in common.
pub struct Draft<'a> {
    pub id: &'a str,
    pub issuer: &'a str,
    pub issued: Timestamp,
    /// `None` for an answer on the back channel.
    pub destination: Option<&'a Url>,
    pub signer: Option<Signer<'a>>,
}

impl Draft<'_> {
    pub fn authn_request(
        &self,
        consumer: &Url,
        answer_by: Binding,
        name_format: Option<&str>,
        requirements: &AuthnRequirements,
    ) -> Element {
        let classes = requirements
            .methods
            .iter()
            .map(|method| Element::new("saml:AuthnContextClassRef").text(method));
        let context = Element::new("samlp:RequestedAuthnContext")
            .attr("Comparison", "exact")
            .children(classes);
        self.begin("samlp:AuthnRequest")
            .attr("AssertionConsumerServiceURL", consumer)
            .attr("ProtocolBinding", answer_by.uri())
            .optional_attr("ForceAuthn", requirements.wants_fresh_login().then_some(true))
            .optional_attr("IsPassive", requirements.is_passive.then_some(true))
            .children(name_format.map(|format| {
                Element::new("samlp:NameIDPolicy").attr("Format", format).attr("AllowCreate", true)
            }))
            .children((!requirements.methods.is_empty()).then_some(context))
    }

    pub fn artifact_resolve(&self, artifact: &str) -> Element {
        self.begin("samlp:ArtifactResolve").child(Element::new("samlp:Artifact").text(artifact))
    }

    pub fn logout_request(&self, subject: &Subject, session_index: Option<&str>) -> Element {
        self.begin("samlp:LogoutRequest")
            .child(name_id(subject))
            .children(session_index.map(|index| Element::new("samlp:SessionIndex").text(index)))
    }

    pub fn logout_response(&self, request_id: &str, status: Status) -> Element {
        self.begin("samlp:LogoutResponse").attr("InResponseTo", request_id).child(status.write())
    }

    pub fn response(
        &self,
        request_id: Option<&str>,
        status: Status,
        assertion: Option<String>,
    ) -> Element {
        let response = self
            .begin("samlp:Response")
            .optional_attr("InResponseTo", request_id)
            .child(status.write());
        assertion.into_iter().fold(response, Element::embed)
    }

    /// The message with its signature inside, for POST and SOAP.
    pub fn enveloped(&self, message: Element) -> Result<String, Refusal> {
        match self.signer {
            Some(signer) => {
                Ok(signer.sign(message, 1, Reference::Id { attribute: "ID", value: self.id })?)
            }
            None => Ok(message.finish()),
        }
    }

    /// `field` is SAMLRequest or SAMLResponse.
    pub fn redirect(
        &self,
        destination: &Url,
        field: &str,
        message: &Element,
        relay_state: Option<&str>,
    ) -> Result<Url, Refusal> {
        redirect::write(destination, field, &message.finish(), relay_state, self.signer)
    }

    fn begin(&self, name: &'static str) -> Element {
        Element::new(name)
            .attr("xmlns:samlp", SAMLP)
            .attr("xmlns:saml", SAML)
            .attr("ID", self.id)
            .attr("Version", "2.0")
            .attr("IssueInstant", write_time(self.issued))
            .optional_attr("Destination", self.destination)
            .child(Element::new("saml:Issuer").text(self.issuer))
    }
}

pub(super) fn name_id(subject: &Subject) -> Element {
    Element::new("saml:NameID")
        .optional_attr("NameQualifier", subject.qualifier.as_ref())
        .optional_attr("SPNameQualifier", subject.sp_qualifier.as_ref())
        .optional_attr("Format", subject.format.as_ref())
        .text(&subject.name)
}
