//! SAML 1.0 and 1.1.

mod artifact;
mod assertion;
mod decision;
mod status;

mod issue;
mod request;
mod summary;

mod accept;

use crate::xml::{Node, Read};

pub use accept::{
    accept_artifact_response, accept_attributes, accept_lone_assertion, accept_post_response,
    accept_token, claimed_issuer,
};
pub use artifact::{Artifact, Origin, ServerId, SourceId};
pub use decision::{Action, Decision};
pub use issue::{AssertionDraft, Confirmation, RequestDraft, ResponseDraft, Statement};
pub use request::{Query, Request, RequestContent, RequestKind};
pub use status::Status;
pub(super) use summary::summarise;

/// Both versions use the 1.0 namespaces.
const SAML: &str = "urn:oasis:names:tc:SAML:1.0:assertion";
const SAMLP: &str = "urn:oasis:names:tc:SAML:1.0:protocol";

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Version {
    #[serde(rename = "1.0")]
    V1_0,
    #[default]
    #[serde(rename = "1.1")]
    V1_1,
}

impl Version {
    /// The version of a request, response or assertion, or else the numbers that it has.
    fn of(element: Node<'_>) -> Result<Self, (&str, &str)> {
        let number = |name| element.attr(name).unwrap_or_default().trim();
        match (number("MajorVersion"), number("MinorVersion")) {
            ("1", "0") => Ok(Self::V1_0),
            ("1", "1") => Ok(Self::V1_1),
            other => Err(other),
        }
    }

    fn minor(self) -> u8 {
        match self {
            Self::V1_0 => 0,
            Self::V1_1 => 1,
        }
    }
}
