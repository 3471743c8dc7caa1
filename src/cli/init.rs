//! `samlgate init`: the files that a first start needs. It never replaces one.

use std::io::{IsTerminal, Write};
use std::path::Path;

use toml::Value;
use url::Url;

use super::keygen::{write_new, write_pair};
use super::{Outcome, say};
use crate::config::Config;
use crate::net::BoxError;
use crate::protocol::Protocol;

const EXAMPLE: &str = include_str!("../../gateway.toml");
const CONFIG: &str = "gateway.toml";

#[derive(clap::Args)]
pub struct Options {
    /// The identity provider's metadata
    #[arg(long, value_name = "URL|FILE")]
    metadata: Option<String>,
    /// The gateway's address, as browsers will see it
    #[arg(long, value_name = "URL")]
    public_url: Option<Url>,
    /// Where the app listens
    #[arg(long, value_name = "URL")]
    upstream: Option<Url>,
    /// The provider's entity ID, if the metadata describes many
    #[arg(long, value_name = "ID")]
    issuer: Option<String>,
    /// The certificate that signs the metadata
    #[arg(long, value_name = "FILE")]
    metadata_cert: Option<String>,
    /// The HTTP proxy through which the provider is called
    #[arg(long, value_name = "URL")]
    outbound_proxy: Option<String>,
}

pub fn init(mut options: Options) -> Outcome {
    let exists = Path::new(CONFIG).exists();
    let has_flags =
        options.metadata.is_some() || options.public_url.is_some() || options.upstream.is_some();
    if exists && has_flags {
        return Err(
            "gateway.toml exists already; move it away, or run this in an empty folder".into()
        );
    }
    if !exists && std::io::stdin().is_terminal() {
        options.ask()?;
    }
    match (&options.metadata, &options.public_url, &options.upstream) {
        (Some(metadata), Some(public_url), Some(upstream)) => {
            for_provider(&options, metadata, public_url, upstream)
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
        _ => {
            Err("give all three of --metadata, --public-url and --upstream, or none for an example"
                .into())
        }
    }
}

impl Options {
    fn ask(&mut self) -> Outcome {
        if self.metadata.is_none() {
            self.metadata = Some(ask(
                "Your identity provider's metadata URL or file (leave empty for an example)",
            )?)
            .filter(|answer| !answer.is_empty());
        }
        if self.metadata.is_none() {
            return Ok(());
        }
        let questions = [
            (&mut self.public_url, "The gateway's public URL, such as https://wiki.example.org"),
            (&mut self.upstream, "Where the app listens, such as http://127.0.0.1:8080"),
        ];
        for (answer, question) in questions {
            while answer.is_none() {
                *answer = Url::parse(&ask(question)?).ok().filter(Url::has_host);
            }
        }
        Ok(())
    }
}

fn ask(question: &str) -> Result<String, BoxError> {
    write!(std::io::stderr(), "{question}: ")?;
    let mut answer = String::new();
    if std::io::stdin().read_line(&mut answer)? == 0 {
        return Err("no answer was given".into());
    }
    Ok(answer.trim().to_owned())
}

fn for_provider(options: &Options, metadata: &str, public_url: &Url, upstream: &Url) -> Outcome {
    if let Some(url) =
        [public_url, upstream].into_iter().find(|url| !matches!(url.scheme(), "http" | "https"))
    {
        return Err(format!("\"{url}\" must begin with http:// or https://").into());
    }
    let host = public_url
        .host_str()
        .ok_or("--public-url needs a host, as in https://wiki.example.org")?
        .trim_matches(['[', ']']);
    make_keys(&[host])?;
    // Tried under another name first, so that a mistake leaves nothing to move away.
    let trial = tempfile::Builder::new().prefix(".gateway").suffix(".toml").tempfile_in(".")?;
    let mut first_error = None;
    for protocol in [Protocol::Saml2, Protocol::Wsfed, Protocol::Saml1] {
        let text = configuration(options, metadata, public_url, upstream, protocol);
        std::fs::write(trial.path(), &text)?;
        match Config::load(trial.path()) {
            Ok(config) => {
                let has_password =
                    options.outbound_proxy.as_ref().is_some_and(|url| url.contains('@'));
                write_new(
                    Path::new(CONFIG),
                    text.as_bytes(),
                    if has_password { 0o640 } else { 0o644 },
                )?;
                return say(instructions(&config, protocol));
            }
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
    Err(first_error.unwrap_or_default().into())
}

fn configuration(
    options: &Options,
    metadata: &str,
    public_url: &Url,
    upstream: &Url,
    protocol: Protocol,
) -> String {
    let line = |key: &str, value: Option<&str>| {
        value.map(|value| format!("{key} = {}\n", Value::from(value))).unwrap_or_default()
    };
    let is_local = matches!(public_url.host_str(), Some("localhost" | "127.0.0.1"));
    let listen = format!(
        "{}:{}",
        if is_local { "127.0.0.1" } else { "0.0.0.0" },
        public_url.port_or_known_default().unwrap_or(8443)
    );
    let tls = if public_url.scheme() == "https" {
        "tls = { cert = \"certs/tls.pem\", key = \"certs/tls.key\" }\n"
    } else {
        ""
    };
    [
        "# Every key is described in docs/configuration.md.\n\n[server]\n",
        &line("listen", Some(&listen)),
        &line("public_url", Some(&public_url.origin().ascii_serialization())),
        tls,
        &line("outbound_proxy", options.outbound_proxy.as_deref()),
        "\n[site]\nsigning_key = \"certs/signing.key\"\nsigning_cert = \
         \"certs/signing.pem\"\n\n[[partner]]\nname = \"idp\"\n",
        &line("metadata", Some(metadata)),
        &line("metadata_cert", options.metadata_cert.as_deref()),
        &line("issuer", options.issuer.as_deref()),
        "\n[partner.source]\n",
        &line("protocol", Some(&protocol.to_string())),
        "# The account is the name that the provider sends. If that is random, use an \
         attribute;\n# /_sso/whoami lists them after a login.\n# account = \
         \"{attr.uid}\"\n\n[[app]]\nname = \"app\"\n",
        &line("url", Some(public_url.as_str())),
        &line("upstream", Some(&upstream.origin().ascii_serialization())),
        &line("upstream_path", Some(upstream.path()).filter(|path| *path != "/")),
        "login = [\"idp\"]\nheaders = { X-Remote-User = \"{account}\", X-Email = \"{attr.mail}\" \
         }\n",
        "\n# Everyone who can log in at the provider may use the app. To admit only some, add a \
         rule:\n# [[app.rule]]\n",
        &format!("# {}", line("path", Some(public_url.path()))),
        "# require = { \"attr.groups\" = [\"staff\"] }\n",
    ]
    .concat()
}

fn instructions(config: &Config, protocol: Protocol) -> String {
    let site = &config.site;
    let consumer = site.consumer_for(protocol);
    let logout = match protocol {
        Protocol::Saml2 => format!("\n  Single logout URL           {}", site.slo_url),
        Protocol::Saml1 | Protocol::Cas | Protocol::Wsfed | Protocol::Oidc => String::new(),
    };
    format!(
        "Wrote gateway.toml, for {protocol}.\n\nEnter these at your identity provider:\n\n  \
         Entity id (audience, realm) {}\n  Reply URL (consumer, ACS)   {consumer}{logout}\n  \
         Certificate                 certs/signing.pem\n\n\
         Or, once `samlgate serve` is running, give it {}_sso/metadata\n\n\
         Everyone who can log in at the provider may now use the app. To admit only some,\n\
         complete the rule at the end of gateway.toml.",
        site.issuer, config.server.public_url
    )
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
