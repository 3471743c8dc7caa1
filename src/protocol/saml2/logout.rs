//! Reads and checks single-logout messages.

use url::Url;

use super::accept::check_version;
use super::assertion::read_name;
use super::{SAMLP, issuer_of, require_element, status_of};
use crate::protocol::{Checks, Subject, Use, read_time};
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

pub enum Logout {
    Request(LogoutRequest),
    Response { in_response_to: String, is_done: bool },
}

#[derive(Clone)]
pub struct LogoutRequest {
    pub used: Use,
    pub subject: Subject,
    /// With none, all of the person's sessions are meant.
    pub session_indexes: Vec<String>,
    pub is_signed: bool,
}

impl Logout {
    /// Selects the partner, and proves nothing.
    pub fn claimed_issuer(message: Node) -> Result<String, Refusal> {
        Ok(issuer_of(message)?.unwrap_or_default())
    }

    /// The ticket in the bare, unsigned LogoutRequest that a CAS server sends.
    pub fn cas_ticket(message: Node) -> Result<String, Refusal> {
        require_element(message, "LogoutRequest")?;
        Ok(message.one((SAMLP, "SessionIndex"))?.content())
    }
}

/// `is_query_signed` says that the Redirect binding's own signature held.
pub fn read_logout(
    arrived: Node,
    is_query_signed: bool,
    endpoint: &Url,
    checks: &mut Checks,
) -> Result<Logout, Refusal> {
    checks.within_signature(arrived, "ID", is_query_signed.then_some(arrived), |covered, checks| {
        let message = covered.unwrap_or(arrived);
        let is_required = checks.expected.require_signature;
        checks.require(Code::Unsigned, covered.is_some() || !is_required, || {
            "require_signature is set, so logout messages must be signed".to_owned()
        })?;
        check_version(message, checks)?;
        checks.issuer(&issuer_of(message)?.unwrap_or_default())?;
        if let Some(destination) = message.attr("Destination") {
            checks.addressed_to(endpoint, "Destination", Some(destination))?;
        }
        if message.is((SAMLP, "LogoutResponse")) {
            return Ok(Logout::Response {
                in_response_to: message.required("InResponseTo")?.to_owned(),
                is_done: status_of(message)?.0,
            });
        }
        require_element(message, "LogoutRequest")?;
        let used = checks.lifetime(
            message.required("ID")?,
            read_time(message, "IssueInstant")?,
            None,
            read_time(message, "NotOnOrAfter")?,
        )?;
        // Decrypting for a stranger would let them probe the ciphertext.
        let keys = if covered.is_some() { checks.expected.keys } else { &[] };
        Ok(Logout::Request(LogoutRequest {
            used,
            subject: read_name(message, arrived, keys)?,
            session_indexes: message.all((SAMLP, "SessionIndex")).map(Read::content).collect(),
            is_signed: covered.is_some(),
        }))
    })
}
