//! The one place that decides whether a browser may be sent to an address.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use url::{Position, Url};

use super::access::{self, Access, Action, LoginNeed, Route};
use super::paths::{split_mark, wanted_methods, wants_passive_login, wants_renewal};
use crate::config::{App, Config, Destination, Host, Partner};
use crate::identity::{
    AuthnRequirements, Field, Identity, LOCAL, NormalizedPath, may_traverse, normalizations,
};
use crate::refusal::{Code, Refusal};

const MAX_BYTES: usize = 8 * 1024;

/// An address that is ours, or that the operator listed.
pub struct ReturnUrl<'a> {
    pub url: Url,
    /// `None` for an outside URL.
    pub host: Option<&'a Host>,
    /// The app that serves it or lists it.
    pub app: Option<&'a App>,
    /// Whether it gets the assertion in a form, instead of a redirect.
    pub is_posted_to: bool,
}

impl<'a> ReturnUrl<'a> {
    /// `from` is the source whose login is arriving, which may list outside URLs of its own.
    pub fn validate(
        config: &'a Config,
        text: &str,
        from: Option<&Arc<Partner>>,
    ) -> Result<Self, Refusal> {
        let url = parse(config, text)?;
        let lists_it = |list: &[Url]| {
            list.iter().any(|listed| listed[..Position::AfterPath] == url[..Position::AfterPath])
        };
        let partner_lists_it = from
            .and_then(|partner| partner.source.as_ref())
            .is_some_and(|source| lists_it(&source.post_to_target));
        let host = config.hosts.of(&url);
        let app = match host {
            Some(_) if config.site.owns(url.path()) => None,
            Some(host) => host
                .app_at(&NormalizedPath::literal(url.path()))
                .and_then(|index| config.apps.get(index)),
            None if partner_lists_it => {
                return Ok(Self { url, host, app: None, is_posted_to: true });
            }
            None => {
                let listing = || config.apps.iter().filter(|app| lists_it(app.post_to_target()));
                let app = listing()
                    .find(|app| from.is_some_and(|partner| app.login.allows(&partner.name)))
                    .or(listing().next());
                Some(app.ok_or_else(|| {
                    foreign(&url, "is not under public_url or an app's url, nor in post_to_target")
                })?)
            }
        };
        let is_posted_to = app.is_some_and(|app| lists_it(app.post_to_target()));
        Ok(Self { url, host, app, is_posted_to })
    }

    /// The method with which the browser will arrive, as far as the app is concerned.
    pub fn method(&self) -> &'static str {
        if self.is_posted_to || split_mark(&self.url[..Position::AfterQuery]).is_some() {
            "POST"
        } else {
            "GET"
        }
    }

    /// What to ask of a partner, so that its answer meets the rule here.
    pub fn requirements(&self) -> AuthnRequirements {
        let rule = self.app.and_then(|app| {
            app.rules.rule_for(&NormalizedPath::literal(self.url.path()), self.method())
        });
        let conditions = rule
            .iter()
            .flat_map(|rule| &rule.conditions)
            .filter(|condition| condition.field == Field::AuthMethod);
        AuthnRequirements {
            max_age: wants_renewal(&self.url)
                .then_some(SignedDuration::ZERO)
                .or(rule.and_then(|rule| rule.max_age)),
            methods: conditions
                .flat_map(|condition| condition.any_of.clone())
                .chain(wanted_methods(&self.url))
                .collect(),
            is_passive: wants_passive_login(&self.url),
        }
    }

    /// Whether the rules will ask for a more recent or a stronger login on arrival.
    pub fn needs_fresh_login(&self, config: &Config, identity: &Identity, now: Timestamp) -> bool {
        let (Some(host), Some(_)) = (self.host, self.app) else { return false };
        Route::find(config, host, self.url.path()).is_ok_and(|route| {
            let access = access::decide(&route, &Action::plain(self.method()), Some(identity), now);
            matches!(access, Access::LogIn(LoginNeed::Fresh))
        })
    }

    /// The names of those whose logins it takes.
    pub fn providers(&self, config: &Config) -> Vec<String> {
        if let Some(app) = self.app {
            return app.login.names.clone();
        }
        let sources = config.partners.sources().map(|(partner, _)| partner.name.clone());
        sources.chain([LOCAL.to_owned()]).collect()
    }

    /// Refuses a user whose login, or whose account name, the app there does not take.
    pub fn check_user(&self, identity: &Identity) -> Result<(), Refusal> {
        self.check_provider(identity.partner())?;
        self.app.map_or(Ok(()), |app| app.login.check_account(identity))
    }

    pub fn check_provider(&self, partner: &str) -> Result<(), Refusal> {
        match self.app {
            Some(app) if !app.login.allows(partner) => {
                Err(Code::PartnerNotAllowed.because(format!(
                    "the login is from `{partner}`; the `login` of app `{}` is {:?}",
                    app.name, app.login.names
                )))
            }
            _ => Ok(()),
        }
    }
}

/// Makes a bare path one on `host`.
pub fn absolute(target: &str, host: &Host) -> String {
    if target.starts_with('/') && !target.starts_with("//") {
        format!("{}{target}", host.origin)
    } else {
        target.to_owned()
    }
}

/// The partner whose `targets` cover this address.
pub fn destination<'a>(
    config: &'a Config,
    text: &str,
) -> Result<(&'a Arc<Partner>, &'a Destination), Refusal> {
    let url = parse(config, text)?;
    config
        .partners
        .destination_of(&url)
        .ok_or_else(|| foreign(&url, "is in no partner's `targets`"))
}

/// The partner that registered this CAS service, under every reading of its path.
pub fn cas_service<'a>(
    config: &'a Config,
    text: &str,
) -> Result<(&'a Arc<Partner>, &'a Destination, Url), Refusal> {
    let url = parse(config, text)?;
    let paths = normalizations(url.path())
        .ok_or_else(|| foreign(&url, "has too many possible readings"))?;
    let covers = |listed: &&Url| {
        listed.origin() == url.origin()
            && (listed.path() == "/" || !may_traverse(url.path()))
            && paths.iter().all(|path| path.is_within(&NormalizedPath::literal(listed.path())))
    };
    let matches = config.partners.destinations().filter_map(|(partner, destination)| {
        Some((
            destination
                .cas
                .services
                .iter()
                .filter(covers)
                .map(|listed| listed.path().len())
                .max()?,
            partner,
            destination,
        ))
    });
    let (_, partner, destination) = matches
        .max_by_key(|(length, ..)| *length)
        .ok_or_else(|| foreign(&url, "is in no partner's cas_services"))?;
    Ok((partner, destination, url))
}

/// Where a CAS or WS-Federation app may ask to be returned to after a logout.
pub fn at_destination(config: &Config, text: &str) -> Option<Url> {
    let url = parse(config, text).ok()?;
    let mut replies =
        config.partners.destinations().flat_map(|(_, destination)| &destination.reply_urls);
    (replies.any(|reply| reply.origin() == url.origin()) || cas_service(config, text).is_ok())
        .then_some(url)
}

/// An address on the origin at which one of `partners` logs people in.
pub fn at_login_origin<'a>(
    config: &Config,
    text: &str,
    mut partners: impl Iterator<Item = &'a Arc<Partner>>,
) -> Result<Url, Refusal> {
    let url = parse(config, text)?;
    let is_there = |partner: &Arc<Partner>| {
        partner.remote().login.as_ref().is_some_and(|login| login.url.origin() == url.origin())
    };
    if partners.any(is_there) {
        Ok(url)
    } else {
        Err(foreign(&url, "is not at a partner of this protocol"))
    }
}

/// Reads the address as a browser would. A bare path is taken to be on `public_url`.
fn parse(config: &Config, text: &str) -> Result<Url, Refusal> {
    let before_query = text.split(['?', '#']).next().unwrap_or_default();
    if text.len() > MAX_BYTES || text.contains(char::is_control) || before_query.contains('\\') {
        return Err(Code::ForeignTarget.because(format!(
            "the target has a control character, a backslash, or more than {MAX_BYTES} bytes"
        )));
    }
    let base = text.starts_with('/').then_some(&config.server.public_url);
    let url = Url::options().base_url(base).parse(text).ok().filter(|url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().is_none()
    });
    url.ok_or_else(|| {
        Code::ForeignTarget
            .because("the target is not a path, nor an http(s) URL without a user name")
    })
}

fn foreign(url: &Url, problem: &str) -> Refusal {
    Code::ForeignTarget.because(format!("the target {:?} {problem}", &url[..Position::AfterPath]))
}

/// Whether `text` is meant as an address. Some providers put a word or an ID of their own in its place.
pub fn is_url(text: &str) -> bool {
    text.starts_with(['/', '\\']) || Url::parse(text).is_ok_and(|url| url.has_host())
}
