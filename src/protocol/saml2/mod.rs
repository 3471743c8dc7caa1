//! SAML 2.0, as a service provider and as an identity provider.

mod assertion;
mod confirm;
mod context;
pub mod redirect;

mod authn_request;
mod login;

mod accept;
mod issue;
mod summary;

mod logout;
mod own_assertion;

use super::Checks;
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

pub use accept::{
    Artifact, Claimed, accept_artifact_response, accept_response, accept_token, claimed,
};
pub use authn_request::{AuthnRequest, read_authn_request};
pub use confirm::ExpectedResponse;
pub use context::{RequestedContext, choose_class, classes_of};
pub use issue::{Draft, Status};
pub use logout::{Logout, LogoutRequest, read_logout};
pub use own_assertion::{EMAIL, OwnAssertion, PERSISTENT, TRANSIENT, UNSPECIFIED_FORMAT};
pub(super) use summary::summarise;

pub(super) const SAML: &str = "urn:oasis:names:tc:SAML:2.0:assertion";
pub(super) const SAMLP: &str = "urn:oasis:names:tc:SAML:2.0:protocol";
const SUCCESS: &str = "urn:oasis:names:tc:SAML:2.0:status:Success";

#[derive(Clone, Copy, PartialEq)]
pub enum Binding {
    Redirect,
    Post,
    Artifact,
    Soap,
}

impl Binding {
    pub(super) fn uri(self) -> &'static str {
        match self {
            Self::Redirect => "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect",
            Self::Post => "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST",
            Self::Artifact => "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Artifact",
            Self::Soap => "urn:oasis:names:tc:SAML:2.0:bindings:SOAP",
        }
    }
}

fn require_element(node: Node, name: &'static str) -> Result<(), Refusal> {
    if node.is((SAMLP, name)) {
        Ok(())
    } else {
        Err(Code::BadXml.because(format!("<{}> is not a SAML 2.0 {name}", node.local_name())))
    }
}

fn issuer_of(message: Node) -> Result<Option<String>, Refusal> {
    Ok(message.optional((SAML, "Issuer"))?.map(Read::content))
}

/// Whether a response reports success, and its status in words.
fn status_of(response: Node) -> Result<(bool, String), Refusal> {
    let status = response.one((SAMLP, "Status"))?;
    let code = status.one((SAMLP, "StatusCode"))?;
    let codes: Vec<_> = code.descendants().filter_map(|node| node.attr("Value")).collect();
    Ok((code.attr("Value") == Some(SUCCESS), format!("{codes:?}{}", super::status_message(status))))
}

/// SAML 2.0 Core, section 4.1.
fn check_version(element: Node, checks: &mut Checks) -> Result<(), Refusal> {
    let version = element.attr("Version").unwrap_or("?");
    checks.require(Code::WrongVersion, version == "2.0", || {
        format!("<{}> has version {version:?}; 2.0 is accepted", element.local_name())
    })
}

/// The version, the sender and the addressee of a message that carries no assertion.
fn check_header(message: Node, endpoint: &url::Url, checks: &mut Checks) -> Result<(), Refusal> {
    check_version(message, checks)?;
    checks.issuer(&issuer_of(message)?.unwrap_or_default())?;
    match message.non_empty("Destination") {
        Some(destination) => checks.addressed_to(endpoint, "Destination", Some(destination)),
        None => Ok(()),
    }
}
