//! `[[partner]]`: another site, in either role or both.

use std::collections::HashMap;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::admission::Logins;
use super::file::{File, Result};
use super::keys::{certificates, unusable};
use super::site::what_to_sign;
use super::values::{Name, OneOrMore, Parsed};
use super::{Destination, Message, Server, Site, Source, destination, source};
use crate::identity::{LOCAL, Namespace};
use crate::protocol::saml1::{Origin, SourceId};
use crate::refusal::{Code, Refusal};
use crate::xml::{Digest, PublicKey, Signer, Verifier};

pub struct Partner {
    pub name: String,
    /// What people see in the chooser.
    pub label: String,
    /// Never empty for a source. For a destination, the first is the audience of what we issue.
    pub issuers: Vec<String>,
    pub verifier: Verifier,
    pub require_signature: bool,
    pub source: Option<Source>,
    pub destination: Option<Destination>,
    sign: Vec<Message>,
    digest: Digest,
}

impl Partner {
    /// How to sign this kind of message for this partner, if at all.
    pub fn signer<'a>(&self, message: Message, site: &'a Site) -> Option<Signer<'a>> {
        self.mandatory_signer(site).ok().filter(|_| self.sign.contains(&message))
    }

    /// Whether calling from one of `other`'s addresses is all it takes to be this partner.
    fn can_be_posed_as_by(&self, other: &Self) -> bool {
        let (Some(own), Some(theirs)) = (&self.destination, &other.destination) else {
            return false;
        };
        let overlaps = |range: &ipnet::IpNet| {
            theirs
                .hostlist
                .ranges
                .iter()
                .any(|their| their.contains(range) || range.contains(their))
        };
        own.soap_basic.is_none()
            && !self.require_signature
            && own.hostlist.ranges.iter().any(overlaps)
    }

    /// For messages that are worthless unsigned.
    pub fn mandatory_signer<'a>(&self, site: &'a Site) -> std::result::Result<Signer<'a>, Refusal> {
        let key = site
            .signing_key
            .as_ref()
            .ok_or_else(|| Code::Internal.because("there is no site.signing_key"))?;
        Ok(Signer { key, digest: self.digest })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    name: Spanned<Name>,
    label: Option<String>,
    issuer: Option<OneOrMore<String>>,
    source_id: Option<OneOrMore<Parsed<SourceId>>>,
    #[serde(default)]
    certs: Vec<Spanned<String>>,
    #[serde(default)]
    allow_legacy_crypto: bool,
    require_signature: Option<Spanned<bool>>,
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

/// What a partner's two roles need to know while they are checked.
pub struct Context<'a> {
    pub file: &'a File,
    /// Where to point when a table lacks something.
    pub name: &'a Spanned<Name>,
    pub has_certs: bool,
    pub require_signature: bool,
    pub server: &'a Server,
    pub site: &'a Site,
}

impl Raw {
    /// Leaves the destination for later, since its `login` may name any partner.
    fn check(
        self,
        file: &File,
        server: &Server,
        site: &Site,
    ) -> Result<(Partner, Option<destination::Raw>)> {
        if self.source.is_none() && self.destination.is_none() {
            return Err(file.error(&self.name, "this partner has no role; add [partner.source] if they log people in to us, or [partner.destination] if we log people in to them"));
        }
        let issuers: Vec<_> = self
            .issuer
            .into_iter()
            .flat_map(|given| given.0)
            .filter(|issuer| !issuer.is_empty())
            .collect();
        if self.source.is_some() && issuers.is_empty() {
            return Err(file.error(
                &self.name,
                "a source needs `issuer`; set it to the Issuer in the partner's assertions",
            ));
        }
        let mut keys = Vec::new();
        for name in &self.certs {
            for certificate in certificates(name, file)? {
                keys.push(
                    PublicKey::new(&certificate)
                        .map_err(|problem| unusable(name, problem, file))?,
                );
            }
        }
        let require_signature = match self.require_signature {
            Some(at) if *at.get_ref() && keys.is_empty() => {
                return Err(file.error(
                    &at,
                    "there is no key to check signatures with; add the partner's `certs`",
                ));
            }
            given => given.is_some_and(Spanned::into_inner),
        };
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
        let context = Context {
            file,
            name: &self.name,
            has_certs: !keys.is_empty(),
            require_signature,
            server,
            site,
        };
        let source_ids = match self.source_id {
            Some(OneOrMore(given)) => given.into_iter().map(|id| id.0).collect(),
            None => issuers.iter().map(|issuer| SourceId::of(issuer)).collect(),
        };
        let partner = Partner {
            source: self.source.map(|raw| raw.check(&context, source_ids)).transpose()?,
            destination: None,
            sign: what_to_sign(self.sign, &site.sign, site.signing_key.is_some(), file)?,
            label: self.label.unwrap_or_else(|| self.name.get_ref().0.clone()),
            name: self.name.into_inner().0,
            issuers,
            verifier: Verifier { keys, allow_legacy: self.allow_legacy_crypto },
            require_signature,
            digest,
        };
        Ok((partner, self.destination))
    }
}

/// All partners, and the ways in which a message selects one.
#[derive(Default)]
pub struct Partners {
    all: Vec<Partner>,
    by_key: HashMap<Key, usize>,
    by_issuer: HashMap<String, Vec<usize>>,
}

#[derive(PartialEq, Eq, Hash)]
enum Key {
    Name(String),
    SourceId(SourceId),
    Target(String),
}

impl Partners {
    pub(super) fn check(
        raws: Vec<Raw>,
        file: &File,
        server: &Server,
        site: &Site,
        has_local: bool,
    ) -> Result<(Self, Logins)> {
        let checked = raws
            .into_iter()
            .map(|raw| Ok((raw.name.clone(), raw.check(file, server, site)?)))
            .collect::<Result<Vec<_>>>()?;
        let sources = checked.iter().filter_map(|(_, (partner, _))| {
            Some((partner.name.clone(), partner.source.as_ref()?.account.namespace()))
        });
        let logins = Logins(
            sources.chain(has_local.then(|| (LOCAL.to_owned(), Namespace::default()))).collect(),
        );

        let mut partners = Self::default();
        for (name, (mut partner, destination)) in checked {
            let context = Context {
                file,
                name: &name,
                has_certs: !partner.verifier.keys.is_empty(),
                require_signature: partner.require_signature,
                server,
                site,
            };
            partner.destination =
                destination.map(|raw| raw.check(&context, &logins)).transpose()?;
            if let Some(other) = partners.all.iter().find(|other| {
                other.can_be_posed_as_by(&partner) || partner.can_be_posed_as_by(other)
            }) {
                file.warn(&name, format!("this partner and `{}` share an address in `hostlist`, so one could ask in the other's name; tell them apart with soap_basic, a certificate or require_signature", other.name));
            }
            partners.add(partner).map_err(|problem| file.error(&name, problem))?;
        }
        Ok((partners, logins))
    }

    fn add(&mut self, partner: Partner) -> std::result::Result<(), String> {
        if partner.name == LOCAL {
            return Err("`local` is the name of our own login; choose another".to_owned());
        }
        for (key, setting) in Self::keys_of(&partner) {
            if let Some(other) = self.find(&key) {
                return Err(format!(
                    "partner `{}` has the same {setting}; each needs its own",
                    other.name
                ));
            }
            self.by_key.insert(key, self.all.len());
        }
        for issuer in &partner.issuers {
            self.by_issuer.entry(issuer.clone()).or_default().push(self.all.len());
        }
        self.all.push(partner);
        Ok(())
    }

    fn keys_of(partner: &Partner) -> Vec<(Key, &'static str)> {
        let mut keys = vec![(Key::Name(partner.name.clone()), "name")];
        keys.extend(
            partner
                .source
                .iter()
                .flat_map(|source| &source.ids)
                .map(|id| (Key::SourceId(*id), "source_id")),
        );
        let targets = partner.destination.iter().flat_map(|destination| &destination.targets);
        keys.extend(targets.map(|target| (Key::Target(target.clone()), "entry in `targets`")));
        keys
    }

    fn find(&self, key: &Key) -> Option<&Partner> {
        self.all.get(*self.by_key.get(key)?)
    }

    pub fn named(&self, name: &str) -> Option<&Partner> {
        self.find(&Key::Name(name.to_owned()))
    }

    pub fn with_issuer(&self, issuer: &str) -> impl Iterator<Item = &Partner> + Clone + use<'_> {
        self.by_issuer.get(issuer).into_iter().flatten().filter_map(|index| self.all.get(*index))
    }

    pub fn sources(&self) -> impl Iterator<Item = (&Partner, &Source)> {
        self.all.iter().filter_map(|partner| Some((partner, partner.source.as_ref()?)))
    }

    pub fn destinations(&self) -> impl Iterator<Item = (&Partner, &Destination)> {
        self.all.iter().filter_map(|partner| Some((partner, partner.destination.as_ref()?)))
    }

    pub fn source_of(&self, origin: &Origin) -> Option<&Partner> {
        match origin {
            Origin::Source(id) => self.find(&Key::SourceId(*id)),
            Origin::Responder(url) => {
                let url = Url::parse(url).ok()?;
                let is_there = |source: &Source| {
                    source.soap.as_ref().is_some_and(|soap| soap.endpoint.url == url)
                };
                self.all.iter().find(|partner| partner.source.as_ref().is_some_and(is_there))
            }
        }
    }

    /// The partner with the longest entry that is the URL's host or a parent domain of it.
    pub fn destination_of(&self, url: &Url) -> Option<(&Partner, &Destination)> {
        let port = url.port_or_known_default()?;
        let mut hosts = std::iter::successors(url.host_str(), |host| {
            url.domain().and(Some(host.split_once('.')?.1))
        });
        let entry = |name: String| self.find(&Key::Target(name));
        let partner = hosts
            .find_map(|host| entry(format!("{host}:{port}")).or_else(|| entry(host.to_owned())))?;
        Some((partner, partner.destination.as_ref()?))
    }
}
