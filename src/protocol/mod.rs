//! The protocols: bytes and a time in, a verdict or a message out. No I/O, clock or store.

mod attributes;
pub mod soap;

mod checks;

mod summary;

pub mod saml1;

pub mod oidc;
pub mod saml2;

pub mod cas;
pub mod wsfed;

pub mod cas_response;
pub mod metadata;

#[cfg(test)]
mod corpus_tests;
mod summarise;

use std::fmt;

use jiff::Timestamp;

use crate::crypto::{base64, random};
use crate::identity::{Claims, Subject};
use crate::refusal::{Code, Refusal};
use crate::xml::{self, Node, Read, SignatureError};

pub use attributes::missing_groups;
pub use checks::{Checks, Expected, Finding, MAX_ASSERTIONS};
pub use summarise::summarise;
pub use summary::Summary;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    Saml1,
    Saml2,
    Cas,
    Wsfed,
    Oidc,
}

impl Protocol {
    pub const ALL: [Self; 5] = [Self::Saml1, Self::Saml2, Self::Cas, Self::Wsfed, Self::Oidc];

    /// A CAS server is known by its URL, and puts what it likes in Issuer.
    pub fn needs_issuer(self) -> bool {
        match self {
            Self::Saml1 | Self::Saml2 | Self::Wsfed | Self::Oidc => true,
            Self::Cas => false,
        }
    }

    /// Whether an artifact's SourceID selects the partner.
    pub fn has_source_ids(self) -> bool {
        match self {
            Self::Saml1 | Self::Saml2 => true,
            Self::Cas | Self::Wsfed | Self::Oidc => false,
        }
    }

    /// CAS servers put what they like there, and the ticket has bound the answer already.
    fn heeds_in_response_to(self) -> bool {
        match self {
            Self::Saml1 | Self::Saml2 | Self::Wsfed | Self::Oidc => true,
            Self::Cas => false,
        }
    }

    fn is_in_saml_metadata(self) -> bool {
        match self {
            Self::Saml1 | Self::Saml2 | Self::Wsfed => true,
            Self::Cas | Self::Oidc => false,
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Saml1 => "saml1",
            Self::Saml2 => "saml2",
            Self::Cas => "cas",
            Self::Wsfed => "wsfed",
            Self::Oidc => "oidc",
        })
    }
}

/// Whether the way that an answer came vouches for it, signature or no.
#[derive(Clone, Copy, PartialEq)]
pub enum Channel {
    Trusted,
    Untrusted,
}

/// A login that passed every check but one-time use, which needs the store.
#[derive(Clone)]
pub struct Verified {
    claims: Claims,
    replay_ids: Vec<ReplayId>,
    subject: Subject,
    /// What the partner will call this login when it ends it.
    pub session_index: Option<String>,
    pub session_ends: Option<Timestamp>,
}

/// A message that may be taken only once.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct ReplayId {
    pub id: String,
    pub issued: Timestamp,
    /// From then on, a repeat of it would fail the other checks.
    pub lapses: Timestamp,
}

impl ReplayId {
    /// Well after it lapses, since a reload may raise `clock_skew` or `assertion_timeout`.
    pub fn remembered_until(&self) -> Timestamp {
        self.lapses.checked_add(checks::OLDEST_ASSERTION).unwrap_or(Timestamp::MAX)
    }
}

impl Verified {
    pub fn into_claims(self) -> Claims {
        self.claims
    }

    pub fn replay_ids(&self) -> &[ReplayId] {
        &self.replay_ids
    }

    pub fn subject(&self) -> &Subject {
        &self.subject
    }
}

/// A message ID that is also a valid XML ID.
pub fn new_id() -> String {
    format!("_{}", random::hex::<20>())
}

/// Whole seconds in UTC, the one form that every peer reads.
fn write_time(time: Timestamp) -> String {
    format!("{time:.0}")
}

fn read_time(element: Node, attribute: &str) -> Result<Option<Timestamp>, Refusal> {
    let Some(text) = element.attr(attribute).map(str::trim) else {
        return Ok(None);
    };
    // SAML times are in UTC, whether or not they say so.
    let time = text.parse().or_else(|_| format!("{text}Z").parse());
    time.map(Some).map_err(|_| Code::BadXml.because(format!("{attribute} is not a time: {text:?}")))
}

impl From<xml::Error> for Refusal {
    fn from(error: xml::Error) -> Self {
        Code::BadXml.because(error)
    }
}

impl From<xml::DecryptionError> for Refusal {
    fn from(error: xml::DecryptionError) -> Self {
        Code::Undecryptable.because(error)
    }
}

impl From<SignatureError> for Refusal {
    fn from(error: SignatureError) -> Self {
        match error {
            SignatureError::Legacy(_) => Code::LegacyCrypto.because(format!(
                "{error}; to accept that, set allow_legacy_crypto = true for this partner"
            )),
            SignatureError::Signing => Code::Internal.because(error),
            _ => Code::BadSignature.because(error),
        }
    }
}

/// From a NameIdentifier or a NameID.
fn read_name_id(name: Node) -> Subject {
    let attribute = |key| name.attr(key).filter(|value| !value.is_empty()).map(str::to_owned);
    Subject {
        name: name.content(),
        qualifier: attribute("NameQualifier"),
        format: attribute("Format"),
        sp_qualifier: attribute("SPNameQualifier"),
    }
}

/// A sender that forgets to escape `+` in the URL delivers it as a space.
pub fn decode_artifact(text: &str) -> Result<Vec<u8>, Refusal> {
    base64::decode(&text.replace(' ', "+")).ok_or_else(|| {
        let hint =
            if text.contains('%') { "; it has a %, so its sender escaped it twice" } else { "" };
        Code::BadArtifact.because(format!("the artifact is not base64{hint}"))
    })
}

/// All the text in a Status, since providers put their reason in many places there.
fn status_message(status: Node) -> String {
    let texts = status.descendants().filter(Node::is_text).filter_map(|piece| piece.text());
    let words: Vec<_> = texts.map(str::trim).filter(|text| !text.is_empty()).collect();
    if words.is_empty() {
        String::new()
    } else {
        format!(", with the message {:?}", words.join(" "))
    }
}
