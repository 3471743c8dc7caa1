//! New keys with self-signed certificates.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::Outcome;
use crate::crypto::x509::generate_pair;

/// Writes `STEM.key`, readable by its owner alone, and `STEM.pem`. Replaces neither.
pub fn write_pair(stem: &Path, hosts: &[&str]) -> Outcome {
    let (key, certificate) = generate_pair(hosts)?;
    write_new(&stem.with_extension("key"), &key.private_key_to_pem_pkcs8()?, 0o600)?;
    write_new(&stem.with_extension("pem"), &certificate.to_pem()?, 0o644)
}

pub fn write_new(path: &Path, content: &[u8], mode: u32) -> Outcome {
    let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    let written = file.and_then(|mut file| file.write_all(content));
    Ok(written.map_err(|error| format!("cannot write {}: {error}", path.display()))?)
}
