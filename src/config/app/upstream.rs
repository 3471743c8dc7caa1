//! How an app is reached, and what it knows of its public address.

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use crate::config::load::file::{File, Result};
use crate::config::load::keys::endpoint;
use crate::config::load::values::{HttpUrl, Secret, read_secret};
use crate::net::{ClientTls, Endpoint};

#[derive(Clone)]
pub struct Ajp {
    pub secret: Option<String>,
    pub packet_bytes: usize,
}

pub fn ajp_settings(
    secret: Option<&Spanned<Secret>>,
    packet_size: Option<&Spanned<usize>>,
    file: &File,
) -> Result<Ajp> {
    if let Some(size) = packet_size.filter(|size| !(8192..=65_536).contains(size.get_ref())) {
        return Err(file
            .error(size, "this must be from 8192 to 65536, and the same as Tomcat's packetSize"));
    }
    Ok(Ajp {
        secret: secret.map(|secret| read_secret(secret, file)).transpose()?,
        packet_bytes: packet_size.map_or(8192, |size| *size.get_ref()),
    })
}

pub fn check(at: &Spanned<String>, tls: &ClientTls, file: &File) -> Result<Endpoint> {
    let text = at.get_ref();
    if let Some(path) = text.strip_prefix("unix:") {
        if path.is_empty() || !tls.is_default() {
            return Err(
                file.error(at, "write this as in \"unix:/run/app.sock\", with no upstream_tls")
            );
        }
        return Endpoint::at_socket(file.resolve(path)).map_err(|error| file.error(at, error));
    }
    let address = if text.starts_with("ajp://") {
        ajp_address(text, tls).ok_or_else(|| {
            file.error(at, "write this as in \"ajp://127.0.0.1:8009\", with no upstream_tls")
        })?
    } else {
        HttpUrl::try_from(text.clone()).map_err(|problem| file.error(at, problem))?
    };
    if address.0.path() != "/" || address.0.query().is_some() {
        return Err(file
            .error(at, "an upstream is a scheme, host and port; move the path to upstream_path"));
    }
    endpoint(&Spanned::new(at.span(), address), tls, file)
}

fn ajp_address(text: &str, tls: &ClientTls) -> Option<HttpUrl> {
    let mut url =
        Url::parse(text).ok().filter(|url| url.username().is_empty() && tls.is_default())?;
    url.set_port(url.port().or(Some(8009))).ok()?;
    if url.path().is_empty() {
        url.set_path("/");
    }
    Some(HttpUrl(url))
}

/// Which Host header the app is sent.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum UpstreamHost {
    #[default]
    Public,
    Internal,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub enum RewriteLinks {
    #[default]
    No,
    /// Listings alone. Files stay as they are, since a client may store them again.
    WebDav,
    All,
}

impl TryFrom<toml::Value> for RewriteLinks {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> std::result::Result<Self, Self::Error> {
        match (value.as_bool(), value.as_str()) {
            (Some(true), _) => Ok(Self::All),
            (Some(false), _) => Ok(Self::No),
            (_, Some("webdav")) => Ok(Self::WebDav),
            _ => Err("write true, false or \"webdav\""),
        }
    }
}
