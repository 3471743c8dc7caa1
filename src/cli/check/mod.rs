//! `samlgate check`, and with `--online`, a call to everything that the configuration names.

mod server;

mod app;
mod kerberos;

use jiff::{SignedDuration, Timestamp};

use super::keytab::restart_with_keytab;
use super::{ConfigFile, Outcome, printable, say};
use crate::config::{Config, FixedSettings, LogoutChannel, OidcSource, Partner};
use crate::directory;
use crate::gateway::control;
use crate::net::{ClientTls, Endpoint};
use crate::store::probe_redis;
use app::try_app;
use server::{Tried, call, drift, head};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// Also call the apps, partners, LDAP and Redis; exits 1 if one fails
    #[arg(long)]
    online: bool,
    /// With --online, try Kerberos delegation for this account
    #[arg(long, value_name = "ACCOUNT", requires = "online")]
    user: Option<String>,
    /// Exit 1 if the running gateway would refuse to reload this file
    #[arg(long)]
    reload: bool,
}

pub fn check(options: &Options) -> Outcome {
    let path = &options.file.config;
    if options.online {
        restart_with_keytab(path)?;
    }
    let config = Config::load(path)?;
    if options.online {
        super::serve::block_on(try_all(&config, options.user.as_deref()))?;
    } else {
        warn_of(&config);
    }
    let running =
        control::ask::<FixedSettings>(&config.server.state_dir, &control::Command::FixedSettings);
    let changed = match running {
        Ok(running) => running.changed_in(&config.fixed_settings()),
        Err(error) if options.reload => {
            return Err(format!("{error}\nA change of state_dir takes a restart.").into());
        }
        Err(_) => None,
    };
    if let Some(setting) = changed {
        let problem =
            format!("{setting} has changed, so a reload would be refused; restart the gateway");
        if options.reload {
            return Err(problem.into());
        }
        eprintln!("warning: {problem}");
    }
    say(format_args!("{} can be served.", path.display()))
}

fn warn_of(config: &Config) {
    for warning in config.warnings.iter().chain(&config.expiry_warnings(Timestamp::now())) {
        eprintln!("warning: {warning}");
    }
}

async fn try_all(config: &Config, user: Option<&str>) -> Outcome {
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
        if let Some(settings) = app.kerberos() {
            for (step, tried) in kerberos::try_delegation(app, settings, user).await {
                report(format!("app `{}`, {step}", app.name), tried)?;
            }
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

async fn try_partner(partner: &Partner, config: &Config) -> Vec<(String, Tried)> {
    let skew = config.site.clock_skew;
    let mut all = Vec::new();
    if let Some(metadata) = &partner.metadata {
        all.push(("metadata".to_owned(), partner.refresh_metadata(metadata).map(|_| Vec::new())));
    }
    if let Some(source) = partner.oidc() {
        all.extend(try_openid_provider(source, skew).await);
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
    all.extend(try_logout_urls(partner, config).await);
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

/// Logins work without them, so a failure is a warning.
async fn try_logout_urls(partner: &Partner, config: &Config) -> Vec<(String, Tried)> {
    let Some(destination) =
        partner.destination.as_ref().filter(|own| own.logout == LogoutChannel::Auto)
    else {
        return Vec::new();
    };
    let remote = partner.remote();
    let by_saml = remote.service_provider.as_ref().and_then(|site| {
        site.soap_logout.as_ref().or(site.logout.as_ref().map(|service| &service.url))
    });
    let mut all = Vec::new();
    for url in by_saml.into_iter().chain(&destination.cas.services) {
        let Ok(endpoint) = Endpoint::new(url.clone(), &destination.logout_tls) else { continue };
        let failure = head(&endpoint.through(config.server.outbound_proxy.as_ref())).await.err();
        let warning = failure.map(|cause| format!("logouts would not reach it: {cause}"));
        all.push((format!("logout at {url}"), Ok(warning.into_iter().collect())));
    }
    all
}

async fn try_openid_provider(source: &OidcSource, skew: SignedDuration) -> Vec<(String, Tried)> {
    let what = "discovery and keys".to_owned();
    let provider = match source.provider.fetch().await {
        Ok(provider) => provider,
        Err(cause) => return vec![(what, Err(cause))],
    };
    let discovery = &provider.discovery;
    let lacks_logout = discovery.end_session_endpoint.is_none().then(|| {
        "it has no end_session_endpoint, so a logout ends only our own session".to_owned()
    });
    let url = &discovery.token_endpoint;
    // It need not know HEAD, so only its clock counts.
    let called = async {
        head(&source.provider.endpoint(url)?)
            .await?
            .1
            .map_or(Ok(Vec::new()), |time| drift(time, skew))
    };
    vec![
        (what, Ok(lacks_logout.into_iter().collect())),
        (format!("token endpoint at {url}"), called.await),
    ]
}
