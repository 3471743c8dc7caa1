//! The checks on a SAML 2.0 response. They use no store or network, so `inspect` runs them too.

use crate::config::{Saml2Source, Site};
use crate::protocol::saml2::{self, ExpectedResponse};
use crate::protocol::{Channel, Checks, Verified};
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

/// What a response must be the answer to.
#[derive(Clone)]
pub struct Exchange {
    /// Our AuthnRequest. `None` for a login that began at the partner.
    pub request_id: Option<String>,
    /// Present if the response came for an artifact.
    pub resolution: Option<Resolution>,
}

#[derive(Clone)]
pub struct Resolution {
    /// Our ArtifactResolve.
    pub request_id: String,
    pub channel: Channel,
}

impl Exchange {
    /// For a dry run, with the message's own word for what only the live exchange knows.
    pub fn of_captured(
        message: Node,
        source: &Saml2Source,
        channel: Channel,
        checks: &mut Checks,
    ) -> Result<Self, Refusal> {
        let answered_by = |name| {
            let mut named = message.descendants().filter(|node| node.local_name() == name);
            named.find_map(|node| node.non_empty("InResponseTo"))
        };
        let request_id = answered_by("Response").or_else(|| answered_by("SubjectConfirmationData"));
        checks.require(Code::NotBegun, request_id.is_some() || source.allow_unsolicited, || {
            let given = request_id.unwrap_or("absent");
            format!("InResponseTo is {given:?}; without it, a login needs allow_unsolicited")
        })?;
        let resolution = (message.local_name() != "Response").then(|| Resolution {
            request_id: message.non_empty("InResponseTo").unwrap_or_default().to_owned(),
            channel,
        });
        Ok(Self { request_id: request_id.map(str::to_owned), resolution })
    }

    pub fn verify(
        &self,
        site: &Site,
        message: Node,
        checks: &mut Checks,
    ) -> Result<Verified, Refusal> {
        let delivery =
            ExpectedResponse { consumer: &site.acs_url, request_id: self.request_id.as_deref() };
        match &self.resolution {
            Some(Resolution { request_id, channel }) => {
                saml2::accept_artifact_response(message, request_id, *channel, delivery, checks)
            }
            None => saml2::accept_response(message, delivery, checks),
        }
    }
}
