//! Reads and checks single-logout messages.

use url::Url;

use super::assertion::read_name;
use super::{SAMLP, check_header, issuer_of, require_element, status_of};
use crate::identity::Subject;
use crate::protocol::{Checks, ReplayId, read_time};
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

const MAX_SESSION_INDEXES: usize = 1000;

pub enum Logout {
    Request(LogoutRequest),
    Response { in_response_to: String, is_done: bool },
}

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct LogoutRequest {
    pub used: ReplayId,
    pub subject: Subject,
    /// With none, all of the person's sessions are meant.
    pub session_indexes: Vec<String>,
    pub is_signed: bool,
}

impl LogoutRequest {
    /// Whether it is about this session. Without a signature, only the SessionIndex shows that
    /// the request is the partner's, since only they and we know it.
    pub fn names(&self, subject: &str, session_index: Option<&str>) -> bool {
        let is_listed = match session_index {
            Some(index) if self.session_indexes.iter().any(|listed| listed == index) => true,
            Some(_) => self.is_signed && self.session_indexes.is_empty(),
            None => self.is_signed,
        };
        is_listed && subject == self.subject.name
    }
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
/// SAML 2.0 Core, section 3.7.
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
        check_header(message, endpoint, checks)?;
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
        let subject = read_name(message, arrived, keys)?;
        // Sessions are found by the name, so Success would be a lie.
        if subject.name.is_empty() {
            return Err(Code::WrongSubject.because("the LogoutRequest has no NameID"));
        }
        let session_indexes: Vec<_> =
            message.all((SAMLP, "SessionIndex")).map(Read::content).collect();
        if session_indexes.len() > MAX_SESSION_INDEXES {
            return Err(Code::BadXml.because(format!(
                "the LogoutRequest names more than {MAX_SESSION_INDEXES} sessions"
            )));
        }
        Ok(Logout::Request(LogoutRequest {
            used,
            subject,
            session_indexes,
            is_signed: covered.is_some(),
        }))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_signed_request_names_a_session_without_listing_it() {
        let cases: [(&[&str], Option<&str>, [bool; 2]); 5] = [
            (&["1", "2"], Some("2"), [true, true]),
            (&["1"], Some("2"), [false, false]),
            (&[], Some("2"), [true, false]),
            (&["1"], None, [true, false]),
            (&[], None, [true, false]),
        ];
        for (listed, index, signed_and_unsigned) in cases {
            let requests = [true, false].map(|is_signed| LogoutRequest {
                used: ReplayId {
                    id: String::new(),
                    issued: Default::default(),
                    lapses: Default::default(),
                },
                subject: Subject { name: "alice".to_owned(), ..Subject::default() },
                session_indexes: listed.iter().map(|index| (*index).to_owned()).collect(),
                is_signed,
            });
            assert_eq!(
                requests.each_ref().map(|request| request.names("alice", index)),
                signed_and_unsigned
            );
            assert!(!requests.iter().any(|request| request.names("bob", index)));
        }
    }
}
