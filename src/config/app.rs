//! `[[app]]`: an application behind the gateway.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::file::{File, Result};
use super::keys::{RawClientTls, client_tls, endpoint};
use super::partner::Logins;
use super::values::{Duration, HttpUrl, Name};
use super::{Header, Hosts, Partners, header, rule};
use crate::identity::{Identity, Namespace, Rules};
use crate::net::Endpoint;
use crate::refusal::{Code, Refusal};

pub struct App {
    pub name: String,
    pub upstreams: Vec<Endpoint>,
    /// How long the app may be silent.
    pub timeout: std::time::Duration,
    pub login: Vec<String>,
    pub intercept_artifacts: bool,
    /// Whole URLs, whether behind this app or outside.
    pub post_to_target: Vec<Url>,
    pub headers: Vec<Header>,
    pub rules: Rules,
    /// The account names that belong to one partner alone.
    scopes: Vec<(String, Namespace)>,
}

impl App {
    pub fn takes(&self, partner: &str) -> bool {
        self.login.iter().any(|name| name == partner)
    }

    /// Refuses a person whose account name belongs to another partner at this app.
    pub fn check_account(&self, person: &Identity) -> std::result::Result<(), Refusal> {
        let mut others = self.scopes.iter().filter(|(partner, _)| partner != person.partner());
        match others.find(|(_, scope)| scope.contains(person.account())) {
            Some((owner, _)) => Err(Code::NoAccount.because(format!(
                "`{}` gave the account {:?}, which at app `{}` is in the scope of `{owner}`",
                person.partner(),
                person.account(),
                self.name
            ))),
            None => Ok(()),
        }
    }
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
    headers: BTreeMap<Spanned<String>, header::Short>,
    #[serde(default)]
    rule: Vec<rule::Raw>,
}

pub struct Context<'a> {
    pub file: &'a File,
    pub logins: &'a Logins,
    pub partners: &'a Partners,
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

        let login = context.logins.check(self.login.get_ref(), file)?;
        if login.is_empty() {
            return Err(
                file.error(&self.login, "nobody could log in; name a partner, or \"local\"")
            );
        }
        let scopes = match self.shared_accounts {
            true => Vec::new(),
            false => scopes(&login, context.partners)
                .map_err(|problem| file.error(&self.login, problem))?,
        };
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
            scopes,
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

/// Proves that no two logins can yield the same account. One of them may go without a scope: its
/// people are turned away if their name falls within another's.
fn scopes(
    login: &[String],
    partners: &Partners,
) -> std::result::Result<Vec<(String, Namespace)>, String> {
    let namespace =
        |name: &String| Some(partners.named(name)?.source.as_ref()?.account.namespace());
    let mut scopes: Vec<(String, Namespace)> = Vec::new();
    for name in login {
        let own = namespace(name).unwrap_or_default();
        let same_kind = |other: &Namespace| other.is_everything() == own.is_everything();
        if let Some((other, _)) =
            scopes.iter().find(|(_, other)| same_kind(other) && other.overlaps(&own))
        {
            return Err(format!(
                "`{other}` and `{name}` could both log someone in as the same account; give each its own \
                 `scope` in [partner.source], or set shared_accounts = true if they name the same people"
            ));
        }
        scopes.push((name.clone(), own));
    }
    scopes.retain(|(_, scope)| !scope.is_everything());
    Ok(scopes)
}
