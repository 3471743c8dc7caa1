//! `samlgate inspect`: what a message says, and whether it would log anyone in.

mod find;

mod report;

use std::path::PathBuf;

use jiff::Timestamp;

use super::{Outcome, read, say};
use crate::config::Config;
use crate::crypto::x509::parse_certificates;
use crate::xml::PublicKey;
use report::Inspector;

pub use find::find;

#[derive(clap::Args)]
pub struct Options {
    /// XML, base64, a form body, a URL, an artifact, an ID token or a HAR file; - for standard input
    file: PathBuf,
    /// Check signatures with this certificate
    #[arg(long, value_name = "PEM")]
    cert: Option<PathBuf>,
    /// Run this configuration's login checks, without marking the assertion as used
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Judge it as of this time, such as 2026-01-31T09:30:00Z
    #[arg(long, value_name = "TIME")]
    at: Option<Timestamp>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn inspect(options: &Options) -> Outcome {
    let config = options.config.as_deref().map(Config::load).transpose()?;
    let mut inspector = Inspector {
        keys: Vec::new(),
        config: config.as_ref(),
        now: options.at.unwrap_or_else(Timestamp::now),
    };
    if let Some(path) = &options.cert {
        let unusable = |problem| format!("cannot use {}: {problem}", path.display());
        for certificate in parse_certificates(&read(path)?).map_err(unusable)? {
            inspector.keys.push(PublicKey::new(&certificate).map_err(unusable)?);
        }
    }
    let mut reports = Vec::new();
    let mut unreadable = Vec::new();
    let all = find(&read(&options.file)?)?;
    if let Some(config) = config
        .as_ref()
        .filter(|_| all.iter().any(|found| matches!(found.content, find::Content::Jwt(_))))
    {
        fetch_keys(config)?;
    }
    for found in all {
        match inspector.report(&found) {
            Ok(report) => reports.push(report),
            Err(refusal) => unreadable.push(refusal.cause),
        }
    }
    // Of several, the last login is most likely the one that failed.
    let Some(main) =
        reports.iter().rposition(report::Report::is_login).or(reports.len().checked_sub(1))
    else {
        return Err(unreadable
            .pop()
            .unwrap_or_else(|| {
                "there is no SAML or WS-Federation message in it, and nothing of OpenID Connect"
                    .to_owned()
            })
            .into());
    };
    for cause in unreadable {
        eprintln!("warning: a message was passed over: {}", cause.escape_debug());
    }
    if !options.json {
        return say(reports
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join("\n")
            .trim_end());
    }
    let mut main = reports.remove(main);
    main.others = reports;
    say(serde_json::to_string(&main)?)
}

fn fetch_keys(config: &Config) -> Outcome {
    let runtime = super::runtime()?;
    for (_, source) in config.partners.oidc_sources() {
        if let Err(cause) = runtime.block_on(source.provider.fetch()) {
            eprintln!("warning: {}", cause.escape_debug());
        }
    }
    Ok(())
}
