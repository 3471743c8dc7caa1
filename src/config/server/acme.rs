//! `server.acme`.

use std::net::SocketAddr;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use crate::config::load::file::{File, Result};
use crate::config::load::keys::{RawClientTls, client_tls};
use crate::config::load::values::{HttpUrl, Secret, read_secret, socket_address};
use crate::crypto::base64;
use crate::net::ClientTls;

pub struct Acme {
    pub directory: Url,
    pub email: Option<String>,
    pub tls: ClientTls,
    /// The key ID and MAC key for external account binding (RFC 8555, section 7.3.4).
    pub account_binding: Option<(String, Vec<u8>)>,
    /// With it the challenge is HTTP-01, and without it TLS-ALPN-01.
    pub http_listen: Option<SocketAddr>,
    /// If it is empty, every https host is meant.
    pub names: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    directory: Spanned<HttpUrl>,
    email: Option<String>,
    tls: Option<Spanned<RawClientTls>>,
    eab_key_id: Option<String>,
    eab_key: Option<Spanned<Secret>>,
    http_listen: Option<Spanned<String>>,
    #[serde(default)]
    names: Vec<Spanned<String>>,
}

impl Raw {
    pub fn check(self, public_url: &Url, file: &File) -> Result<Acme> {
        let at = &self.directory;
        if at.get_ref().0.scheme() != "https" || public_url.scheme() != "https" {
            return Err(
                file.error(at, "with `acme`, its directory and public_url must both be https")
            );
        }
        if self.names.is_empty() && public_url.domain().is_none() {
            return Err(file.error(at, "certificates are ordered for names; put one in public_url"));
        }
        let account_binding = match (self.eab_key_id, &self.eab_key) {
            (Some(id), Some(key)) => {
                let text = read_secret(key, file)?;
                let bytes = base64::decode(&text.replace('-', "+").replace('_', "/"));
                Some((
                    id,
                    bytes.ok_or_else(|| {
                        file.error(key, "this must be base64url, as the CA gave it")
                    })?,
                ))
            }
            (None, None) => None,
            _ => return Err(file.error(at, "eab_key_id and eab_key go together; add the other")),
        };
        let name = |at: &Spanned<String>| match url::Host::parse(at.get_ref()) {
            Ok(url::Host::Domain(name)) if !name.contains('*') => Ok(name),
            _ => Err(file.error(at, "this must be a host name, with no port or wildcard")),
        };
        Ok(Acme {
            email: self.email,
            tls: client_tls(self.tls, file)?,
            account_binding,
            http_listen: self
                .http_listen
                .map(|address| socket_address(&address, file))
                .transpose()?,
            names: self.names.iter().map(name).collect::<Result<_>>()?,
            directory: self.directory.into_inner().0,
        })
    }
}
