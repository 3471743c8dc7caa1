//! `samlgate probe`: looks at an app, and prints the `[[app]]` table for it.

mod connection;
mod guess;

mod findings;

mod table;
mod trial;

use url::Url;

use super::{Outcome, read_password, runtime, say};
use crate::net::BoxError;
use connection::DirectConnection;
use findings::Findings;

const DEFAULT_NAME: &str = "app";
/// What `init` calls the provider.
const DEFAULT_LOGIN: &str = "idp";

#[derive(clap::Args)]
pub struct Options {
    /// The app's first page, at the address where it listens
    #[arg(value_name = "UPSTREAM_URL")]
    upstream: Url,
    /// The app's address, as browsers will see it
    #[arg(long, value_name = "URL")]
    public_url: Option<Url>,
    /// Log in and out once as this user, with the password from standard input
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// What logs and pages call the app
    #[arg(long, default_value = DEFAULT_NAME)]
    name: String,
    /// The partner at which people log in
    #[arg(long, value_name = "PARTNER", default_value = DEFAULT_LOGIN)]
    login: String,
}

pub fn probe(options: &Options) -> Outcome {
    let public = match &options.public_url {
        Some(url) => url.clone(),
        None => Url::parse(&format!(
            "https://app.example.org{}",
            guess::folder_of(options.upstream.path())
        ))?,
    };
    let connection = connect(&options.upstream, &public)?;
    let password = options.user.as_ref().map(|_| read_password()).transpose()?;
    let runtime = runtime()?;
    let mut found =
        runtime.block_on(Findings::gather(connection)).map_err(|refusal| refusal.cause)?;
    if let Some((user, password)) = options.user.as_ref().zip(password) {
        runtime.block_on(trial::log_in_and_out(&mut found, user, &password))?;
    }
    if options.public_url.is_none() {
        found.remarks.push(
            "`url` is an example. Give yours as --public-url, since other keys depend on it."
                .to_owned(),
        );
    }
    say(table::app_table(&found, &options.name, &options.login).toml.trim_end())
}

/// An app that is not running yet gets a plain table.
pub fn table_for_init(upstream: &Url, public: &Url) -> Result<String, BoxError> {
    let connection = connect(upstream, public)?;
    let found =
        runtime()?.block_on(Findings::gather(connection.clone())).unwrap_or_else(|refusal| {
            let mut plain = Findings::none(connection);
            if plain.folder == "/" {
                plain.folder = plain.connection.public.path().to_owned();
            }
            plain.remarks.push(format!(
                "It did not answer ({}). Once it runs, use `samlgate probe {upstream}`.",
                refusal.cause
            ));
            plain
        });
    let table = table::app_table(&found, DEFAULT_NAME, DEFAULT_LOGIN);

    eprintln!("About the app:\n  {}\n", table.findings.join("\n  "));
    Ok(table.toml)
}

fn connect(upstream: &Url, public: &Url) -> Result<DirectConnection, BoxError> {
    for url in [upstream, public] {
        if !matches!(url.scheme(), "http" | "https") {
            return Err(format!("\"{url}\" must begin with http:// or https://").into());
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err("leave the user name and password out of the URL".into());
        }
    }
    let mut public = public.clone();
    public.set_path(&format!("{}/", public.path().trim_end_matches('/')));
    DirectConnection::new(upstream, &public)
}
