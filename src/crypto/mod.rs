//! Keys, hashes and encodings. Knows nothing of HTTP or XML.

pub mod base64;
pub mod random;

pub mod digest;
pub mod x509;

pub mod seal;

pub mod jws;
pub mod jwt;
