//! The public origins that we answer for, and the apps under each.

use std::collections::HashMap;

use http::HeaderValue;
use url::{Position, Url};

use crate::identity::{Prefixes, Reading};
use crate::refusal::{Code, Refusal};

pub struct Host {
    /// Scheme, host and port, without a final slash.
    pub origin: String,
    pub authority: HeaderValue,
    pub is_https: bool,
    /// The port, where it is not the scheme's default.
    pub unusual_port: Option<u16>,
    apps: Prefixes,
}

impl Host {
    fn new(url: &Url) -> Self {
        Self {
            origin: url.origin().ascii_serialization(),
            authority: HeaderValue::from_str(authority(url))
                .unwrap_or(HeaderValue::from_static("")),
            is_https: url.scheme() == "https",
            unusual_port: url.port(),
            apps: Prefixes::default(),
        }
    }

    /// The position in [`super::Config::apps`] of the app that serves `path`.
    pub fn app_at(&self, path: &Reading) -> Option<usize> {
        self.apps.find(path)
    }

    /// The same, where every reading of the path must agree.
    pub fn route(&self, paths: &[Reading]) -> Result<usize, Refusal> {
        let mut apps = paths.iter().map(|path| self.app_at(path));
        let app = apps
            .next()
            .flatten()
            .ok_or_else(|| Code::NotFound.because("no app's url covers this path"))?;
        if apps.any(|other| other != Some(app)) {
            return Err(Code::AmbiguousPath.because("read another way, the path leaves its app"));
        }
        Ok(app)
    }
}

pub struct Hosts {
    /// That of `public_url`.
    pub main: Host,
    others: HashMap<String, Host>,
}

impl Hosts {
    pub(super) fn new(public_url: &Url) -> Self {
        Self { main: Host::new(public_url), others: HashMap::new() }
    }

    pub(super) fn mount(&mut self, url: &Url, app: usize) -> Result<(), &'static str> {
        if url.origin().ascii_serialization() != self.main.origin {
            return Err("an app's url must begin with server.public_url");
        }
        match self.main.apps.insert(&Reading::literal(url.path()), app) {
            Some(_) => Err("another app has this url; give each its own path or host"),
            None => Ok(()),
        }
    }

    /// The host that a request names. An unknown or absent name means the main one.
    pub fn named(&self, authority: &str) -> &Host {
        if self.others.is_empty() {
            return &self.main;
        }
        let name = authority.to_ascii_lowercase();
        let without_default_port =
            name.strip_suffix(":443").or(name.strip_suffix(":80")).unwrap_or(&name);
        self.others
            .get(&name)
            .or_else(|| self.others.get(without_default_port))
            .unwrap_or(&self.main)
    }

    /// The host of `url`, if it is one of ours.
    pub fn of(&self, url: &Url) -> Option<&Host> {
        Some(self.named(authority(url))).filter(|host| host.origin == url[..Position::BeforePath])
    }
}

fn authority(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
}
