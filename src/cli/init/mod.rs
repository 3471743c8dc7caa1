//! `samlgate init`: the files that a first start needs. It never replaces one.

mod options;

mod draft;

use std::io::IsTerminal;
use std::path::Path;

use super::{Outcome, say};
use crate::cli::keygen::{write_new, write_pair};
use crate::config::{Config, ConfigError};
use crate::crypto::random;
use crate::protocol::Protocol;
use crate::protocol::oidc::WELL_KNOWN;
use draft::{Draft, SECRET_FILE};

pub use options::Options;

const EXAMPLE: &str = include_str!("../../../gateway.toml");
const CONFIG: &str = "gateway.toml";

pub fn init(mut options: Options) -> Outcome {
    let exists = Path::new(CONFIG).exists();
    let has_flags =
        options.provider().is_some() || options.public_url.is_some() || options.upstream.is_some();
    if exists && has_flags {
        return Err(
            "gateway.toml exists already; move it away, or run this in an empty folder".into()
        );
    }
    if !exists && std::io::stdin().is_terminal() {
        options.ask()?;
    }
    match (options.provider(), &options.public_url, &options.upstream) {
        (Some(provider), Some(public_url), Some(upstream)) => {
            let app_table = &super::probe::table_for_init(upstream, public_url)?;
            for_provider(&Draft { options: &options, provider, public_url, app_table })
        }
        (None, None, None) => {
            if !exists {
                write_new(Path::new(CONFIG), EXAMPLE.as_bytes(), 0o644)?;
            }
            say(if exists {
                "Kept gateway.toml."
            } else {
                "Wrote gateway.toml, an example to edit."
            })?;
            make_keys(&["localhost", "127.0.0.1"])?;
            say("Next: samlgate check, then samlgate serve.")
        }
        _ => Err("give all three of --metadata (or --issuer), --public-url and --upstream, or \
            none for an example"
            .into()),
    }
}

fn for_provider(draft: &Draft) -> Outcome {
    let Draft { options, public_url, .. } = *draft;
    let host = public_url
        .host_str()
        .ok_or("--public-url needs a host, as in https://wiki.example.org")?
        .trim_matches(['[', ']']);
    make_keys(&[host])?;
    let (config, protocol) = choose_protocol(draft)?;
    if protocol == Protocol::Oidc
        && options.client_secret.is_none()
        && !Path::new(SECRET_FILE).exists()
    {
        write_new(Path::new(SECRET_FILE), random::hex::<24>().as_bytes(), 0o600)?;
    }
    let has_password = options.outbound_proxy.as_ref().is_some_and(|url| url.contains('@'));
    write_new(
        Path::new(CONFIG),
        draft.configuration(protocol).as_bytes(),
        if has_password { 0o640 } else { 0o644 },
    )?;
    say(draft.instructions(&config, protocol))
}

/// The first protocol with which the configuration loads.
fn choose_protocol(draft: &Draft) -> Result<(Config, Protocol), String> {
    if draft.options.metadata.is_none() || draft.provider.ends_with(WELL_KNOWN) {
        return try_openid(draft);
    }
    let mut first_error = None;
    for protocol in [Protocol::Saml2, Protocol::Wsfed, Protocol::Saml1] {
        match try_loading(&draft.configuration(protocol))? {
            Ok(config) => return Ok((config, protocol)),
            Err(error) => {
                let in_terms_of_flags = error
                    .problem
                    .replace("set `issuer`", "set --issuer")
                    .replace("set metadata_cert", "set --metadata-cert");
                first_error.get_or_insert(in_terms_of_flags);
                if !error.is_wrong_protocol {
                    break;
                }
            }
        }
    }
    try_openid(draft).map_err(|_| first_error.unwrap_or_default())
}

fn try_openid(draft: &Draft) -> Result<(Config, Protocol), String> {
    // The secret's file is written only once all else has worked.
    let text = draft
        .configuration(Protocol::Oidc)
        .replace(&format!("{{ file = \"{SECRET_FILE}\" }}"), "\"to come\"");
    let config = try_loading(&text)?
        .map_err(|error| error.problem.replace("set `issuer`", "set --issuer"))?;
    let runtime = super::runtime().map_err(|error| error.to_string())?;
    for (_, source) in config.partners.oidc_sources() {
        runtime.block_on(source.provider.fetch())?;
    }
    Ok((config, Protocol::Oidc))
}

/// Under another name, so that a mistake leaves nothing to move away.
fn try_loading(text: &str) -> Result<Result<Config, ConfigError>, String> {
    let trial = tempfile::Builder::new().prefix(".gateway").suffix(".toml").tempfile_in(".");
    let trial = trial.and_then(|trial| std::fs::write(trial.path(), text).map(|()| trial));
    trial
        .map(|trial| Config::load(trial.path()))
        .map_err(|error| format!("cannot write here: {error}"))
}

fn make_keys(hosts: &[&str]) -> Outcome {
    std::fs::create_dir_all("certs").map_err(|error| format!("cannot make certs/: {error}"))?;
    for (name, purpose) in [
        ("signing", "give the .pem to your partners"),
        ("tls", "self-signed, so replace it before real use"),
    ] {
        let stem = Path::new("certs").join(name);
        match ["key", "pem"].map(|extension| stem.with_extension(extension).exists()) {
            [true, true] => say(format_args!("Kept certs/{name}.key and certs/{name}.pem."))?,
            [false, false] => {
                write_pair(&stem, hosts)?;
                say(format_args!("Wrote certs/{name}.key and certs/{name}.pem: {purpose}."))?;
            }
            _ => {
                return Err(format!(
                    "only one of certs/{name}.key and certs/{name}.pem exists; restore the \
                     other, or move this one away"
                )
                .into());
            }
        }
    }
    Ok(())
}
