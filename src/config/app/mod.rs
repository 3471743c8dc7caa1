//! `[[app]]`: an application behind the gateway.

pub mod header;
pub mod rule;
pub mod upstream;

pub mod form_login;
pub mod kerberos;

pub mod delivery;

use std::collections::BTreeMap;

use http::header::{CACHE_CONTROL, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue};
use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::load::file::{File, Result};
use super::load::keys::{RawClientTls, client_tls};
use super::load::values::{Duration, HttpUrl, Name, OneOrMore, Parsed, Secret, Short, read_secret};
use super::providers::{AllowedProviders, Logins};
use super::{Header, Hosts};
use crate::identity::{LOCAL, NormalizedPath, Rules, Template};
use crate::net::Endpoint;
use delivery::{BasicAuth, Delivery};
use form_login::FormLogin;
use kerberos::Kerberos;
use upstream::{RewriteLinks, UpstreamHost};

pub struct App {
    pub name: String,
    pub url: Url,
    /// None where the app is reached through another proxy, by forward-auth.
    pub upstreams: Vec<Endpoint>,
    /// Present if one of them speaks AJP.
    pub ajp: Option<upstream::Ajp>,
    pub upstream_host: UpstreamHost,
    pub upstream_path: Option<String>,
    pub rewrite_links: RewriteLinks,
    /// How long the app may be silent.
    pub timeout: std::time::Duration,
    /// How long an idle connection to it is kept.
    pub keepalive_timeout: std::time::Duration,
    pub login: AllowedProviders,
    pub intercept_artifacts: bool,
    /// Whether it takes the gateway's own tokens.
    pub tokens: bool,
    pub bearer_audience: Option<String>,
    pub deliveries: Vec<Delivery>,
    pub sets_authorization: bool,
    pub jwt_audience: String,
    pub jwt_claims: BTreeMap<String, Template>,
    /// The names of its own cookies that are bound to our session. A final `*` matches any rest.
    pub cookies: Vec<String>,
    pub rules: Rules,
    pub post_to_target_attributes: BTreeMap<String, Template>,
    /// As browsers write them in `Origin`.
    pub cors_origins: Vec<String>,
    pub response_headers: Vec<(HeaderName, HeaderValue)>,
    logout: Vec<Url>,
}

impl App {
    pub fn headers(&self) -> impl Iterator<Item = &Header> {
        self.deliveries.iter().flat_map(|delivery| match delivery {
            Delivery::Headers(headers) => headers.as_slice(),
            Delivery::Basic(_)
            | Delivery::PostToTarget(_)
            | Delivery::FormLogin(_)
            | Delivery::Kerberos(_) => &[],
        })
    }

    /// Whether clients that are no browsers have a way in.
    pub fn takes_tokens(&self) -> bool {
        self.tokens || self.bearer_audience.is_some()
    }

    pub fn post_to_target(&self) -> &[Url] {
        let listed = self.deliveries.iter().find_map(|delivery| match delivery {
            Delivery::PostToTarget(urls) => Some(urls.as_slice()),
            Delivery::Headers(_)
            | Delivery::Basic(_)
            | Delivery::FormLogin(_)
            | Delivery::Kerberos(_) => None,
        });
        listed.unwrap_or_default()
    }

    pub fn form_login(&self) -> Option<&FormLogin> {
        self.deliveries.iter().find_map(|delivery| {
            if let Delivery::FormLogin(form) = delivery { Some(&**form) } else { None }
        })
    }

    pub fn kerberos(&self) -> Option<&Kerberos> {
        self.deliveries.iter().find_map(|delivery| {
            if let Delivery::Kerberos(kerberos) = delivery { Some(kerberos) } else { None }
        })
    }

    pub fn user_of_own_password(&self) -> Option<&Template> {
        self.deliveries.iter().find_map(Delivery::user_of_own_password)
    }

    /// Whether its paths have another prefix at the upstream.
    pub fn is_moved(&self) -> bool {
        let public = self.url.path().trim_end_matches('/');
        self.upstream_path.as_ref().is_some_and(|inner| inner.trim_end_matches('/') != public)
    }

    /// What follows the app's own prefix in `path`, which must lie within it: nothing, or a slash
    /// and more.
    pub fn path_below<'p>(&self, path: &'p str) -> &'p str {
        let depth =
            self.url.path().trim_end_matches('/').bytes().filter(|byte| *byte == b'/').count();
        let mut slashes = path.bytes().enumerate().filter(|(_, byte)| *byte == b'/');
        slashes.nth(depth).and_then(|(at, _)| path.get(at..)).unwrap_or_default()
    }

    /// Some normalisation of the path must be the listed one, and the query must have all of the
    /// listed parameters.
    pub fn is_logout(&self, paths: &[NormalizedPath], query: Option<&str>) -> bool {
        let query = || form_urlencoded::parse(query.unwrap_or_default().as_bytes());
        self.logout.iter().any(|listed| {
            let listed_path = NormalizedPath::literal(listed.path());
            let is_listed = |path: &NormalizedPath| {
                path.below(&listed_path).is_some_and(|rest| rest.len() <= 1)
            };
            paths.iter().any(is_listed)
                && listed.query_pairs().all(|pair| query().any(|given| given == pair))
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    name: Spanned<Name>,
    url: Spanned<HttpUrl>,
    upstream: Spanned<OneOrMore<String>>,
    upstream_tls: Option<Spanned<RawClientTls>>,
    ajp_secret: Option<Spanned<Secret>>,
    ajp_packet_size: Option<Spanned<usize>>,
    #[serde(default)]
    upstream_host: UpstreamHost,
    upstream_path: Option<Spanned<String>>,
    #[serde(default)]
    rewrite_links: RewriteLinks,
    timeout: Option<Duration>,
    keepalive_timeout: Option<Duration>,
    login: Spanned<Vec<Spanned<String>>>,
    #[serde(default)]
    shared_accounts: bool,
    intercept_artifacts: Option<bool>,
    #[serde(default)]
    tokens: bool,
    bearer_audience: Option<Spanned<String>>,
    #[serde(default)]
    post_to_target: Vec<Spanned<String>>,
    #[serde(default)]
    post_to_target_attributes: BTreeMap<Spanned<String>, Parsed<Template>>,
    #[serde(default)]
    headers: BTreeMap<Spanned<String>, Short<header::Raw>>,
    basic_auth: Option<RawBasicAuth>,
    form_login: Option<form_login::Raw>,
    kerberos: Option<kerberos::Raw>,
    #[serde(default)]
    cors_origins: Vec<Spanned<HttpUrl>>,
    #[serde(default)]
    response_headers: BTreeMap<Spanned<String>, String>,
    jwt_audience: Option<String>,
    #[serde(default)]
    jwt_claims: BTreeMap<String, Parsed<Template>>,
    #[serde(default)]
    cookies: Vec<String>,
    #[serde(default)]
    logout: Vec<Spanned<String>>,
    #[serde(default)]
    rule: Vec<rule::Raw>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawBasicAuth {
    user: Parsed<Template>,
    password: Option<Spanned<Secret>>,
}

pub struct Context<'a> {
    pub file: &'a File,
    pub logins: &'a Logins,
    pub earlier: &'a [App],
    pub lacks_password_key: bool,
    pub has_keytab: bool,
    /// The client ID that we have at each OpenID provider, by partner.
    pub client_ids: &'a [(&'a str, &'a str)],
}

impl Raw {
    pub fn check(mut self, context: &Context, hosts: &mut Hosts) -> Result<App> {
        let file = context.file;
        let name = self.name.get_ref().0.clone();
        if context.earlier.iter().any(|app| app.name == name) {
            return Err(file.error(&self.name, "another app has this name; choose another"));
        }
        let url = self.mount(context, hosts)?;
        let upstreams = self.upstreams(file)?;
        let ajp =
            upstream::ajp_settings(self.ajp_secret.as_ref(), self.ajp_packet_size.as_ref(), file)?;
        let deliveries = self.deliveries(&url, context)?;
        let needs_upstream = !self.cookies.is_empty()
            || !self.logout.is_empty()
            || !self.cors_origins.is_empty()
            || self.rewrite_links != RewriteLinks::No
            || !self.response_headers.is_empty()
            || !deliveries.iter().all(Delivery::works_by_forward_auth);
        if upstreams.is_empty() && needs_upstream {
            return Err(file.error(
                &self.upstream,
                "post_to_target, cookies, logout, basic_auth, form_login, kerberos, \
                 response_headers, rewrite_links and \
                 cors_origins do not work by forward-auth; name an upstream",
            ));
        }
        if let Some(path) = &self.upstream_path
            && !url.join(path.get_ref()).is_ok_and(|url| url.path() == path.get_ref())
        {
            return Err(file.error(path, "this must be a plain path, as in \"/\" or \"/app/\""));
        }
        let response_headers =
            header::check_response_headers(std::mem::take(&mut self.response_headers), file)?;
        if let Some(conflict) = self.conflict_with(&response_headers, &deliveries) {
            file.warn(&self.name, conflict);
        }
        if context.lacks_password_key
            && deliveries.iter().any(|delivery| delivery.user_of_own_password().is_some())
        {
            return Err(file.error(
                &self.name,
                "people's own passwords need a key that is not in Redis; set \
                 server.password_key, the same at every node",
            ));
        }
        let login = self.login(context)?;
        let bearer_audience = self
            .bearer_audience
            .map(|audience| check_audience(audience, &login, context))
            .transpose()?;
        let jwt_claims = self.jwt_claims.into_iter().map(|(name, template)| (name, template.0));
        let logout = self.logout.iter().map(|entry| logout_url(entry, &url, file));
        Ok(App {
            name,
            ajp: upstreams.iter().any(|upstream| upstream.url.scheme() == "ajp").then_some(ajp),
            upstreams,
            upstream_host: self.upstream_host,
            rewrite_links: self.rewrite_links,
            upstream_path: self.upstream_path.map(Spanned::into_inner),
            timeout: Duration::or_seconds(self.timeout, 300),
            keepalive_timeout: Duration::or_seconds(self.keepalive_timeout, 60),
            login,
            intercept_artifacts: self.intercept_artifacts.unwrap_or(true),
            tokens: self.tokens,
            bearer_audience,
            sets_authorization: deliveries.iter().any(Delivery::sets_authorization),
            deliveries,
            jwt_audience: self.jwt_audience.unwrap_or_else(|| url.to_string()),
            jwt_claims: jwt_claims.collect(),
            cookies: self.cookies,
            post_to_target_attributes: delivery::attribute_fields(
                self.post_to_target_attributes,
                file,
            )?,
            cors_origins: self
                .cors_origins
                .iter()
                .map(|entry| origin(entry, file))
                .collect::<Result<_>>()?,
            response_headers,
            logout: logout.collect::<Result<_>>()?,
            rules: rule::check(self.rule, url.path(), file)?,
            url,
        })
    }

    /// The gateway reads an answer as `response_headers` has left it.
    fn conflict_with(
        &self,
        response_headers: &[(HeaderName, HeaderValue)],
        deliveries: &[Delivery],
    ) -> Option<&'static str> {
        let has_own_basic = deliveries
            .iter()
            .any(|delivery| matches!(delivery, Delivery::Basic(BasicAuth { password: None, .. })));
        let forbids_rewriting =
            |value: &HeaderValue| value.to_str().is_ok_and(|text| text.contains("no-transform"));
        response_headers.iter().find_map(|(name, value)| {
            if name == WWW_AUTHENTICATE && has_own_basic {
                Some(
                    "with WWW-Authenticate in response_headers, the gateway cannot see that the \
                     app has refused a password, and tries it again; take it out",
                )
            } else if name == CACHE_CONTROL
                && forbids_rewriting(value)
                && self.rewrite_links != RewriteLinks::No
            {
                Some("no-transform in response_headers turns rewrite_links off; take it out")
            } else {
                None
            }
        })
    }

    /// Gives the app its place on its host, and returns its URL.
    fn mount(&self, context: &Context, hosts: &mut Hosts) -> Result<Url> {
        let file = context.file;
        let url = self.url.get_ref().0.clone();
        if url.query().is_some()
            || url.path().starts_with("/_sso/")
            || NormalizedPath::literal(url.path()).stem().contains(&b'%')
        {
            return Err(file.error(
                &self.url,
                "an app's url has no query or needless %-escape, and lies outside /_sso/",
            ));
        }
        hosts
            .mount(&url, context.earlier.len())
            .map_err(|problem| file.error(&self.url, problem))?;
        if url.scheme() == "http" && hosts.main.is_https {
            file.warn(
                &self.url,
                "this app is plain http, so anyone on the network can take over a session at it; \
                 make it https",
            );
        }
        Ok(url)
    }

    fn upstreams(&mut self, file: &File) -> Result<Vec<Endpoint>> {
        let tls = client_tls(self.upstream_tls.take(), file)?;
        let check = |text: &String| {
            upstream::check(&Spanned::new(self.upstream.span(), text.clone()), &tls, file)
        };
        self.upstream.get_ref().0.iter().map(check).collect()
    }

    fn deliveries(&mut self, url: &Url, context: &Context) -> Result<Vec<Delivery>> {
        let file = context.file;
        let headers = header::check(std::mem::take(&mut self.headers), file)?;
        let mut deliveries = vec![Delivery::Headers(headers)];
        if let Some(raw) = self.basic_auth.take() {
            let password = raw.password.map(|secret| read_secret(&secret, file)).transpose()?;
            deliveries.push(Delivery::Basic(BasicAuth { user: raw.user.0, password }));
        }
        if let Some(raw) = self.form_login.take() {
            if deliveries.iter().any(|other| matches!(other, Delivery::Basic(_))) {
                return Err(
                    file.error(&raw.page, "form_login and basic_auth are alternatives; keep one")
                );
            }
            if self.logout.is_empty() {
                file.warn(
                    &raw.page,
                    "without `logout`, the app's Log Out is undone at once; `samlgate probe \
                     UPSTREAM --user NAME` finds its URL",
                );
            }
            // An unbound cookie could be another person's session.
            if self.cookies.is_empty() {
                self.cookies.push("*".to_owned());
            }
            let upstream_path = self.upstream_path.as_ref().map(|path| path.get_ref().as_str());
            deliveries.push(Delivery::FormLogin(Box::new(raw.check(url, upstream_path, file)?)));
        }
        if let Some(raw) = self.kerberos.take() {
            if !context.has_keytab {
                return Err(file.error(
                    &raw.spn,
                    "delegation needs the gateway's own key; set `keytab` in [kerberos]",
                ));
            }
            if deliveries.iter().any(Delivery::sets_authorization) {
                return Err(file.error(
                    &raw.spn,
                    "Kerberos needs the Authorization header for itself; take out basic_auth, \
                     form_login or that header",
                ));
            }
            deliveries.push(Delivery::Kerberos(raw.check(self.login.get_ref(), file)?));
        }
        if !self.post_to_target.is_empty() {
            let urls = self.post_to_target.iter().map(|entry| listed_url(entry, url, file));
            deliveries.push(Delivery::PostToTarget(urls.collect::<Result<_>>()?));
        }
        Ok(deliveries)
    }

    fn login(&self, context: &Context) -> Result<AllowedProviders> {
        let file = context.file;
        let login =
            context.logins.allowed_providers(self.login.get_ref(), self.shared_accounts, file)?;
        if login.names.is_empty() {
            return Err(
                file.error(&self.login, "nobody could log in; name a partner, or \"local\"")
            );
        }
        if let Some(entry) = self.post_to_target.first()
            && login.names == [LOCAL]
        {
            file.warn(entry, "a local login has no assertion, so nothing will ever be posted here");
        }
        Ok(login)
    }
}

fn check_audience(
    audience: Spanned<String>,
    login: &AllowedProviders,
    context: &Context,
) -> Result<String> {
    let mut client_ids =
        context.client_ids.iter().filter(|(partner, _)| login.allows(partner)).peekable();
    if client_ids.peek().is_none() {
        return Err(context.file.error(
            &audience,
            "access tokens come from a partner with protocol = \"oidc\"; name one in `login`",
        ));
    }
    if audience.get_ref().is_empty() || client_ids.any(|(_, id)| id == audience.get_ref()) {
        return Err(context.file.error(
            &audience,
            "with the client_id as audience, ID tokens would pass; register the API under a \
             name of its own",
        ));
    }
    Ok(audience.into_inner())
}

fn origin(entry: &Spanned<HttpUrl>, file: &File) -> Result<String> {
    let url = &entry.get_ref().0;
    if url.path() != "/" || url.query().is_some() || url.authority().contains('*') {
        return Err(
            file.error(entry, "an origin is a scheme, host and port, with no path or wildcard")
        );
    }
    Ok(url.origin().ascii_serialization())
}

fn logout_url(entry: &Spanned<String>, app: &Url, file: &File) -> Result<Url> {
    let path = entry.get_ref().split('?').next().unwrap_or_default();
    rule::path_in_app(&Spanned::new(entry.span(), path.to_owned()), app.path(), file)?;
    app.join(entry.get_ref()).map_err(|error| file.error(entry, error))
}

fn listed_url(entry: &Spanned<String>, app: &Url, file: &File) -> Result<Url> {
    let text = entry.get_ref();
    if text.contains("://") {
        return HttpUrl::try_from(text.clone())
            .map(|url| url.0)
            .map_err(|problem| file.error(entry, problem));
    }
    rule::path_in_app(entry, app.path(), file)?;
    app.join(text).map_err(|error| file.error(entry, error))
}
