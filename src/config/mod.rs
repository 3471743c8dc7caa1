//! `gateway.toml`, parsed into checked types. A [`Config`] that loads can be served.

mod load;

mod hosts;
mod instance;
mod local;

mod providers;
mod server;

mod site;

mod app;
mod partner;

mod partners;

mod expiry;
mod reload;

use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use crate::net::forget_system_roots;
use load::file::File;
use local::login;
use server::{pages, store};

pub use app::App;
pub use app::delivery::{BasicAuth, Delivery};
pub use app::form_login::{FormLogin, LoginFields};
pub use app::header::{Encoding, Header, Reserved, as_apps_see};
pub use app::kerberos::{Kerberos, Realms};
pub use app::upstream::{Ajp, RewriteLinks, UpstreamHost};
pub use expiry::CERTIFICATE_NOTICE;
pub use hosts::{Host, Hosts, OWN_COOKIE_PREFIX, domain_covers};
pub use instance::{INSTANCE_PATH, Instance, Instances};
pub use load::file::ConfigError;
pub use load::values::{HttpUrl, parse_duration};
pub use local::ldap::{Ldap, LdapServer, Preset, domain_dn};
pub use local::login::{Login, User};
pub use partner::Partner;
pub use partner::caller::Hostlist;
pub use partner::destination::{Destination, DestinationProtocol, LogoutChannel};
pub use partner::endpoints::BackChannel;
pub use partner::source::{
    AssertionAudience, CasSource, ClientCredentials, LoginStyle, OidcSource, Saml1Source,
    Saml2Source, Source, SourceProtocol,
};
pub use partners::Partners;
pub use reload::FixedSettings;
pub use server::acme::Acme;
pub use server::limits::Limits;
pub use server::pages::Branding;
pub use server::store::{Redis, Topology};
pub use server::{Server, Sessions};
pub use site::{Message, Site};
pub use site::{SAML2_SSO_PATH, WSFED_LOGIN_PATH};

pub struct Config {
    pub server: Server,
    pub sessions: Sessions,
    pub limits: Limits,
    pub redis: Option<Redis>,
    pub site: Site,
    pub keytab: Option<PathBuf>,
    pub login: Option<Login>,
    pub branding: Branding,
    pub partners: Partners,
    pub apps: Vec<App>,
    pub hosts: Hosts,
    pub reserved_headers: Reserved,
    /// Things that can be served, but that the operator will want to know.
    pub warnings: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Raw {
    server: server::Raw,
    #[serde(default)]
    session: Sessions,
    #[serde(default)]
    limits: Limits,
    store: Option<store::Raw>,
    kerberos: Option<RawKerberos>,
    #[serde(default)]
    site: site::Raw,
    #[serde(default)]
    pages: pages::Raw,
    login: Option<Spanned<login::Raw>>,
    #[serde(default)]
    partner: Vec<partner::Raw>,
    #[serde(default)]
    app: Vec<app::Raw>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawKerberos {
    keytab: Spanned<String>,
}

impl Config {
    /// Reads nothing else, so that it works without the keys and secrets, and with a broken table.
    pub fn state_dir_in(path: &Path) -> Result<PathBuf, ConfigError> {
        let file = File::open(path)?;
        let all: toml::Table = file.parse()?;
        let named = all.get("server").and_then(|server| server.get("state_dir")?.as_str());
        Ok(file.resolve(named.unwrap_or(server::STATE_DIR)))
    }

    /// The same for `kerberos.keytab`.
    pub fn keytab_in(path: &Path) -> Option<PathBuf> {
        let file = File::open(path).ok()?;
        let all: toml::Table = file.parse().ok()?;
        Some(file.resolve(all.get("kerberos")?.get("keytab")?.as_str()?))
    }

    /// The host names to get certificates for, with that of `public_url` first.
    pub fn acme_names(&self) -> Vec<&str> {
        let Some(acme) = &self.server.acme else { return Vec::new() };
        if !acme.names.is_empty() {
            return acme.names.iter().map(String::as_str).collect();
        }
        // With forward-auth, another proxy ends TLS for the app's host.
        let served = self.apps.iter().filter(|app| !app.upstreams.is_empty()).map(|app| &app.url);
        let mut names = Vec::new();
        for url in std::iter::once(&self.server.public_url).chain(served) {
            names.extend(
                url.domain().filter(|name| url.scheme() == "https" && !names.contains(name)),
            );
        }
        names
    }

    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        forget_system_roots();
        let file = File::open(path)?;
        let raw: Raw = file.parse()?;
        let server = raw.server.check(&file)?;
        let site = raw.site.check(&file, &server)?;
        let login = raw.login.map(|login| login::check(login, &file)).transpose()?;
        let (partners, logins) =
            Partners::check(raw.partner, &file, &server, &site, login.as_ref())?;

        let mut hosts = Hosts::new(
            &server.public_url,
            raw.session.check_domain(&server.public_url, &file)?.as_deref(),
        );
        let client_ids = partners.oidc_sources().map(|(partner, source)| {
            (partner.name.as_str(), source.registration.client_id.as_str())
        });
        let client_ids: Vec<_> = client_ids.collect();
        let keytab = raw
            .kerberos
            .map(|raw| file.read(&raw.keytab).map(|_| file.resolve(raw.keytab.get_ref())))
            .transpose()?;
        let mut apps = Vec::new();
        for app in raw.app {
            let context = app::Context {
                file: &file,
                logins: &logins,
                earlier: &apps,
                has_keytab: keytab.is_some(),
                lacks_password_key: raw.store.is_some() && server.password_key.is_none(),
                client_ids: &client_ids,
            };
            apps.push(app.check(&context, &mut hosts)?);
        }
        for (index, app) in apps.iter().enumerate() {
            hosts.note_callers(&app.url, index, &app.cors_origins);
        }
        let reserved_headers = Reserved::new(apps.iter().flat_map(App::headers));
        let redis = raw.store.map(|store| store.check(&file, &server.public_url)).transpose()?;
        let branding = raw.pages.check(&file)?;
        let warnings = file.into_warnings();
        Ok(Self {
            server,
            sessions: raw.session,
            limits: raw.limits,
            redis,
            site,
            keytab,
            login,
            branding,
            partners,
            apps,
            hosts,
            reserved_headers,
            warnings,
        })
    }
}
