//! `samlgate tokens`.

use clap::{ArgGroup, Args, Subcommand};
use jiff::SignedDuration;

use super::state_dir::{Selection, StateDirFlags};
use super::{Outcome, attribute, printable, say};
use crate::config::parse_duration;
use crate::gateway::control::{self, Command, ListedToken, NewToken, TokenQuery};
use crate::identity::Attributes;

#[derive(Subcommand)]
pub enum Action {
    /// Make a token for a machine, and print it
    Create(CreateOptions),
    /// List the tokens
    List(QueryOptions),
    /// End tokens, on every node
    #[command(group(
        ArgGroup::new("selection").args(["id", "app", "account", "partner"]).required(true).multiple(true)
    ))]
    Revoke(QueryOptions),
}

#[derive(Args)]
pub struct CreateOptions {
    /// The app that it opens
    #[arg(long)]
    app: String,
    /// The account that the app is told, with any @scope
    #[arg(long)]
    account: String,
    /// One value of an attribute; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = attribute)]
    attr: Vec<(String, String)>,
    /// How long it lasts, up to a year
    #[arg(long, default_value = "90d", value_parser = lifetime)]
    lifetime: SignedDuration,
    /// The login that it counts as coming from; by default, the first in the app's login list
    #[arg(long)]
    partner: Option<String>,
    /// What it is for, as lists will show it
    #[arg(long, default_value = "")]
    label: String,
    #[command(flatten)]
    gateway: StateDirFlags,
}

#[derive(Args)]
pub struct QueryOptions {
    /// Only the token with this ID
    id: Option<String>,
    /// Only this app's
    #[arg(long)]
    app: Option<String>,
    #[command(flatten)]
    selection: Selection,
}

fn lifetime(text: &str) -> Result<SignedDuration, &'static str> {
    parse_duration(text)
        .filter(SignedDuration::is_positive)
        .ok_or("write up to a year, as in 12h or 90d")
}

pub fn tokens(action: Action) -> Outcome {
    match action {
        Action::Create(options) => create(options),
        Action::List(options) => query(options, false),
        Action::Revoke(options) => query(options, true),
    }
}

fn create(options: CreateOptions) -> Outcome {
    let CreateOptions { app, account, attr, lifetime, partner, label, gateway } = options;
    let mut attributes = Attributes::new();
    for (name, value) in attr {
        attributes.entry(name).or_default().push(value);
    }
    let command =
        Command::CreateToken(NewToken { app, account, partner, label, attributes, lifetime });
    say(control::ask::<String>(&gateway.resolve()?, &command)?)
}

fn query(options: QueryOptions, revoke: bool) -> Outcome {
    let QueryOptions { id, app, selection } = options;
    let command = Command::Tokens(TokenQuery { revoke, whose: selection.whose, app, id });
    let tokens: Vec<ListedToken> = control::ask(&selection.gateway.resolve()?, &command)?;
    if selection.json {
        return say(serde_json::to_string(&tokens)?);
    }
    if revoke {
        return say(format_args!("Tokens revoked: {}", tokens.len()));
    }
    say(format_args!(
        "{:13} {:21} {:16} {:16} {:24} LABEL",
        "ID", "EXPIRES", "APP", "PARTNER", "ACCOUNT"
    ))?;
    tokens.iter().try_for_each(|token| {
        let ListedToken { id, expires, app, partner, .. } = token;
        say(format_args!(
            "{id:13} {expires:.0}  {app:16} {partner:16} {:24} {}",
            printable(&token.account),
            printable(&token.label)
        ))
    })
}
