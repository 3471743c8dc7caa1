//! `[server]` and `[session]`.

pub mod acme;
pub mod limits;
pub mod pages;
pub mod store;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use ipnet::IpNet;
use jiff::SignedDuration;
use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::hosts::domain_covers;
use super::load::file::{File, Result};
use super::load::keys::{RawKeyPair, read_key, unusable};
use super::load::values::{
    HttpUrl, Network, OneOrMore, Parsed, Secret, duration, read_secret, socket_address,
};
use crate::crypto::seal::Sealer;
use crate::crypto::x509::expiry;
use crate::net::{self, OutboundProxy, ServerCertificate};
use crate::telemetry::log::{Format, LogLevel};

pub const STATE_DIR: &str = "state";

pub struct Server {
    pub listen: SocketAddr,
    /// An origin alone: its path is `/`.
    pub public_url: Url,
    pub state_dir: PathBuf,
    pub workers: usize,
    pub access_log: bool,
    pub log_format: Format,
    pub log_level: LogLevel,
    pub admin_listen: Option<SocketAddr>,
    /// Those of the `tls` key.
    pub certificates: Vec<ServerCertificate>,
    pub acme: Option<acme::Acme>,
    pub tls_expires: Option<jiff::Timestamp>,
    pub trusted_proxies: Vec<IpNet>,
    /// For the passwords that people have at apps.
    pub password_key: Option<Sealer>,
    pub outbound_proxy: Option<Arc<OutboundProxy>>,
    /// A listener for partners alone, which asks them for a certificate.
    pub soap_listener: Option<(SocketAddr, Arc<rustls::ServerConfig>)>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    listen: Spanned<String>,
    public_url: Spanned<HttpUrl>,
    state_dir: Option<String>,
    workers: Option<Spanned<usize>>,
    access_log: Option<bool>,
    #[serde(default)]
    log_format: Format,
    #[serde(default)]
    log_level: LogLevel,
    admin_listen: Option<Spanned<String>>,
    tls: Option<OneOrMore<RawKeyPair>>,
    acme: Option<acme::Raw>,
    soap_listen: Option<Spanned<String>>,
    soap_tls: Option<RawKeyPair>,
    #[serde(default)]
    trusted_proxies: Vec<Parsed<Network>>,
    password_key: Option<Spanned<Secret>>,
    outbound_proxy: Option<Spanned<Secret>>,
    no_proxy: Option<Spanned<OneOrMore<Secret>>>,
}

impl Raw {
    pub fn check(self, file: &File) -> Result<Server> {
        let public_url = self.public_url.get_ref().0.clone();
        if public_url.path() != "/" || public_url.query().is_some() {
            let origin = public_url.origin().ascii_serialization();
            return Err(file
                .error(&self.public_url, format!("public_url takes no path; write \"{origin}\"")));
        }
        let pairs = self.tls.map(|given| given.0).unwrap_or_default();
        if !pairs.is_empty() && public_url.scheme() == "http" {
            return Err(file
                .error(&self.public_url, "`tls` is set, so public_url must begin with https://"));
        }
        let soap_listener = match (&self.soap_listen, self.soap_tls.as_ref().or(pairs.first())) {
            (Some(address), Some(raw)) => {
                let tls = net::back_channel_config(&raw.load(file)?)
                    .map_err(|error| unusable(&raw.key, error, file))?;
                Some((socket_address(address, file)?, tls))
            }
            (Some(address), None) => {
                return Err(
                    file.error(address, "this listener speaks TLS; set `soap_tls` or `tls`")
                );
            }
            (None, Some(raw)) if self.soap_tls.is_some() => {
                return Err(file.error(&raw.cert, "soap_tls is for a listener; set soap_listen"));
            }
            (None, _) => None,
        };
        let loaded = pairs.iter().map(|raw| raw.load(file)).collect::<Result<Vec<_>>>()?;
        let certificates = loaded.iter().zip(&pairs).map(|(pair, raw)| {
            ServerCertificate::new(pair).map_err(|error| unusable(&raw.key, error, file))
        });
        let acme = self.acme.map(|raw| raw.check(&public_url, file)).transpose()?;
        let workers = match self.workers {
            Some(count) if (1..=1024).contains(count.get_ref()) => count.into_inner(),
            Some(count) => {
                return Err(file
                    .error(&count, "workers must be from 1 to 1024; leave it out for one a core"));
            }
            None => std::thread::available_parallelism().map_or(1, NonZeroUsize::get),
        };
        Ok(Server {
            password_key: self.password_key.map(|secret| read_key(&secret, file)).transpose()?,
            outbound_proxy: outbound_proxy(self.outbound_proxy, self.no_proxy, file)?,
            listen: socket_address(&self.listen, file)?,
            public_url,
            state_dir: file.resolve(self.state_dir.as_deref().unwrap_or(STATE_DIR)),
            workers,
            soap_listener,
            access_log: self.access_log.unwrap_or(true),
            log_format: self.log_format,
            log_level: self.log_level,
            admin_listen: self
                .admin_listen
                .map(|address| socket_address(&address, file))
                .transpose()?,
            certificates: certificates.collect::<Result<_>>()?,
            acme,
            tls_expires: loaded.iter().map(|pair| expiry(&pair.certificate)).min(),
            trusted_proxies: self
                .trusted_proxies
                .into_iter()
                .map(|Parsed(Network(range))| range)
                .collect(),
        })
    }
}

fn outbound_proxy(
    url: Option<Spanned<Secret>>,
    no_proxy: Option<Spanned<OneOrMore<Secret>>>,
    file: &File,
) -> Result<Option<Arc<OutboundProxy>>> {
    let mut exceptions = Vec::new();
    if let Some(at) = no_proxy {
        for secret in &at.get_ref().0 {
            let list = match secret {
                Secret::Environment { env } => std::env::var(env).unwrap_or_default(),
                other => read_secret(&Spanned::new(at.span(), other.clone()), file)?,
            };
            for entry in list.split([',', ' ']).filter(|entry| !entry.is_empty()) {
                exceptions.push(entry.parse().map_err(|problem| file.error(&at, problem))?);
            }
        }
    }
    let Some(url) = url else { return Ok(None) };
    match OutboundProxy::new(read_secret(&url, file)?.trim(), exceptions) {
        Some(proxy) => Ok(Some(Arc::new(proxy))),
        None => Err(file.error(
            &url,
            "write this as in \"http://proxy.example.org:3128\" or \
             \"http://user:password@proxy:3128\"",
        )),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Sessions {
    #[serde(deserialize_with = "duration")]
    pub idle_timeout: SignedDuration,
    #[serde(deserialize_with = "duration")]
    pub lifetime: SignedDuration,
    /// The longest that people may choose for their own tokens.
    #[serde(deserialize_with = "duration")]
    pub token_lifetime: SignedDuration,
    pub cookie_domain: Option<Spanned<String>>,
    /// In bytes.
    pub max_held_form: usize,
}

impl Default for Sessions {
    fn default() -> Self {
        Self {
            idle_timeout: SignedDuration::from_mins(30),
            lifetime: SignedDuration::from_hours(8),
            token_lifetime: SignedDuration::from_hours(90 * 24),
            cookie_domain: None,
            max_held_form: 1 << 20,
        }
    }
}

impl Sessions {
    pub fn check_domain(&self, public_url: &Url, file: &File) -> Result<Option<String>> {
        let Some(at) = &self.cookie_domain else { return Ok(None) };
        let domain = at.get_ref().trim().trim_start_matches('.').to_ascii_lowercase();
        if !domain.contains('.')
            || public_url.domain().is_none()
            || !domain_covers(&domain, public_url)
        {
            return Err(file.error(
                at,
                "this must be a parent domain of public_url's host, as \"example.org\" is of \
                 sso.example.org",
            ));
        }
        Ok(Some(domain))
    }
}
