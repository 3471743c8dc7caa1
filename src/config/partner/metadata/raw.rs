//! The keys of a `[[partner]]` that say where its metadata is.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use toml::Spanned;
use url::Url;

use super::copy::KeptCopy;
use super::download::Download;
use super::{Location, MetadataSource};
use crate::config::load::file::{File, Result};
use crate::config::load::keys::{RawClientTls, client_tls, verifier};
use crate::config::load::values::{Duration, HttpUrl};
use crate::config::server::Server;
use crate::crypto::digest::sha1;
use crate::protocol::saml1::SourceId;
use crate::telemetry::dependency::Dependency;

pub struct Raw<'a> {
    pub partner: &'a str,
    pub entity_id: Option<&'a String>,
    pub metadata: Option<&'a Spanned<String>>,
    pub mdq: Option<&'a Spanned<HttpUrl>>,
    pub cert: Option<&'a Spanned<String>>,
    pub tls: Option<Spanned<RawClientTls>>,
    pub refresh: Option<Duration>,
    pub allow_legacy_crypto: bool,
}

impl Raw<'_> {
    pub fn check(self, server: &Server, file: &File) -> Result<Option<MetadataSource>> {
        let location = match (self.metadata, self.mdq) {
            (Some(at), Some(_)) => {
                return Err(file.error(at, "`metadata` and `mdq` are alternatives; keep one"));
            }
            (None, Some(base)) => {
                let entity_id = self
                    .entity_id
                    .ok_or_else(|| file.error(base, "set `issuer` to the entity ID to ask for"))?;
                self.on_the_web(
                    &Spanned::new(base.span(), query_url(&base.get_ref().0, entity_id)),
                    server,
                    file,
                )?
            }
            (Some(at), None) if at.get_ref().contains("://") => {
                let url = HttpUrl::try_from(at.get_ref().clone())
                    .map_err(|problem| file.error(at, problem))?;
                self.on_the_web(&Spanned::new(at.span(), url.0), server, file)?
            }
            (Some(at), None) => Location::File(file.resolve(at.get_ref())),
            (None, None) => {
                return self.cert.map_or(Ok(None), |at| {
                    Err(file.error(at, "this is for checking `metadata`; set that too"))
                });
            }
        };
        let verifier = self
            .cert
            .map(|name| verifier(std::slice::from_ref(name), self.allow_legacy_crypto, file));
        Ok(Some(MetadataSource {
            location,
            entity_id: self.entity_id.cloned(),
            verifier: verifier.transpose()?,
            refresh: Duration::or_seconds(self.refresh, 3600),
            health: Dependency::register("metadata", self.partner),
        }))
    }

    fn on_the_web(&self, url: &Spanned<Url>, server: &Server, file: &File) -> Result<Location> {
        let download = Download {
            url: url.get_ref().clone(),
            tls: client_tls(self.tls.clone(), file)?,
            proxy: server.outbound_proxy.clone(),
            is_signed: self.cert.is_some(),
            is_mdq: self.mdq.is_some(),
        };
        if !download.is_safe(&download.url) {
            return Err(file.error(
                url,
                "anyone on the way could change this; use https, or set metadata_cert",
            ));
        }
        // A copy that was accepted under other settings must not be found.
        let certificate = self.cert.map(|name| file.read(name)).transpose()?.unwrap_or_default();
        let entity_id = self.entity_id.map_or(&[][..], String::as_bytes);
        let settings =
            sha1(&[download.url.as_str().as_bytes(), entity_id, &certificate].join(&b'\n'));
        let name = format!("{}-{}", self.partner, SourceId(settings).hex());
        Ok(Location::Web(Box::new(download), KeptCopy::new(&server.state_dir, &name)))
    }
}

/// draft-young-md-query, section 3.2.1.
fn query_url(base: &Url, entity_id: &str) -> Url {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    // Federations publish their base URL both with this last segment and without.
    let stem = base.path().trim_end_matches('/').trim_end_matches("/entities");
    let mut url = base.clone();
    url.set_path(&format!("{stem}/entities/{}", utf8_percent_encode(entity_id, RESERVED)));
    url
}
