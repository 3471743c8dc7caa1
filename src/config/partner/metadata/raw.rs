//! The keys of a `[[partner]]` that say where its metadata is.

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
    pub cert: Option<&'a Spanned<String>>,
    pub tls: Option<Spanned<RawClientTls>>,
    pub refresh: Option<Duration>,
    pub allow_legacy_crypto: bool,
}

impl Raw<'_> {
    pub fn check(self, server: &Server, file: &File) -> Result<Option<MetadataSource>> {
        let location = match (self.metadata, self.cert) {
            (Some(at), _) if at.get_ref().contains("://") => {
                let url = HttpUrl::try_from(at.get_ref().clone())
                    .map_err(|problem| file.error(at, problem))?;
                self.on_the_web(&Spanned::new(at.span(), url.0), server, file)?
            }
            (Some(at), _) => Location::File(file.resolve(at.get_ref())),
            (None, Some(at)) => {
                return Err(file.error(at, "this is for checking `metadata`; set that too"));
            }
            (None, None) => return Ok(None),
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
        let name = format!("{}-{}.xml", self.partner, SourceId(settings).hex());
        Ok(Location::Web(
            Box::new(download),
            KeptCopy(server.state_dir.join("metadata").join(name)),
        ))
    }
}
