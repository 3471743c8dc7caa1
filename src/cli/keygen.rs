//! New keys with self-signed certificates.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use openssl::asn1::Asn1Time;
use openssl::bn::BigNum;
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName};
use openssl::x509::{X509, X509Name};

use super::Outcome;

/// Writes `STEM.key`, readable by its owner alone, and `STEM.pem`. Replaces neither.
pub fn write_pair(stem: &Path, hosts: &[&str]) -> Outcome {
    // RSA, because it is all that old partners can verify.
    let key = PKey::from_rsa(Rsa::generate(2048)?)?;
    let certificate = self_sign(&key, hosts)?;
    write_new(&stem.with_extension("key"), &key.private_key_to_pem_pkcs8()?, 0o600)?;
    write_new(&stem.with_extension("pem"), &certificate.to_pem()?, 0o644)
}

pub fn write_new(path: &Path, content: &[u8], mode: u32) -> Outcome {
    let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
    let written = file.and_then(|mut file| file.write_all(content));
    Ok(written.map_err(|error| format!("cannot write {}: {error}", path.display()))?)
}

fn self_sign(key: &PKey<Private>, hosts: &[&str]) -> Result<X509, ErrorStack> {
    let mut name = X509Name::builder()?;
    name.append_entry_by_text(
        "CN",
        hosts.first().filter(|host| host.len() <= 64).unwrap_or(&"samlgate"),
    )?;
    let name = name.build();
    let mut alternatives = SubjectAlternativeName::new();
    for host in hosts {
        match host.parse::<std::net::IpAddr>() {
            Ok(_) => alternatives.ip(host),
            Err(_) => alternatives.dns(host),
        };
    }
    let mut certificate = X509::builder()?;
    certificate.set_version(2)?;
    certificate.set_serial_number(
        &*BigNum::from_slice(&crate::crypto::random::bytes::<16>())?.to_asn1_integer()?,
    )?;
    certificate.set_subject_name(&name)?;
    certificate.set_issuer_name(&name)?;
    certificate.set_pubkey(key)?;
    certificate.set_not_before(&*Asn1Time::days_from_now(0)?)?;
    certificate.set_not_after(&*Asn1Time::days_from_now(3650)?)?;
    certificate.append_extension(BasicConstraints::new().critical().build()?)?;
    let alternatives = alternatives.build(&certificate.x509v3_context(None, None))?;
    certificate.append_extension(alternatives)?;
    certificate.sign(key, MessageDigest::sha256())?;
    Ok(certificate.build())
}
