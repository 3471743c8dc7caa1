//! Keys, hashes and encodings. Knows nothing of HTTP or XML.

pub mod random;
pub mod seal;
