//! Certificates and private keys, in the forms in which people have them.

use openssl::pkcs12::Pkcs12;
use openssl::pkey::{PKey, Private};
use openssl::x509::X509;
use serde::Deserialize;
use toml::Spanned;

use super::file::{File, Result};
use super::values::{HttpUrl, Secret, reveal};
use crate::net::{ClientTls, Endpoint, KeyPair, ServerTrust};
use crate::xml::decode_base64;

/// PEM with any text around it, DER, or bare base64. A chain gives several.
pub fn parse_certificates(bytes: &[u8]) -> std::result::Result<Vec<X509>, String> {
    refuse_keystore(bytes)?;
    let text = crate::text::decode(bytes).unwrap_or_default();
    let from_base64 = |text| X509::from_der(&decode_base64(text)?).ok();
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

fn parse_key(bytes: &[u8], password: &str) -> std::result::Result<PKey<Private>, String> {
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

const WRONG_PASSWORD: &str = "it is encrypted, and the password (`key_password`, or `signing_key_password` in [site]) is missing or wrong";

fn open_bundle(
    bundle: &Pkcs12,
    password: &str,
) -> std::result::Result<openssl::pkcs12::ParsedPkcs12_2, String> {
    bundle.parse2(password).map_err(|error| {
        if error.to_string().contains("unsupported") {
            "it is encrypted with RC2; convert it: openssl pkcs12 -legacy -in FILE -noenc -out key-and-cert.pem"
        } else {
            WRONG_PASSWORD
        }
        .to_owned()
    })
}

fn refuse_keystore(bytes: &[u8]) -> std::result::Result<(), String> {
    if bytes.starts_with(&[0xFE, 0xED, 0xFE, 0xED]) || bytes.starts_with(&[0xCE; 4]) {
        return Err(
            "it is a Java keystore; convert it: keytool -importkeystore -srckeystore FILE \
                    -destkeystore keys.p12 -deststoretype PKCS12"
                .to_owned(),
        );
    }
    Ok(())
}

pub fn certificates(name: &Spanned<String>, file: &File) -> Result<Vec<X509>> {
    parse_certificates(&file.read(name)?).map_err(|problem| unusable(name, problem, file))
}

pub fn unusable(
    name: &Spanned<String>,
    problem: impl std::fmt::Display,
    file: &File,
) -> super::ConfigError {
    file.error(name, format!("cannot use {}: {problem}", name.get_ref()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RawKeyPair {
    pub cert: Spanned<String>,
    pub key: Spanned<String>,
    pub key_password: Option<Spanned<Secret>>,
}

impl RawKeyPair {
    pub fn load(&self, file: &File) -> Result<KeyPair> {
        let password = self
            .key_password
            .as_ref()
            .map(|secret| reveal(secret, file))
            .transpose()?
            .unwrap_or_default();
        if password.contains('\0') {
            return Err(unusable(&self.key, "its password has a NUL character", file));
        }
        let mut chain = match Pkcs12::from_der(&file.read(&self.cert)?) {
            Ok(bundle) => {
                let bundle = open_bundle(&bundle, &password)
                    .map_err(|problem| unusable(&self.cert, problem, file))?;
                bundle.cert.into_iter().chain(bundle.ca.into_iter().flatten()).collect()
            }
            Err(_) => certificates(&self.cert, file)?,
        };
        let key = parse_key(&file.read(&self.key)?, &password)
            .map_err(|problem| unusable(&self.key, problem, file))?;
        let own = chain.iter().position(|certificate| {
            certificate.public_key().is_ok_and(|public| public.public_eq(&key))
        });
        let own = own.ok_or_else(|| {
            let problem = format!("it does not match the certificate in {}; name the two files that were made together", self.cert.get_ref());
            unusable(&self.key, problem, file)
        })?;
        Ok(KeyPair { key, certificate: chain.remove(own), intermediates: chain })
    }
}

/// How to trust a server that we call, and how to show it who we are.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RawClientTls {
    ca: Option<Spanned<String>>,
    pin: Option<Spanned<String>>,
    #[serde(default)]
    legacy: bool,
    cert: Option<Spanned<String>>,
    key: Option<Spanned<String>>,
    key_password: Option<Spanned<Secret>>,
}

pub fn client_tls(raw: Option<Spanned<RawClientTls>>, file: &File) -> Result<ClientTls> {
    let Some(RawClientTls { ca, pin, legacy, cert, key, key_password }) =
        raw.map(Spanned::into_inner)
    else {
        return Ok(ClientTls::default());
    };
    let trust = match (ca, pin) {
        (Some(_), Some(pin)) => {
            return Err(file.error(&pin, "`ca` and `pin` are alternatives; keep one"));
        }
        (Some(ca), None) => ServerTrust::Authorities(certificates(&ca, file)?),
        (None, Some(pin)) => ServerTrust::Pinned(certificates(&pin, file)?),
        (None, None) => ServerTrust::SystemAuthorities,
    };
    let identity = match (cert, key) {
        (Some(cert), Some(key)) => Some(RawKeyPair { cert, key, key_password }.load(file)?),
        (Some(alone), None) | (None, Some(alone)) => {
            return Err(file.error(&alone, "`cert` and `key` go together; add the other"));
        }
        (None, None) => None,
    };
    Ok(ClientTls { trust, identity, is_legacy: legacy })
}

pub fn endpoint(url: &Spanned<HttpUrl>, tls: &ClientTls, file: &File) -> Result<Endpoint> {
    let address = url.get_ref().0.clone();
    if address.scheme() == "http" && !tls.is_default() {
        return Err(file.error(
            url,
            "TLS settings are given for this URL, but it is plain http; make it https",
        ));
    }
    Endpoint::new(address, tls)
        .map_err(|error| file.error(url, format!("cannot call this URL: {error}")))
}
