//! `samlgate check`, and with `--online`, a call to everything that the configuration names.

use std::time::Duration;

use http::header::DATE;
use http::{Method, StatusCode};
use jiff::{SignedDuration, Timestamp};

use super::{ConfigFile, Outcome, printable, say};
use crate::config::{App, CERTIFICATE_NOTICE, Config, FixedSettings, Partner};
use crate::directory;
use crate::gateway::control;
use crate::net::{ClientTls, Endpoint, Request};
use crate::proxy::fetch_from;
use crate::store::probe_redis;

const TIMEOUT: Duration = Duration::from_secs(10);
/// A Date header has whole seconds and takes a while to arrive.
const DRIFT_WORTH_A_WORD: SignedDuration = SignedDuration::from_secs(5);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// Also call the apps, partners, LDAP and Redis; exits 1 if one fails
    #[arg(long)]
    online: bool,
    /// Exit 1 if the running gateway would refuse to reload this file
    #[arg(long)]
    reload: bool,
}

/// The warnings about something that works, or why it does not.
type Tried = Result<Vec<String>, String>;

pub fn check(options: &Options) -> Outcome {
    let path = &options.file.config;
    let config = Config::load(path)?;
    if options.online {
        super::serve::block_on(try_all(&config))?;
    } else {
        warn_of(&config);
    }
    if let Some(setting) = needs_restart(&config) {
        let problem =
            format!("{setting} has changed, so a reload would be refused; restart the gateway");
        if options.reload {
            return Err(problem.into());
        }
        eprintln!("warning: {problem}");
    }
    say(format_args!("{} can be served.", path.display()))
}

/// `None` too if no gateway runs in this `state_dir`.
fn needs_restart(config: &Config) -> Option<String> {
    let running: FixedSettings =
        control::ask(&config.server.state_dir, &control::Command::FixedSettings).ok()?;
    running.changed_in(&config.fixed_settings())
}

fn warn_of(config: &Config) {
    for warning in config.warnings.iter().chain(&config.expiry_warnings(Timestamp::now())) {
        eprintln!("warning: {warning}");
    }
}

async fn try_all(config: &Config) -> Outcome {
    let mut failures = 0;
    let mut report = |what: String, tried: Tried| {
        failures += usize::from(tried.is_err());
        match tried {
            Ok(warnings) if warnings.is_empty() => say(format_args!("ok       {what}")),
            Ok(warnings) => {
                say(format_args!("warning  {what}: {}", printable(&warnings.join("; "))))
            }
            Err(cause) => say(format_args!("FAILED   {what}: {}", printable(&cause))),
        }
    };
    for app in &config.apps {
        for upstream in &app.upstreams {
            report(format!("app `{}` at {upstream}", app.name), try_app(app, upstream).await)?;
        }
    }
    for partner in config.partners.all() {
        for (what, tried) in try_partner(partner, config).await {
            report(format!("partner `{}`, {what}", partner.name), tried)?;
        }
    }
    for other in config.site.instances.iter().flat_map(|all| &all.others) {
        report(
            format!("instance {} at {}", other.id, other.endpoint.url),
            call(&other.endpoint, config.site.clock_skew).await,
        )?;
    }
    if let Some(acme) = &config.server.acme {
        let directory = Endpoint::new(acme.directory.clone(), &acme.tls)?
            .through(config.server.outbound_proxy.as_ref());
        report(
            format!("ACME directory at {}", acme.directory),
            call(&directory, SignedDuration::MAX).await,
        )?;
    }
    if let Some(ldap) = config.login.as_ref().and_then(|login| login.ldap.as_ref()) {
        for server in &ldap.servers {
            report(format!("LDAP at {}", server.url), directory::probe(ldap, server).await)?;
        }
    }
    if let Some(redis) = &config.redis {
        let probed = probe_redis(redis, Timestamp::now()).await.map_err(|error| error.to_string());
        let tried = probed.and_then(|(time, unwise)| {
            let mut warnings =
                time.map_or(Ok(Vec::new()), |time| drift(time, SignedDuration::MAX))?;
            warnings.extend(unwise.into_iter().map(str::to_owned));
            Ok(warnings)
        });
        report("Redis".to_owned(), tried)?;
    }
    warn_of(config);
    if failures == 0 {
        Ok(())
    } else {
        Err(format!("the file is in order, but {failures} of its calls failed").into())
    }
}

async fn try_app(app: &App, upstream: &Endpoint) -> Tried {
    if upstream.url.scheme() != "ajp" {
        return call(upstream, SignedDuration::MAX).await;
    }
    let mut request = Request::default();
    *request.method_mut() = Method::HEAD;
    let answer = tokio::time::timeout(TIMEOUT, fetch_from(app, upstream, request)).await;
    let answer = answer
        .map_err(|_| format!("no answer within {TIMEOUT:?}"))?
        .map_err(|error| error.to_string())?;
    let is_refused = answer.status() == StatusCode::FORBIDDEN;
    Ok(is_refused
        .then(|| "it answers 403, as Tomcat does to a wrong ajp_secret".to_owned())
        .into_iter()
        .collect())
}

async fn try_partner(partner: &Partner, config: &Config) -> Vec<(String, Tried)> {
    let skew = config.site.clock_skew;
    let mut all = Vec::new();
    if let Some(metadata) = &partner.metadata {
        all.push(("metadata".to_owned(), partner.refresh_metadata(metadata).map(|_| Vec::new())));
    }
    let remote = partner.remote();
    let authority =
        partner.source.as_ref().and_then(|source| source.protocol.attribute_authority());
    for channel in remote.responder(None).into_iter().chain(authority).chain(&remote.soap_logout) {
        all.push((
            format!("back channel at {}", channel.endpoint.url),
            call(&channel.endpoint, skew).await,
        ));
    }
    if let Some(endpoint) = remote
        .login
        .as_ref()
        .and_then(|login| Endpoint::new(login.url.clone(), &ClientTls::default()).ok())
    {
        let endpoint = endpoint.through(config.server.outbound_proxy.as_ref());
        // Only browsers need to reach it, but its clock counts.
        let tried = match head(&endpoint).await {
            Ok((_, time)) => time.map_or(Ok(Vec::new()), |time| drift(time, skew)),
            Err(cause) => Ok(vec![format!(
                "only browsers need to reach it, and this machine cannot: {cause}"
            )]),
        };
        all.push((format!("login page at {}", endpoint.url), tried));
    }
    all
}

async fn call(endpoint: &Endpoint, skew: SignedDuration) -> Tried {
    let (status, time) = head(endpoint).await?;
    let mut warnings = time.map_or(Ok(Vec::new()), |time| drift(time, skew))?;
    // A responder may well turn HEAD down, but should know its own path.
    if (status == StatusCode::NOT_FOUND && endpoint.url.path() != "/")
        || (502..=504).contains(&status.as_u16())
    {
        warnings.push(format!("it answers {status}"));
    }
    let expiry = tokio::time::timeout(TIMEOUT, endpoint.certificate_expiry()).await.ok().flatten();
    let soon = expiry.filter(|end| end.duration_since(Timestamp::now()) < CERTIFICATE_NOTICE);
    warnings.extend(soon.map(|end| format!("its TLS certificate ends at {end:.0}")));
    Ok(warnings)
}

/// Returns the status, and the server's time, if it tells.
async fn head(endpoint: &Endpoint) -> Result<(StatusCode, Option<Timestamp>), String> {
    let mut request = Request::default();
    *request.method_mut() = Method::HEAD;
    let answer =
        endpoint.call(request, TIMEOUT, 1 << 20).await.map_err(|error| error.to_string())?;
    let date = answer.headers().get(DATE);
    let parser = jiff::fmt::rfc2822::DateTimeParser::new();
    Ok((answer.status(), date.and_then(|date| parser.parse_timestamp(date.as_bytes()).ok())))
}

fn drift(theirs: Timestamp, skew: SignedDuration) -> Tried {
    let drift = theirs.duration_since(Timestamp::now());
    let words = format!(
        "its clock is {}s {} ours",
        drift.abs().as_secs(),
        if drift.is_negative() { "behind" } else { "ahead of" }
    );
    match drift.abs() {
        size if size > skew => {
            Err(format!("{words}, and site.clock_skew is {}s; set both by NTP", skew.as_secs()))
        }
        size => Ok((size > DRIFT_WORTH_A_WORD).then_some(words).into_iter().collect()),
    }
}
