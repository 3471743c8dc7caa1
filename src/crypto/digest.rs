//! Hashes, and comparing secrets.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};

use super::base64;

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    digest(&SHA256, bytes).as_ref().first_chunk().copied().unwrap_or_default()
}

/// For names, such as a SourceID. Never where a collision would matter.
pub fn sha1(bytes: &[u8]) -> [u8; 20] {
    digest(&SHA1_FOR_LEGACY_USE_ONLY, bytes).as_ref().first_chunk().copied().unwrap_or_default()
}

/// Each part follows its length, so that no two lists hash alike.
pub fn sha256_of_list(parts: &[&str]) -> [u8; 32] {
    let mut bytes = Vec::new();
    for part in parts {
        bytes.extend_from_slice(&(part.len() as u64).to_be_bytes());
        bytes.extend_from_slice(part.as_bytes());
    }
    sha256(&bytes)
}

/// SHA-256, in base64.
pub fn fingerprint(text: &str) -> String {
    base64::encode(sha256(text.as_bytes()))
}

/// Takes a time that tells nothing of either secret's content.
pub fn is_same_secret(one: &[u8], other: &[u8]) -> bool {
    verify_slices_are_equal(&sha256(one), &sha256(other)).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hashes_are_those_of_fips_180() {
        assert_eq!(fingerprint("abc"), "ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=");
        assert_eq!(base64::encode(sha1(b"abc")), "qZk+NkcGgWq6PiVxeFDCbJzQ2J0=");
    }

    #[test]
    fn where_a_list_is_divided_changes_its_hash() {
        assert_ne!(sha256_of_list(&["ab", "c"]), sha256_of_list(&["a", "bc"]));
    }
}
