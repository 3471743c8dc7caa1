//! The keys that name certificates, private keys and TLS settings.

use serde::Deserialize;
use toml::Spanned;

use super::file::{ConfigError, File, Result};
use super::values::{HttpUrl, Secret, read_secret};
use crate::crypto::seal::Sealer;
use crate::crypto::x509::{Certificate, parse_certificates, parse_chain, parse_key};
use crate::net::{ClientTls, Endpoint, KeyPair, ServerTrust};
use crate::xml::{PublicKey, Verifier};

pub fn certificates(name: &Spanned<String>, file: &File) -> Result<Vec<Certificate>> {
    parse_certificates(&file.read(name)?).map_err(|problem| unusable(name, problem, file))
}

pub fn unusable(
    name: &Spanned<String>,
    problem: impl std::fmt::Display,
    file: &File,
) -> ConfigError {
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
            .map(|secret| read_secret(secret, file))
            .transpose()?
            .unwrap_or_default();
        if password.contains('\0') {
            return Err(unusable(&self.key, "its password has a NUL character", file));
        }
        let mut chain = parse_chain(&file.read(&self.cert)?, &password)
            .map_err(|problem| unusable(&self.cert, problem, file))?;
        let key = parse_key(&file.read(&self.key)?, &password)
            .map_err(|problem| unusable(&self.key, problem, file))?;
        let own = chain.iter().position(|certificate| {
            certificate.public_key().is_ok_and(|public| public.public_eq(&key))
        });
        let own = own.ok_or_else(|| {
            let problem = format!(
                "it does not match the certificate in {}; name the two files that were made \
                 together",
                self.cert.get_ref()
            );
            unusable(&self.key, problem, file)
        })?;
        Ok(KeyPair { key, certificate: chain.remove(own), intermediates: chain })
    }
}

/// How to trust a server that we call, and how to show it who we are.
#[derive(Clone, Deserialize)]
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

pub fn verifier(names: &[Spanned<String>], allow_legacy: bool, file: &File) -> Result<Verifier> {
    let mut keys = Vec::new();
    for name in names {
        for certificate in certificates(name, file)? {
            keys.push(
                PublicKey::new(&certificate).map_err(|problem| unusable(name, problem, file))?,
            );
        }
    }
    Ok(Verifier { keys, allow_legacy })
}

pub fn read_key(secret: &Spanned<Secret>, file: &File) -> Result<Sealer> {
    const MIN_SECRET_BYTES: usize = 32;
    let key = read_secret(secret, file)?;
    if key.len() < MIN_SECRET_BYTES {
        return Err(file.error(
            secret,
            format!(
                "this needs at least {MIN_SECRET_BYTES} characters; `openssl rand -hex 32` makes \
                 one"
            ),
        ));
    }
    Ok(Sealer::new(key.as_bytes()))
}
