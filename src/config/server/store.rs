//! `[store]`.

use jiff::SignedDuration;
use serde::Deserialize;
use toml::Spanned;
use url::Url;

use crate::config::load::file::{File, Result};
use crate::config::load::keys::{RawClientTls, client_tls};
use crate::config::load::values::{OneOrMore, Secret, duration_or_zero, read_secret};
use crate::crypto::x509::{Certificate, X509Error};
use crate::net::{ClientTls, ServerTrust};

#[derive(Clone)]
pub struct Redis {
    pub urls: Vec<Url>,
    pub topology: Topology,
    pub username: Option<String>,
    pub password: Option<String>,
    /// PEM, as the client wants it.
    pub authorities: Option<Vec<u8>>,
    pub certificate_and_key: Option<(Vec<u8>, Vec<u8>)>,
    /// Keeps apart the sessions of sites that share one Redis.
    pub site: String,
    pub grace: SignedDuration,
    pub cached_sessions: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Topology {
    Single,
    /// The URLs are sentinels, which know the primary by this name.
    Sentinel(String),
    Cluster,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    redis: Spanned<OneOrMore<Secret>>,
    sentinel: Option<String>,
    #[serde(default)]
    cluster: bool,
    username: Option<String>,
    password: Option<Spanned<Secret>>,
    tls: Option<Spanned<RawClientTls>>,
    #[serde(default = "a_minute", deserialize_with = "duration_or_zero")]
    grace: SignedDuration,
    cached_sessions: Option<usize>,
}

fn a_minute() -> SignedDuration {
    SignedDuration::from_secs(60)
}

impl Raw {
    pub fn check(self, file: &File, public_url: &Url) -> Result<Redis> {
        let at = Spanned::new(self.redis.span(), ());
        let mut urls = Vec::new();
        for secret in self.redis.into_inner().0 {
            let url = Url::parse(read_secret(&Spanned::new(at.span(), secret), file)?.trim()).ok();
            let url = url.filter(|url| {
                matches!(url.scheme(), "redis" | "rediss")
                    && url.has_host()
                    && url.fragment().is_none()
                    && url.path().bytes().skip(1).all(|byte| byte.is_ascii_digit())
            });
            urls.push(url.ok_or_else(|| {
                file.error(
                    &at,
                    "write this as in \"redis://127.0.0.1:6379\", or \"rediss://host:6379/0\" \
                     for TLS",
                )
            })?);
        }
        let topology = match (self.sentinel, self.cluster, urls.len()) {
            (None, false, 1) => Topology::Single,
            (Some(name), false, 1..) => Topology::Sentinel(name),
            (None, true, 1..) => Topology::Cluster,
            _ => {
                return Err(file.error(
                    &at,
                    "give one URL; or a list of them with either `sentinel` or cluster = true",
                ));
            }
        };
        let tls = client_tls(self.tls, file)?;
        if !tls.is_default() && urls.iter().any(|url| url.scheme() == "redis") {
            return Err(file.error(&at, "`tls` is set, so the URL must begin with rediss://"));
        }
        let unusable = |error| file.error(&at, error);
        let ClientTls { trust, identity, is_legacy } = tls;
        let authorities = match (trust, is_legacy) {
            (ServerTrust::SystemAuthorities, false) => None,
            (ServerTrust::Authorities(all), false) => Some(pem(&all).map_err(unusable)?),
            _ => {
                return Err(
                    file.error(&at, "for Redis, `tls` takes neither `pin` nor `legacy`; use `ca`")
                );
            }
        };
        let certificate_and_key = identity.map(|pair| {
            let chain = [vec![pair.certificate], pair.intermediates].concat();
            Ok((pem(&chain)?, pair.key.private_key_to_pem_pkcs8()?))
        });
        Ok(Redis {
            urls,
            topology,
            username: self.username,
            password: self.password.map(|secret| read_secret(&secret, file)).transpose()?,
            authorities,
            certificate_and_key: certificate_and_key.transpose().map_err(unusable)?,
            site: public_url.origin().ascii_serialization(),
            // Less would fail between two looks at a healthy server.
            grace: self.grace.max(SignedDuration::from_secs(1)),
            cached_sessions: self.cached_sessions.unwrap_or(100_000),
        })
    }
}

fn pem(certificates: &[Certificate]) -> std::result::Result<Vec<u8>, X509Error> {
    Ok(certificates
        .iter()
        .map(|one| one.to_pem())
        .collect::<std::result::Result<Vec<_>, _>>()?
        .concat())
}
