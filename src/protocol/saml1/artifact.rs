//! Artifacts: short references to an assertion that waits at its source.

use std::fmt;
use std::str::FromStr;

use crate::crypto::digest::sha1;
use crate::crypto::{base64, random};
use crate::protocol::decode_artifact;
use crate::refusal::{Code, Refusal};

/// Twenty opaque bytes that name a source site.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SourceId(pub [u8; 20]);

impl SourceId {
    /// The usual choice: SHA-1 of the site's URL or entity ID.
    pub fn of(name: &str) -> Self {
        Self(sha1(name.as_bytes()))
    }

    pub fn hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

impl FromStr for SourceId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        base64::decode(text).and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or_else(|| {
            format!("{text:?} is not 20 bytes in base64; `samlgate site-id URL` makes a site id")
        })
    }
}

impl fmt::Display for SourceId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&base64::encode(self.0))
    }
}

/// Two characters that say which of a site's instances issued an artifact or assertion.
#[derive(Clone, Copy, PartialEq)]
pub struct ServerId([u8; 2]);

impl ServerId {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl FromStr for ServerId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let id = <[u8; 2]>::try_from(text.as_bytes())
            .ok()
            .filter(|id| id.iter().all(u8::is_ascii_alphanumeric));
        id.map(Self).ok_or_else(|| {
            format!("{text:?} is not a server id; use two letters or digits, as in \"01\"")
        })
    }
}

impl fmt::Display for ServerId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.0))
    }
}

#[derive(Clone, PartialEq)]
pub enum Origin {
    /// Type 0x0001.
    Source(SourceId),
    /// Type 0x0002. The URL is a stranger's claim: it may select a partner, and is never called.
    Responder(String),
}

#[derive(Clone, PartialEq)]
pub struct Artifact {
    pub origin: Origin,
    pub handle: [u8; 20],
}

impl Artifact {
    pub fn generate(source: SourceId, server: Option<ServerId>) -> Self {
        let mut handle = random::bytes();
        if let (Some(ServerId(id)), Some(end)) = (server, handle.last_chunk_mut()) {
            *end = id;
        }
        Self { origin: Origin::Source(source), handle }
    }

    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let bytes = decode_artifact(text)?;
        Self::from_bytes(&bytes).ok_or_else(|| {
            Code::BadArtifact.because(format!(
                "the artifact has {} bytes and type {:02x?}; expected type 0001 with 42 bytes, \
                 or type 0002",
                bytes.len(),
                bytes.get(..2).unwrap_or_default(),
            ))
        })
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (kind, rest) = bytes.split_first_chunk::<2>()?;
        let (&first, rest) = rest.split_first_chunk::<20>()?;
        match kind {
            [0, 1] => Some(Self {
                origin: Origin::Source(SourceId(first)),
                handle: rest.try_into().ok()?,
            }),
            [0, 2] if !rest.is_empty() => Some(Self {
                origin: Origin::Responder(str::from_utf8(rest).ok()?.to_owned()),
                handle: first,
            }),
            _ => None,
        }
    }

    pub fn encode(&self) -> String {
        base64::encode(match &self.origin {
            Origin::Source(SourceId(id)) => [&[0, 1], id.as_slice(), &self.handle].concat(),
            Origin::Responder(url) => [&[0, 2], self.handle.as_slice(), url.as_bytes()].concat(),
        })
    }
}
