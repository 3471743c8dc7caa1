//! The flags of `init`, and the questions that stand in for them on a terminal.

use std::io::Write;

use url::Url;

use crate::cli::Outcome;
use crate::net::BoxError;

#[derive(clap::Args)]
pub struct Options {
    /// The identity provider's SAML metadata
    #[arg(long, value_name = "URL|FILE")]
    pub metadata: Option<String>,
    /// The gateway's address, as browsers will see it
    #[arg(long, value_name = "URL")]
    pub public_url: Option<Url>,
    /// Where the app listens
    #[arg(long, value_name = "URL")]
    pub upstream: Option<Url>,
    /// An OpenID provider's URL; or with --metadata, one entity ID out of many
    #[arg(long, value_name = "ID")]
    pub issuer: Option<String>,
    /// The client ID that an OpenID provider has given you
    #[arg(long, value_name = "ID")]
    pub client_id: Option<String>,
    /// A file with the secret that goes with it
    #[arg(long, value_name = "FILE")]
    pub client_secret: Option<String>,
    /// The certificate that signs the metadata
    #[arg(long, value_name = "FILE")]
    pub metadata_cert: Option<String>,
    /// The HTTP proxy through which the provider is called
    #[arg(long, value_name = "URL")]
    pub outbound_proxy: Option<String>,
}

impl Options {
    /// What was given for the provider, which may turn out to be SAML metadata or an issuer.
    pub fn provider(&self) -> Option<&str> {
        self.metadata.as_deref().or(self.issuer.as_deref())
    }

    pub fn ask(&mut self) -> Outcome {
        if self.provider().is_none() {
            self.metadata = Some(ask("Your provider's OpenID issuer, or its SAML metadata as a \
                URL or file (leave empty for an example)")?)
            .filter(|answer| !answer.is_empty());
        }
        if self.provider().is_none() {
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
