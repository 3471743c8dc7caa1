//! The protocols: bytes and a time in, a verdict or a message out. No I/O, clock or store.

mod checks;
pub mod saml1;
pub mod soap;
mod summary;

use jiff::Timestamp;

pub use checks::{Checks, Expected, MAX_ASSERTIONS};
pub use summary::summarise;

use crate::identity::{Claims, Proof};
use crate::refusal::{Code, Refusal};
use crate::xml::{self, Node, Read, SignatureError};

/// A login that passed every check but one-time use, which needs the store.
pub struct Verified {
    claims: Claims,
    uses: Vec<Use>,
    subject: Subject,
}

/// A name for a person. It is empty where a message gives none.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Subject {
    pub name: String,
    pub qualifier: Option<String>,
    pub format: Option<String>,
}

impl Subject {
    fn is_same(&self, other: &Self) -> bool {
        let format = |subject: &Self| {
            subject.format.clone().filter(|format| !format.ends_with(":nameid-format:unspecified"))
        };
        self.name == other.name
            && self.qualifier == other.qualifier
            && format(self) == format(other)
    }
}

/// An assertion's ID, and how long a repeat of it would pass the other checks.
pub struct Use {
    pub id: String,
    pub until: Timestamp,
}

impl Verified {
    pub fn uses(&self) -> &[Use] {
        &self.uses
    }

    pub fn subject(&self) -> &Subject {
        &self.subject
    }
}

impl Proof for Verified {
    fn into_claims(self) -> Claims {
        self.claims
    }
}

/// A message ID that is also a valid XML ID.
pub fn new_id() -> String {
    format!("_{}", crate::random::hex::<20>())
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
