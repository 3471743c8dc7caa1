//! Bounded XML reading, writing and signatures. Knows nothing of SAML or HTTP.

mod cost;
mod decode;
mod prune;
mod write;

mod limits;

mod read;
#[allow(unsafe_code)]
mod xmlsec;

mod keys;
mod reference;
#[cfg(test)]
mod xmlsec_tests;

mod decrypt;
mod extract;
mod signed_info;

mod sanitise;
mod signature;

mod detached;
mod encrypt;

pub use decode::decode;
pub use decrypt::{DecryptionError, decrypt};
pub use encrypt::EncryptionKey;
pub use keys::{Keys, PublicKey, SigningKey};
pub use limits::{Limits, MAX_BYTES, check_limits};
pub use prune::{Keep, prune};
pub use read::{Name, Node, Read, parse, parse_within};
pub use reference::DSIG;
pub use sanitise::sanitise;
pub use signature::{Digest, Reference, SignatureError, Signed, Signer, Verifier, is_signed};
pub use write::Element;
pub use xmlsec::exit;

/// Why a document was not read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the XML has a DTD, which is never accepted")]
    Dtd,
    #[error("the XML has more than {limit} {what}")]
    Limit { what: &'static str, limit: usize },
    #[error("the XML uses the ID {0:?} twice")]
    DuplicateId(String),
    #[error("the XML is not valid {0}")]
    Encoding(&'static str),
    #[error("the XML declares the encoding {0:?}; UTF-8, UTF-16 and ISO-8859-1 can be read")]
    UnknownEncoding(String),
    #[error("the XML is not well formed: {0}")]
    Syntax(String),
    #[error("<{parent}> lacks {child}")]
    Missing { parent: String, child: &'static str },
    #[error("<{parent}> has more than one {child}")]
    Repeated { parent: String, child: &'static str },
}

impl Error {
    fn syntax(cause: impl ToString) -> Self {
        Self::Syntax(cause.to_string())
    }
}
