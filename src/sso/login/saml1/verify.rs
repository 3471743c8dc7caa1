//! The checks on a SAML 1.x response. They use no store or network, so `inspect` runs them too.

use crate::config::{Partner, Saml1Source, Site, SourceProtocol};
use crate::protocol::{Channel, Checks, Verified, saml1};
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

/// How a response reached us.
#[derive(Clone)]
pub enum Profile {
    /// Browser/POST (SAML 1.1 Bindings, section 4.1.2).
    Post { allow_unsigned_response: bool },
    /// Browser/Artifact (section 4.1.1).
    Artifact { request_id: String, artifacts: usize, channel: Channel },
}

impl Profile {
    pub fn post(source: &Saml1Source) -> Self {
        Self::Post { allow_unsigned_response: source.allow_unsigned_response }
    }

    /// For a dry run, with the message's own word for what only the live exchange knows.
    pub fn of_captured(message: Node, source: &Saml1Source, channel: Channel) -> Self {
        let names_artifact = |node: Node| {
            node.local_name() == "ConfirmationMethod" && node.content().contains(":cm:artifact")
        };
        let is_in_envelope = message.parent_element().is_some();
        if !is_in_envelope && !message.descendants().any(names_artifact) {
            return Self::post(source);
        }
        Self::Artifact {
            request_id: message.attr("InResponseTo").unwrap_or_default().to_owned(),
            artifacts: message.elements().filter(|node| node.local_name() == "Assertion").count(),
            channel,
        }
    }

    pub fn verify(
        &self,
        site: &Site,
        message: Node,
        checks: &mut Checks,
    ) -> Result<Verified, Refusal> {
        match self {
            Self::Post { allow_unsigned_response } => saml1::accept_post_response(
                message,
                &site.post_url,
                *allow_unsigned_response,
                checks,
            ),
            Self::Artifact { request_id, artifacts, channel } => {
                saml1::accept_artifact_response(message, request_id, *artifacts, *channel, checks)
            }
        }
    }
}

pub fn settings_of(partner: &Partner) -> Result<&Saml1Source, Refusal> {
    let SourceProtocol::Saml1(source) = &partner.as_source()?.protocol else {
        return Err(
            Code::UnknownPartner.because(format!("`{}` does not speak saml1", partner.name))
        );
    };
    Ok(source)
}
