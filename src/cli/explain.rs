//! `samlgate explain`: what a request would meet, without a running gateway.

use jiff::Timestamp;
use url::Url;

use super::{ConfigFile, Outcome, attribute, printable, say};
use crate::config::{App, Config};
use crate::crypto::jwt::JwtSigner;
use crate::crypto::random;
use crate::crypto::seal::Sealer;
use crate::delivery::IdentityHeaders;
use crate::directory::PASSWORD_METHOD;
use crate::identity::{Claims, Identity, LOCAL, Rule};
use crate::refusal::{Code, Refusal};
use crate::web::access::{self, Access, Action, Route};

#[derive(clap::Args)]
pub struct Options {
    /// A whole URL, or a path under public_url
    url: String,
    /// Who asks, as apps know them (with any @scope); without it, someone who is not logged in
    #[arg(long)]
    account: Option<String>,
    /// One value of an attribute; may be repeated
    #[arg(long, value_name = "NAME=VALUE", requires = "account", value_parser = attribute)]
    attr: Vec<(String, String)>,
    /// Where they logged in; by default, the first in the app's login list
    #[arg(long, requires = "account")]
    partner: Option<String>,
    /// How they authenticated, as the partner names it
    #[arg(long, requires = "account")]
    auth_method: Option<String>,
    /// The HTTP method
    #[arg(long, default_value = "GET")]
    method: String,
    #[command(flatten)]
    file: ConfigFile,
}

pub fn explain(options: &Options) -> Outcome {
    let config = Config::load(&options.file.config)?;
    if let Some(name) = options
        .partner
        .as_ref()
        .filter(|name| *name != LOCAL && config.partners.named(name).is_none())
    {
        return Err(format!("there is no partner called {name:?}").into());
    }
    // The path is taken as typed, since a parser would tidy away what makes it ambiguous.
    let address = options.url.trim().split(['?', '#']).next().unwrap_or_default();
    let start = address.find("://").map_or(0, |at| at + 3);
    let at =
        address.get(start..).and_then(|rest| rest.find('/')).map_or(address.len(), |at| start + at);
    let (origin, path) = address.split_at(at);
    let host = match origin {
        "" => Some(&config.hosts.main),
        _ => config.hosts.of(&Url::parse(origin)
            .map_err(|_| "give a URL that begins with http:// or https://, or a path")?),
    };
    let path = if path.is_empty() { "/" } else { path };
    let mut lines = Vec::new();
    let outcome = match host {
        None => Err(Code::NotFound
            .because(format!("neither public_url nor any app's url begins with {origin}"))),
        Some(_) if config.site.owns(path) => {
            return say("This is one of the gateway's own paths; no app or rule applies.");
        }
        Some(host) => Route::find(&config, host, path)
            .and_then(|route| at_app(options, &config, &route, &mut lines)),
    };
    if let Err(refusal) = outcome {
        lines.push(("Verdict", format!("refused with {}, {refusal}", refusal.code.status())));
    }
    lines.iter().try_for_each(|(name, text)| say(format_args!("{name:8} {}", printable(text))))
}

fn at_app(
    options: &Options,
    config: &Config,
    route: &Route,
    lines: &mut Vec<(&str, String)>,
) -> Result<(), Refusal> {
    let now = Timestamp::now();
    let app = route.app;
    lines.push(("App", format!("{}, at {}", app.name, app.url)));
    let rule = route.paths.first().and_then(|path| app.rules.rule_for(path, &options.method));
    lines.push(("Rule", rule.map_or("none, so any login will do".to_owned(), describe)));
    let identity = identity(options, config, app, now);
    lines.extend(identity.iter().map(|identity| {
        ("Person", format!("{}, just logged in at `{}`", identity.account(), identity.partner()))
    }));
    let identity =
        match access::decide(route, &Action::plain(&options.method), identity.as_ref(), now) {
            Access::Allow(identity) => identity,
            Access::Deny(refusal) => return Err(refusal),
            Access::LogIn(_) => {
                let logins = app.login.names.join(", ");
                lines.push((
                    "Verdict",
                    format!("sent to log in; the app takes logins from {logins}"),
                ));
                return Ok(());
            }
        };
    let mut headers = Vec::new();
    if let Some(identity) = identity {
        // Not the gateway's own key, or this would be a way to make tokens.
        let signer = JwtSigner::new(&config.site.issuer, &Sealer::new(&random::bytes::<32>()))
            .map_err(|error| Code::Internal.because(error))?;
        headers = IdentityHeaders::new(app, identity, &signer, now)?.lines().to_vec();
    }
    lines.push(("Verdict", "allowed".to_owned()));
    lines.extend(String::from_utf8_lossy(&headers).lines().map(|line| {
        if line.starts_with("Authorization: Basic ") {
            ("Header", "Authorization: Basic (not shown)".to_owned())
        } else {
            ("Header", line.to_owned())
        }
    }));
    Ok(())
}

fn identity(options: &Options, config: &Config, app: &App, now: Timestamp) -> Option<Identity> {
    let account = options.account.clone()?;
    let partner = options.partner.as_ref().or(app.login.names.first())?;
    let issuer = config.partners.named(partner).and_then(|partner| partner.issuers.first());
    let mut claims = Claims {
        issuer: issuer.unwrap_or(&config.site.issuer).clone(),
        subject: account.clone(),
        auth_method: options.auth_method.clone().unwrap_or_default(),
        auth_time: now,
        ..Claims::default()
    };
    if partner == LOCAL {
        claims.auth_method =
            options.auth_method.clone().unwrap_or_else(|| PASSWORD_METHOD.to_owned());
        let user = config.login.as_ref().and_then(|login| login.users.get(&account));
        let user = if options.attr.is_empty() { user } else { None };
        claims.attributes = user.map(|user| user.attributes.clone()).unwrap_or_default();
    }
    for (name, value) in &options.attr {
        claims.attributes.entry(name.clone()).or_default().push(value.clone());
    }
    Some(Identity::restore(partner.clone(), account, claims))
}

fn describe(rule: &Rule) -> String {
    let mut terms = vec![format!("path {}/", String::from_utf8_lossy(rule.path.stem()))];
    terms
        .extend((!rule.methods.is_empty()).then(|| format!("methods {}", rule.methods.join(", "))));
    terms.extend(rule.public.then(|| "public".to_owned()));
    terms.extend(
        rule.conditions
            .iter()
            .map(|condition| format!("{} is one of {:?}", condition.name, condition.any_of)),
    );
    terms.extend(rule.max_age.map(|age| format!("max_age {age:#}")));
    terms.join("; ")
}
