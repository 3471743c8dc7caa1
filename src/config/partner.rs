//! `[[partner]]`: another site, in either role or both.

use std::collections::HashMap;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::file::{File, Result, suggest};
use super::keys::{certificates, unusable};
use super::site::what_to_sign;
use super::values::{Name, Parsed};
use super::{Destination, Message, Site, Source, destination, source};
use crate::identity::LOCAL;
use crate::protocol::saml1::{Origin, SourceId};
use crate::xml::{Digest, PublicKey, Signer, Verifier};

pub struct Partner {
    pub name: String,
    /// Always there for a source. For a destination, the audience of what we issue.
    pub issuer: Option<String>,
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
        let key = site.signing_key.as_ref().filter(|_| self.sign.contains(&message))?;
        Some(Signer { key, digest: self.digest })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    name: Spanned<Name>,
    issuer: Option<Spanned<String>>,
    source_id: Option<Parsed<SourceId>>,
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
    pub logins: &'a Logins,
    /// Where to point when a table lacks something.
    pub name: &'a Spanned<Name>,
    pub has_certs: bool,
}

impl Raw {
    fn check(self, file: &File, site: &Site, logins: &Logins) -> Result<Partner> {
        if self.source.is_none() && self.destination.is_none() {
            return Err(file.error(&self.name, "this partner has no role; add [partner.source] if they log people in to us, or [partner.destination] if we log people in to them"));
        }
        let issuer = self.issuer.map(Spanned::into_inner).filter(|issuer| !issuer.is_empty());
        if self.source.is_some() && issuer.is_none() {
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
        let context = Context { file, logins, name: &self.name, has_certs: !keys.is_empty() };
        let source_id = self
            .source_id
            .map_or_else(|| SourceId::of(issuer.as_deref().unwrap_or_default()), |id| id.0);
        Ok(Partner {
            source: self.source.map(|raw| raw.check(&context, source_id)).transpose()?,
            destination: self.destination.map(|raw| raw.check(&context)).transpose()?,
            sign: what_to_sign(self.sign, &site.sign, site.signing_key.is_some(), file)?,
            name: self.name.into_inner().0,
            issuer,
            verifier: Verifier { keys, allow_legacy: self.allow_legacy_crypto },
            require_signature,
            digest,
        })
    }
}

/// The names that a `login` list may hold.
pub struct Logins(Vec<String>);

impl Logins {
    pub fn new(partners: &[Raw], has_local: bool) -> Self {
        let sources = partners
            .iter()
            .filter(|raw| raw.source.is_some())
            .map(|raw| raw.name.get_ref().0.clone());
        Self(sources.chain(has_local.then(|| LOCAL.to_owned())).collect())
    }

    pub fn check(&self, names: &[Spanned<String>], file: &File) -> Result<Vec<String>> {
        let mut checked = Vec::new();
        for at in names {
            let name = at.get_ref();
            if !self.0.contains(name) {
                return Err(file.error(at, match name.as_str() {
                    LOCAL => "there is no local login; add a [login] table, or name a partner in `login`".to_owned(),
                    _ => format!("no partner called `{name}` has a [partner.source]; {}", suggest(name, self.0.iter().map(String::as_str))),
                }));
            }
            if !checked.contains(name) {
                checked.push(name.clone());
            }
        }
        Ok(checked)
    }
}

/// All partners, and the ways in which a message selects one.
#[derive(Default)]
pub struct Partners {
    all: Vec<Partner>,
    by_key: HashMap<Key, usize>,
}

#[derive(PartialEq, Eq, Hash)]
enum Key {
    Name(String),
    SourceId(SourceId),
    Target(String),
}

impl Partners {
    pub(super) fn check(raws: Vec<Raw>, file: &File, site: &Site, logins: &Logins) -> Result<Self> {
        let mut partners = Self::default();
        for raw in raws {
            let at = raw.name.clone();
            let partner = raw.check(file, site, logins)?;
            if partner.name == LOCAL {
                return Err(file.error(&at, "`local` is the name of our own login; choose another"));
            }
            for (key, setting) in Self::keys_of(&partner) {
                if let Some(other) = partners.find(&key) {
                    return Err(file.error(
                        &at,
                        format!(
                            "partner `{}` has the same {setting}; each needs its own",
                            other.name
                        ),
                    ));
                }
                partners.by_key.insert(key, partners.all.len());
            }
            partners.all.push(partner);
        }
        Ok(partners)
    }

    fn keys_of(partner: &Partner) -> Vec<(Key, &'static str)> {
        let mut keys = vec![(Key::Name(partner.name.clone()), "name")];
        keys.extend(partner.source.iter().map(|source| (Key::SourceId(source.id), "source_id")));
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

    pub fn sources(&self) -> impl Iterator<Item = (&Partner, &Source)> {
        self.all.iter().filter_map(|partner| Some((partner, partner.source.as_ref()?)))
    }

    pub fn destinations(&self) -> impl Iterator<Item = (&Partner, &Destination)> {
        self.all.iter().filter_map(|partner| Some((partner, partner.destination.as_ref()?)))
    }

    pub fn source_of(&self, origin: &Origin) -> Option<(&Partner, &Source)> {
        match origin {
            Origin::Source(id) => {
                let partner = self.find(&Key::SourceId(*id))?;
                Some((partner, partner.source.as_ref()?))
            }
            Origin::Responder(url) => {
                let url = Url::parse(url).ok()?;
                self.sources().find(|(_, source)| {
                    source.soap.as_ref().is_some_and(|soap| soap.endpoint.url == url)
                })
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
