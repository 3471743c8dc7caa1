//! `[[partner]]`: another site, in either role or both.

pub mod caller;
pub mod metadata;
pub mod service_provider;

pub mod endpoints;

pub mod destination;
pub mod source;

use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use serde::Deserialize;
use toml::Spanned;

use super::load::file::{File, Result};
use super::load::keys::{RawClientTls, verifier};
use super::load::values::{Duration, HttpUrl, Name, OneOrMore, Parsed};
use super::site::what_to_sign;
use super::{Destination, Message, Server, Site, Source};
use crate::protocol::Protocol;
use crate::protocol::saml1::SourceId;
use crate::refusal::{Code, Refusal};
use crate::telemetry::dependency::Dependency;
use crate::xml::{Digest, Signer};
use endpoints::{Overrides, PartnerEndpoints};
use metadata::{Fetched, MetadataSource};
use source::{ClientCredentials, OidcSource, SourceProtocol};

pub struct Partner {
    pub name: String,
    /// What people see in the chooser.
    pub label: String,
    /// For a destination, the first is the audience of what we issue.
    pub issuers: Vec<String>,
    pub source_ids: Vec<SourceId>,
    pub require_signature: bool,
    pub source: Option<Source>,
    pub destination: Option<Destination>,
    pub metadata: Option<MetadataSource>,
    /// Of its back channel.
    pub health: Arc<Dependency>,
    /// What was fetched while the configuration loaded, until the first refresh takes it.
    pub(super) just_fetched: Mutex<Option<Fetched>>,
    remote: ArcSwap<PartnerEndpoints>,
    overrides: Overrides,
    sign: Vec<Message>,
    digest: Digest,
}

impl Partner {
    pub fn remote(&self) -> Arc<PartnerEndpoints> {
        self.remote.load_full()
    }

    pub fn as_source(&self) -> std::result::Result<&Source, Refusal> {
        self.source.as_ref().ok_or_else(|| self.lacks("[partner.source]"))
    }

    pub fn as_destination(&self) -> std::result::Result<&Destination, Refusal> {
        self.destination.as_ref().ok_or_else(|| self.lacks("[partner.destination]"))
    }

    fn lacks(&self, table: &str) -> Refusal {
        Code::UnknownPartner.because(format!("`{}` has no {table}", self.name))
    }

    pub fn speaks(&self, protocol: Protocol) -> bool {
        self.source.as_ref().is_some_and(|source| source.protocol.name() == protocol)
    }

    pub fn oidc(&self) -> Option<&OidcSource> {
        let SourceProtocol::Oidc(source) = &self.source.as_ref()?.protocol else { return None };
        Some(source)
    }

    /// Whether a login with it can begin at our side.
    pub fn can_be_asked(&self) -> bool {
        self.oidc().is_some() || (self.source.is_some() && self.remote().login.is_some())
    }

    /// Blocks. It fetches the metadata and takes it into use, unless loading has just done that.
    pub fn refresh_metadata(
        &self,
        source: &MetadataSource,
    ) -> std::result::Result<Fetched, String> {
        if let Some(fetched) = self.just_fetched.lock().ok().and_then(|mut fetched| fetched.take())
        {
            return Ok(fetched);
        }
        let fetched =
            source.fetch().and_then(|fetched| self.update_metadata(&fetched).map(|()| fetched));
        source.health.set_up(fetched.is_ok());
        fetched
    }

    /// On any doubt the old stays.
    fn update_metadata(&self, fetched: &Fetched) -> std::result::Result<(), String> {
        if !self.issuers.contains(&fetched.entity.id) {
            return Err(format!(
                "its entityID is now {:?}; if that is right, set `issuer` to it",
                fetched.entity.id
            ));
        }
        self.remote.store(Arc::new(self.overrides.merge(Some(&fetched.entity))?));
        Ok(())
    }

    /// How to sign this kind of message for this partner, if at all.
    pub fn signer<'a>(&self, message: Message, site: &'a Site) -> Option<Signer<'a>> {
        let is_wanted = self.sign.contains(&message)
            || (message == Message::Request && self.remote.load().wants_signed_requests);
        if is_wanted { self.mandatory_signer(site).ok() } else { None }
    }

    /// For messages that are worthless unsigned.
    pub fn mandatory_signer<'a>(&self, site: &'a Site) -> std::result::Result<Signer<'a>, Refusal> {
        let key = site
            .keys
            .first()
            .ok_or_else(|| Code::Internal.because("there is no site.signing_key"))?;
        Ok(Signer { key, digest: self.digest })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    pub name: Spanned<Name>,
    label: Option<String>,
    issuer: Option<OneOrMore<String>>,
    source_id: Option<OneOrMore<Parsed<SourceId>>>,
    #[serde(default)]
    certs: Vec<Spanned<String>>,
    metadata: Option<Spanned<String>>,
    mdq: Option<Spanned<HttpUrl>>,
    metadata_cert: Option<Spanned<String>>,
    metadata_tls: Option<Spanned<RawClientTls>>,
    metadata_refresh: Option<Duration>,
    #[serde(default)]
    allow_legacy_crypto: bool,
    #[serde(default)]
    require_signature: bool,
    sign: Option<Spanned<Vec<Message>>>,
    sign_with: Option<Spanned<Algorithm>>,
    source: Option<source::Raw>,
    destination: Option<destination::Raw>,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
enum Algorithm {
    RsaSha256,
    RsaSha1,
}

/// A partner whose destination is left for later, since its `login` may name any other partner.
pub struct Unfinished {
    pub partner: Partner,
    pub destination: Option<destination::Raw>,
    pub fetched: Option<Fetched>,
}

impl Raw {
    pub fn check(mut self, file: &File, server: &Server, site: &Site) -> Result<Unfinished> {
        let mut issuers: Vec<_> = self
            .issuer
            .take()
            .into_iter()
            .flat_map(|given| given.0)
            .filter(|issuer| !issuer.is_empty())
            .collect();
        let metadata = metadata::Raw {
            partner: &self.name.get_ref().0,
            entity_id: issuers.first(),
            metadata: self.metadata.as_ref(),
            mdq: self.mdq.as_ref(),
            cert: self.metadata_cert.as_ref(),
            tls: self.metadata_tls.take(),
            refresh: self.metadata_refresh,
            allow_legacy_crypto: self.allow_legacy_crypto,
        };
        let metadata = metadata.check(server, file)?;
        let at_metadata = |problem: String| match self
            .metadata
            .as_ref()
            .map(Spanned::span)
            .or(self.mdq.as_ref().map(Spanned::span))
        {
            Some(span) => {
                file.error(&Spanned::new(span, ()), format!("cannot use the metadata: {problem}"))
            }
            None => file.error(&self.name, problem),
        };
        let fetched =
            metadata.as_ref().map(MetadataSource::load).transpose().map_err(at_metadata)?;
        let entity = fetched.as_ref().map(|fetched| &fetched.entity);
        if issuers.is_empty() {
            issuers.extend(entity.map(|entity| entity.id.clone()));
        }

        let raw_source = self.source.or_else(|| {
            (entity.is_some() && self.destination.is_none()).then(source::Raw::default)
        });
        if raw_source.is_none() && self.destination.is_none() {
            return Err(file.error(
                &self.name,
                "this partner has no role; add [partner.source] if they log people in to us, or \
                 [partner.destination] if we log people in to them",
            ));
        }
        let mut overrides = Overrides {
            verifier: verifier(&self.certs, self.allow_legacy_crypto, file)?,
            issuer: issuers.first().cloned(),
            proxy: server.outbound_proxy.clone(),
            ..Overrides::default()
        };
        overrides.service_provider =
            self.destination.as_ref().and_then(destination::Raw::service_provider);
        let source = raw_source
            .map(|raw| raw.check(&self.name, &mut overrides, entity, file))
            .transpose()?;
        overrides
            .source_role(entity)
            .map_err(|problem| at_metadata(problem).of_wrong_protocol())?;
        let remote = overrides.merge(entity).map_err(at_metadata)?;
        if let Some(problem) =
            incomplete(source.as_ref(), &remote, &issuers, self.require_signature, site)
        {
            return Err(file.error(&self.name, problem));
        }
        let digest =
            match self.sign_with.filter(|algorithm| *algorithm.get_ref() == Algorithm::RsaSha1) {
                Some(at) if !self.allow_legacy_crypto => {
                    return Err(file.error(
                        &at,
                        "SHA-1 is weak; to use it all the same, set allow_legacy_crypto = true",
                    ));
                }
                Some(_) => Digest::Sha1,
                None => Digest::Sha256,
            };
        let name = self.name.into_inner().0;
        let partner = Partner {
            health: Dependency::register("partner", &name),
            label: self.label.unwrap_or_else(|| name.clone()),
            name,
            source_ids: match self.source_id {
                Some(OneOrMore(given)) => given.into_iter().map(|id| id.0).collect(),
                None => issuers.iter().map(|issuer| SourceId::of(issuer)).collect(),
            },
            issuers,
            require_signature: self.require_signature,
            source,
            destination: None,
            metadata,
            just_fetched: Mutex::default(),
            remote: ArcSwap::from_pointee(remote),
            overrides,
            sign: what_to_sign(self.sign, &site.sign, !site.keys.is_empty(), file)?,
            digest,
        };
        Ok(Unfinished { partner, destination: self.destination, fetched })
    }
}

/// What a partner lacks in order to work, if anything.
fn incomplete(
    source: Option<&Source>,
    remote: &PartnerEndpoints,
    issuers: &[String],
    require_signature: bool,
    site: &Site,
) -> Option<&'static str> {
    let as_destination = remote.service_provider.as_ref().filter(|_| source.is_none());
    if require_signature
        && as_destination.map_or(&remote.verifier, |provider| &provider.verifier).keys.is_empty()
    {
        return Some(
            "there is no key for require_signature to check with; add the partner's `certs`",
        );
    }
    let protocol = &source?.protocol;
    if issuers.is_empty() && protocol.name().needs_issuer() {
        return Some(
            "a source needs `issuer`; set it to the Issuer in the partner's assertions, or give \
             its `metadata`",
        );
    }
    if remote.wants_signed_requests && site.keys.is_empty() {
        return Some(
            "this partner wants signed requests; set signing_key and signing_cert in [site]",
        );
    }
    if let SourceProtocol::Oidc(oidc) = protocol
        && matches!(oidc.credentials, ClientCredentials::PrivateKeyJwt(_))
        && site.keys.is_empty()
    {
        return Some("private_key_jwt needs a key; set signing_key and signing_cert in [site]");
    }
    protocol.lacks(remote)
}
