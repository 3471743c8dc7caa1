//! The public origins that we answer for, and the apps under each.

use std::collections::HashMap;

use http::HeaderValue;
use url::{Position, Url};

use crate::identity::{NormalizedPath, Prefixes};
use crate::net::is_loopback;
use crate::refusal::{Code, Refusal};

/// Every cookie of ours is called this, alone or followed by `-` or `.` and more.
pub const OWN_COOKIE_PREFIX: &str = "samlgate";

pub struct Host {
    /// Its path is `/`.
    pub url: Url,
    /// Scheme, host and port, without a final slash.
    pub origin: String,
    pub authority: HeaderValue,
    pub is_https: bool,
    /// Whether browsers treat it as a secure context, and so heed `Clear-Site-Data`.
    pub is_secure_context: bool,
    pub cookie_name: String,
    pub cookie_domain: Option<String>,
    /// Whether the cookie of the main host reaches this one. If not, sessions are handed off to it.
    pub shares_session: bool,
    /// The apps on hosts with sessions of their own that list this host in `cors_origins`.
    pub called_apps: Vec<usize>,
    apps: Prefixes,
}

impl Host {
    fn new(url: &Url, public_url: &Url, cookie_domain: Option<&str>) -> Self {
        let is_https = url.scheme() == "https";
        let cookie_domain = cookie_domain
            .filter(|domain| domain_covers(domain, url) && url.scheme() == public_url.scheme());
        // `__Host-` keeps other hosts of the same domain from planting a cookie of this name.
        let guard = match (is_https, cookie_domain) {
            (true, None) => "__Host-",
            (true, Some(_)) => "__Secure-",
            (false, _) => "",
        };
        // Browsers share cookies between ports, so the port is part of the name.
        let port = if cookie_domain.is_some() { public_url.port() } else { url.port() };
        Self {
            url: url.join("/").unwrap_or_else(|_| url.clone()),
            origin: url.origin().ascii_serialization(),
            authority: HeaderValue::from_str(url.authority())
                .unwrap_or(HeaderValue::from_static("")),
            is_https,
            is_secure_context: is_https || is_loopback(url),
            cookie_name: format!(
                "{guard}{OWN_COOKIE_PREFIX}{}",
                port.map(|port| format!("-{port}")).unwrap_or_default()
            ),
            cookie_domain: cookie_domain.map(str::to_owned),
            shares_session: cookie_domain.is_some() || url.origin() == public_url.origin(),
            called_apps: Vec::new(),
            apps: Prefixes::default(),
        }
    }

    pub fn url_of(&self, path: &str) -> Url {
        let mut url = self.url.clone();
        url.set_path(path);
        url
    }

    /// The position in [`super::Config::apps`] of the app that serves `path`.
    pub fn app_at(&self, path: &NormalizedPath) -> Option<usize> {
        self.apps.find(path)
    }

    /// The same, where every normalisation of the path must agree.
    pub fn route(&self, paths: &[NormalizedPath]) -> Result<usize, Refusal> {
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
    /// That of `public_url`, where all logins happen.
    pub main: Host,
    others: HashMap<String, Host>,
}

impl Hosts {
    pub(super) fn new(public_url: &Url, cookie_domain: Option<&str>) -> Self {
        Self { main: Host::new(public_url, public_url, cookie_domain), others: HashMap::new() }
    }

    pub(super) fn mount(&mut self, url: &Url, app: usize) -> Result<(), &'static str> {
        let Self { main, others } = self;
        let host = if url.authority() == main.url.authority() {
            main
        } else {
            others
                .entry(url.authority().to_owned())
                .or_insert_with(|| Host::new(url, &main.url, main.cookie_domain.as_deref()))
        };
        if host.url.scheme() != url.scheme() {
            return Err("this host is given as both http and https; use one");
        }
        match host.apps.insert(&NormalizedPath::literal(url.path()), app) {
            Some(_) => Err("another app has this url; give each its own path or host"),
            None => Ok(()),
        }
    }

    /// Notes that pages of these origins call the app, which is at `url`.
    pub(super) fn note_callers(&mut self, url: &Url, app: usize, origins: &[String]) {
        let Some(called) =
            self.of(url).filter(|host| !host.shares_session).map(|host| host.origin.clone())
        else {
            return;
        };
        let hosts = std::iter::once(&mut self.main).chain(self.others.values_mut());
        hosts
            .filter(|host| host.origin != called && origins.contains(&host.origin))
            .for_each(|host| host.called_apps.push(app));
    }

    /// The host that a request names. An unknown or absent name means the main one.
    pub fn named(&self, authority: &str) -> &Host {
        if self.others.is_empty() || self.main.authority == authority {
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
        Some(self.named(url.authority())).filter(|host| host.origin == url[..Position::BeforePath])
    }
}

/// Whether a cookie with this Domain is sent to `url`.
pub fn domain_covers(domain: &str, url: &Url) -> bool {
    let rest = url.host_str().and_then(|host| host.strip_suffix(domain.trim_start_matches('.')));
    rest.is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}
