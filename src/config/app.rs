//! `[[app]]`: an application behind the gateway.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::admission::{Admission, Logins};
use super::file::{File, Result};
use super::keys::{RawClientTls, client_tls, endpoint};
use super::values::{Duration, HttpUrl, Name, Short};
use super::{Header, Hosts, header, rule};
use crate::identity::{LOCAL, Rules};
use crate::net::Endpoint;

pub struct App {
    pub name: String,
    pub upstreams: Vec<Endpoint>,
    /// How long the app may be silent.
    pub timeout: std::time::Duration,
    pub login: Admission,
    pub intercept_artifacts: bool,
    /// Whole URLs, whether behind this app or outside.
    pub post_to_target: Vec<Url>,
    pub headers: Vec<Header>,
    pub rules: Rules,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    name: Spanned<Name>,
    url: Spanned<HttpUrl>,
    upstream: Spanned<HttpUrl>,
    upstream_tls: Option<Spanned<RawClientTls>>,
    timeout: Option<Duration>,
    login: Spanned<Vec<Spanned<String>>>,
    #[serde(default)]
    shared_accounts: bool,
    intercept_artifacts: Option<bool>,
    #[serde(default)]
    post_to_target: Vec<Spanned<String>>,
    #[serde(default)]
    headers: BTreeMap<Spanned<String>, Short<header::Raw>>,
    #[serde(default)]
    rule: Vec<rule::Raw>,
}

pub struct Context<'a> {
    pub file: &'a File,
    pub logins: &'a Logins,
    pub earlier: &'a [App],
}

impl Raw {
    pub fn check(self, context: &Context, hosts: &mut Hosts) -> Result<App> {
        let file = context.file;
        let name = self.name.get_ref().0.clone();
        if context.earlier.iter().any(|app| app.name == name) {
            return Err(file.error(&self.name, "another app has this name; choose another"));
        }
        let url = self.url.get_ref().0.clone();
        if url.query().is_some() || url.path().starts_with("/_sso/") {
            return Err(file.error(&self.url, "an app's url has no query, and lies outside /_sso/"));
        }
        hosts
            .mount(&url, context.earlier.len())
            .map_err(|problem| file.error(&self.url, problem))?;

        let tls = client_tls(self.upstream_tls, file)?;
        let upstream = endpoint(&self.upstream, &tls, file)?;
        if upstream.url.path() != "/" || upstream.url.query().is_some() {
            return Err(file.error(
                &self.upstream,
                "an upstream is a scheme, host and port; take the path out",
            ));
        }

        let login = context.logins.admit(self.login.get_ref(), self.shared_accounts, file)?;
        if login.names.is_empty() {
            return Err(
                file.error(&self.login, "nobody could log in; name a partner, or \"local\"")
            );
        }
        if let Some(entry) = self.post_to_target.first().filter(|_| login.names == [LOCAL]) {
            file.warn(entry, "a local login has no assertion, so nothing will ever be posted here");
        }
        Ok(App {
            name,
            upstreams: vec![upstream],
            timeout: Duration::or_seconds(self.timeout, 300),
            login,
            intercept_artifacts: self.intercept_artifacts.unwrap_or(true),
            post_to_target: self
                .post_to_target
                .iter()
                .map(|entry| listed_url(entry, &url, file))
                .collect::<Result<_>>()?,
            headers: header::check(self.headers, file)?,
            rules: rule::check(self.rule, url.path(), file)?,
        })
    }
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
