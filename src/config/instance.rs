//! `[[site.instance]]`: the gateways behind one load balancer.

use serde::Deserialize;
use toml::Spanned;

use super::load::file::{File, Result};
use super::load::keys::{RawClientTls, client_tls, endpoint, read_key};
use super::load::values::{HttpUrl, Parsed, Secret, read_secret};
use crate::crypto::seal::Sealer;
use crate::net::Endpoint;
use crate::protocol::saml1::{ServerId, SourceId};

pub const INSTANCE_PATH: &str = "/_sso/instance";

pub struct Instances {
    pub own: Instance,
    pub others: Vec<Instance>,
    pub seal: Sealer,
}

pub struct Instance {
    pub id: ServerId,
    pub issuer: String,
    pub source_id: SourceId,
    pub endpoint: Endpoint,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    id: Spanned<Parsed<ServerId>>,
    url: Spanned<HttpUrl>,
    tls: Option<Spanned<RawClientTls>>,
    issuer: Option<String>,
    source_id: Option<Parsed<SourceId>>,
}

/// `site` is the issuer and SourceID of an instance that has none of its own.
pub fn check(
    raws: Vec<Raw>,
    server_id: Option<Spanned<Secret>>,
    secret: Option<Spanned<Secret>>,
    site: (&str, SourceId),
    file: &File,
) -> Result<Option<Instances>> {
    let incomplete = "[[site.instance]], site.server_id and site.instance_secret go together; \
                      add what is missing";
    let (server_id, secret) = match (raws.first(), server_id, secret) {
        (None, None, None) => return Ok(None),
        (Some(_), Some(server_id), Some(secret)) => (server_id, secret),
        (Some(first), ..) => return Err(file.error(&first.id, incomplete)),
        (None, Some(at), _) | (None, _, Some(at)) => return Err(file.error(&at, incomplete)),
    };
    let mut all: Vec<Instance> = Vec::new();
    for mut raw in raws {
        let id = raw.id.get_ref().0;
        if all.iter().any(|other| other.id == id) {
            return Err(file.error(&raw.id, "another instance has this id; give each its own"));
        }
        raw.url.get_mut().0.set_path(INSTANCE_PATH);
        all.push(Instance {
            id,
            source_id: raw
                .source_id
                .map(|id| id.0)
                .or(raw.issuer.as_deref().map(SourceId::of))
                .unwrap_or(site.1),
            issuer: raw.issuer.unwrap_or_else(|| site.0.to_owned()),
            endpoint: endpoint(&raw.url, &client_tls(raw.tls, file)?, file)?,
        });
    }
    let own_id = read_secret(&server_id, file)?;
    let own = all.iter().position(|instance| own_id.parse() == Ok(instance.id));
    let own = own.ok_or_else(|| {
        file.error(
            &server_id,
            format!("no [[site.instance]] has the id {own_id:?}; name one of them"),
        )
    })?;
    Ok(Some(Instances { own: all.remove(own), others: all, seal: read_key(&secret, file)? }))
}
