//! Certificates and private keys, in the forms in which people have them.

#![allow(clippy::disallowed_types, reason = "this module may use OpenSSL")]

use jiff::Timestamp;
use openssl::asn1::Asn1Time;
use openssl::bn::BigNum;
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkcs12::{ParsedPkcs12_2, Pkcs12};
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName};
use openssl::x509::{X509, X509Name};

use super::{base64, random};

pub type Certificate = X509;
pub type PrivateKey = PKey<Private>;
pub type X509Error = ErrorStack;

const WRONG_PASSWORD: &str = "it is encrypted, and the password (`key_password`, or \
                              `signing_key_password` in [site]) is missing or wrong";

/// PEM with any text around it, DER, or bare base64. A chain gives several.
pub fn parse_certificates(bytes: &[u8]) -> Result<Vec<X509>, String> {
    refuse_keystore(bytes)?;
    let text = crate::text::decode(bytes).unwrap_or_default();
    let from_base64 = |text| X509::from_der(&base64::decode(text)?).ok();
    let blocks = text.split("-----BEGIN CERTIFICATE-----").skip(1);
    let found = match blocks
        .map(|block| from_base64(block.split_once("-----END")?.0))
        .collect::<Option<Vec<_>>>()
    {
        Some(none) if none.is_empty() => {
            X509::from_der(bytes).ok().or_else(|| from_base64(&text)).map(|one| vec![one])
        }
        found => found,
    };
    found.ok_or_else(|| "it holds no whole certificate; give one as PEM, DER or base64".to_owned())
}

/// The same, or all the certificates of a PKCS#12 bundle.
pub fn parse_chain(bytes: &[u8], password: &str) -> Result<Vec<Certificate>, String> {
    let Ok(bundle) = Pkcs12::from_der(bytes) else { return parse_certificates(bytes) };
    let bundle = open_bundle(&bundle, password)?;
    Ok(bundle.cert.into_iter().chain(bundle.ca.into_iter().flatten()).collect())
}

pub fn parse_key(bytes: &[u8], password: &str) -> Result<PKey<Private>, String> {
    refuse_keystore(bytes)?;
    let text = crate::text::decode(bytes).unwrap_or_default();
    if text.contains("PRIVATE KEY-----") {
        // OpenSSL wants an empty line after the last header, and no other.
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let pem: String = lines
            .flat_map(|line| [line, if line.starts_with("DEK-Info:") { "\n\n" } else { "\n" }])
            .collect();
        return PKey::private_key_from_pem_passphrase(pem.as_bytes(), password.as_bytes()).map_err(
            |_| {
                if text.contains("ENCRYPTED") {
                    WRONG_PASSWORD
                } else {
                    "its private key is damaged"
                }
                .to_owned()
            },
        );
    }
    match Pkcs12::from_der(bytes) {
        Ok(bundle) => open_bundle(&bundle, password)?.pkey,
        Err(_) => PKey::private_key_from_der(bytes).ok(),
    }
    .ok_or_else(|| "it holds no private key; give one as PEM, DER or PKCS#12".to_owned())
}

fn open_bundle(bundle: &Pkcs12, password: &str) -> Result<ParsedPkcs12_2, String> {
    bundle.parse2(password).map_err(|error| {
        if error.to_string().contains("unsupported") {
            "it is encrypted with RC2; convert it: openssl pkcs12 -legacy -in FILE -noenc -out \
             key-and-cert.pem"
        } else {
            WRONG_PASSWORD
        }
        .to_owned()
    })
}

fn refuse_keystore(bytes: &[u8]) -> Result<(), String> {
    if bytes.starts_with(&[0xFE, 0xED, 0xFE, 0xED]) || bytes.starts_with(&[0xCE; 4]) {
        return Err(
            "it is a Java keystore; convert it: keytool -importkeystore -srckeystore FILE \
                    -destkeystore keys.p12 -deststoretype PKCS12"
                .to_owned(),
        );
    }
    Ok(())
}

pub fn expiry(certificate: &Certificate) -> Timestamp {
    timestamp(certificate.not_after())
}

pub fn valid_from(certificate: &Certificate) -> Timestamp {
    timestamp(certificate.not_before())
}

fn timestamp(time: &openssl::asn1::Asn1TimeRef) -> Timestamp {
    let since_epoch = Asn1Time::from_unix(0).and_then(|epoch| epoch.diff(time)).ok();
    let seconds = since_epoch.map(|since| i64::from(since.days) * 86_400 + i64::from(since.secs));
    seconds.and_then(|seconds| Timestamp::from_second(seconds).ok()).unwrap_or(Timestamp::MAX)
}

/// A new RSA key, which is all that old partners can verify, and its certificate.
pub fn generate_pair(hosts: &[&str]) -> Result<(PrivateKey, Certificate), X509Error> {
    let key = PKey::from_rsa(Rsa::generate(2048)?)?;
    let certificate = self_sign(&key, hosts)?;
    Ok((key, certificate))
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
    certificate
        .set_serial_number(&*BigNum::from_slice(&random::bytes::<16>())?.to_asn1_integer()?)?;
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
