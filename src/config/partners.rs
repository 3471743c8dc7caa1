//! All partners, and the ways in which a message selects one.

use std::collections::HashMap;
use std::sync::Arc;

use url::Url;

use super::load::file::{File, Result};
use super::local::login::Login;
use super::partner::destination::{Context, DestinationProtocol};
use super::partner::source::OidcSource;
use super::partner::{Raw, Unfinished};
use super::providers::Logins;
use super::{Destination, Partner, Server, Site, Source};
use crate::identity::{LOCAL, Namespace};
use crate::protocol::Protocol;
use crate::protocol::saml1::{Origin, SourceId};
use crate::refusal::{Code, Refusal};

/// The longest entity ID (SAML 2.0 Core, section 8.3.6).
const MAX_ISSUER_CHARACTERS: usize = 1024;

#[derive(Default)]
pub struct Partners {
    all: Vec<Arc<Partner>>,
    by_key: HashMap<Key, usize>,
    by_issuer: HashMap<String, Vec<usize>>,
}

#[derive(PartialEq, Eq, Hash)]
enum Key {
    Name(String),
    SourceId(Protocol, SourceId),
    Target(String),
    Destination(DestinationProtocol, String),
}

impl Partners {
    pub(super) fn check(
        raws: Vec<Raw>,
        file: &File,
        server: &Server,
        site: &Site,
        login: Option<&Login>,
    ) -> Result<(Self, Logins)> {
        let checked = raws
            .into_iter()
            .map(|raw| Ok((raw.name.clone(), raw.check(file, server, site)?)))
            .collect::<Result<Vec<_>>>()?;
        let namespace = |partner: &Partner| {
            Some((partner.name.clone(), partner.source.as_ref()?.account.namespace()))
        };
        let sources = checked.iter().filter_map(|(_, unfinished)| namespace(&unfinished.partner));
        let logins = Logins(
            sources.chain(login.map(|_| (LOCAL.to_owned(), Namespace::default()))).collect(),
        );

        let mut partners = Self::default();
        for (name, Unfinished { mut partner, destination, fetched }) in checked {
            if partner.source.as_ref().is_some_and(|source| source.lookup.is_some())
                && login.is_none_or(|login| login.ldap.is_none())
            {
                return Err(file.error(
                    &name,
                    "`lookup` searches the directory in [login.ldap]; add that table",
                ));
            }
            let described =
                fetched.as_ref().and_then(|fetched| fetched.entity.destination.as_ref());
            // Its metadata may offer SAML 1.x too, which would go round its names and its encryption.
            let protocol = destination.as_ref().map(|raw| raw.protocol);
            let described = described.filter(|_| protocol == Some(DestinationProtocol::Saml1));
            if protocol == Some(DestinationProtocol::Saml1)
                && described.is_none()
                && fetched.as_ref().is_some_and(|fetched| fetched.entity.service_provider.is_some())
            {
                file.warn(
                    &name,
                    "its metadata offers SAML 2.0 alone; set protocol = \"saml2\" in \
                     [partner.destination]",
                );
            }
            let context = Context {
                file,
                name: &name,
                require_signature: partner.require_signature,
                has_issuer: !partner.issuers.is_empty(),
                described,
                logins: &logins,
                server,
                site,
            };
            partner.destination = destination.map(|raw| raw.check(&context)).transpose()?;
            partner.just_fetched = fetched.filter(|fetched| fetched.is_new).into();
            if let Some((other, _)) = partner.destination.as_ref().and_then(|_| {
                partners
                    .destinations()
                    .find(|(other, _)| can_pose_as(other, &partner) || can_pose_as(&partner, other))
            }) {
                file.warn(
                    &name,
                    format!(
                        "this partner and `{}` share an address in `hostlist`, so one could ask \
                         in the other's name; tell them apart with soap_basic, a certificate or \
                         require_signature",
                        other.name
                    ),
                );
            }
            partners.add(partner).map_err(|problem| file.error(&name, problem))?;
        }
        Ok((partners, logins))
    }

    fn add(&mut self, partner: Partner) -> std::result::Result<(), String> {
        if partner.name == LOCAL {
            return Err("`local` is the name of our own login; choose another".to_owned());
        }
        let mut keys = vec![(Key::Name(partner.name.clone()), "name")];
        let protocol = partner.source.as_ref().map(|source| source.protocol.name());
        if let Some(protocol) = protocol.filter(|protocol| protocol.has_source_ids()) {
            let ids = partner.source_ids.iter();
            keys.extend(ids.map(|id| (Key::SourceId(protocol, *id), "source_id or issuer")));
        }
        let targets = partner.destination.iter().flat_map(|destination| &destination.saml1.targets);
        keys.extend(targets.map(|target| (Key::Target(target.clone()), "entry in `targets`")));
        if let Some(destination) =
            partner.destination.as_ref().filter(|own| own.protocol != DestinationProtocol::Saml1)
        {
            let issuers = partner
                .issuers
                .iter()
                .map(|issuer| Key::Destination(destination.protocol, issuer.clone()));
            keys.extend(issuers.map(|key| (key, "issuer")));
        }
        for (key, setting) in keys {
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
        self.all.push(Arc::new(partner));
        Ok(())
    }

    fn find(&self, key: &Key) -> Option<&Arc<Partner>> {
        self.all.get(*self.by_key.get(key)?)
    }

    pub fn all(&self) -> &[Arc<Partner>] {
        &self.all
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Partner>> {
        self.find(&Key::Name(name.to_owned()))
    }

    pub fn require(&self, name: &str) -> std::result::Result<&Arc<Partner>, Refusal> {
        self.named(name)
            .ok_or_else(|| Code::UnknownPartner.because(format!("there is no partner {name:?}")))
    }

    /// The source that has this issuer and speaks this protocol. No other protocol will do, or a
    /// partner's weakest would be the one that counts.
    pub fn idp_by_issuer(
        &self,
        protocol: Protocol,
        issuer: &str,
    ) -> std::result::Result<&Arc<Partner>, Refusal> {
        let mut candidates = self.with_issuer(issuer).filter(|partner| partner.speaks(protocol));
        let with_keys =
            candidates.clone().find(|partner| !partner.remote().verifier.keys.is_empty());
        with_keys.or(candidates.next()).ok_or_else(|| {
            let issuer: String = issuer.chars().take(MAX_ISSUER_CHARACTERS).collect();
            Code::UnknownPartner
                .because(format!("no source has protocol = \"{protocol}\" and issuer = {issuer:?}"))
        })
    }

    pub fn destination_by_issuer(
        &self,
        protocol: DestinationProtocol,
        issuer: &str,
    ) -> std::result::Result<&Arc<Partner>, Refusal> {
        let issuer: String = issuer.chars().take(MAX_ISSUER_CHARACTERS + 1).collect();
        self.find(&Key::Destination(protocol, issuer.clone())).ok_or_else(|| {
            Code::UnknownPartner
                .because(format!("no destination has issuer = {issuer:?} and this `protocol`"))
        })
    }

    pub fn with_issuer(
        &self,
        issuer: &str,
    ) -> impl Iterator<Item = &Arc<Partner>> + Clone + use<'_> {
        self.by_issuer.get(issuer).into_iter().flatten().filter_map(|index| self.all.get(*index))
    }

    pub fn sources(&self) -> impl Iterator<Item = (&Arc<Partner>, &Source)> {
        self.all.iter().filter_map(|partner| Some((partner, partner.source.as_ref()?)))
    }

    pub fn oidc_sources(&self) -> impl Iterator<Item = (&Arc<Partner>, &OidcSource)> {
        self.all.iter().filter_map(|partner| Some((partner, partner.oidc()?)))
    }

    pub fn destinations(&self) -> impl Iterator<Item = (&Arc<Partner>, &Destination)> {
        self.all.iter().filter_map(|partner| Some((partner, partner.destination.as_ref()?)))
    }

    pub fn source_of(&self, protocol: Protocol, origin: &Origin) -> Option<&Arc<Partner>> {
        match origin {
            Origin::Source(id) => self.find(&Key::SourceId(protocol, *id)),
            Origin::Responder(url) => {
                let url = Url::parse(url).ok()?;
                let is_there = |partner: &Partner| {
                    partner.remote().responder(None).is_some_and(|soap| soap.endpoint.url == url)
                };
                self.all.iter().find(|partner| partner.speaks(protocol) && is_there(partner))
            }
        }
    }

    /// The partner with the longest entry that is the URL's host or a parent domain of it.
    pub fn destination_of(&self, url: &Url) -> Option<(&Arc<Partner>, &Destination)> {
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

/// Whether calling from one of `caller`'s addresses is all it takes to be `victim`.
fn can_pose_as(caller: &Partner, victim: &Partner) -> bool {
    let (Some(theirs), Some(own)) = (&caller.destination, &victim.destination) else {
        return false;
    };
    let overlaps = |range: &ipnet::IpNet| {
        theirs
            .saml1
            .hostlist
            .ranges
            .iter()
            .any(|their| their.contains(range) || range.contains(their))
    };
    own.saml1.soap_basic.is_none()
        && !victim.require_signature
        && own.saml1.hostlist.ranges.iter().any(overlaps)
}
