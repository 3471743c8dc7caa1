//! `samlgate sessions`.

use clap::{ArgGroup, Args, Subcommand};

use super::state_dir::StateDirFlags;
use super::{Outcome, printable, say};
use crate::gateway::control::{self, Command, Listed, SessionQuery};

#[derive(Subcommand)]
pub enum Action {
    /// List the live sessions
    List(Options),
    /// End the sessions of an account or a partner, on every node
    #[command(group(ArgGroup::new("whose").args(["account", "partner"]).required(true).multiple(true)))]
    Revoke(Options),
}

#[derive(Args)]
pub struct Options {
    /// Only this account's
    #[arg(long)]
    account: Option<String>,
    /// Only those from this partner; "local" for our own login
    #[arg(long)]
    partner: Option<String>,
    /// Print a JSON list
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    gateway: StateDirFlags,
}

pub fn sessions(action: Action) -> Outcome {
    let revoke = matches!(action, Action::Revoke(_));
    let (Action::List(options) | Action::Revoke(options)) = action;
    let command = Command::Sessions(SessionQuery {
        revoke,
        account: options.account,
        partner: options.partner,
    });
    let state_dir = options.gateway.resolve()?;
    let sessions: Vec<Listed> = control::ask(&state_dir, &command)?;
    if options.json {
        return say(serde_json::to_string(&sessions)?);
    }
    if revoke {
        return say(format_args!("Sessions ended: {}", sessions.len()));
    }
    say(format_args!(
        "{:21} {:21} {:21} {:16} ACCOUNT",
        "OPENED", "LAST USED", "EXPIRES", "PARTNER"
    ))?;
    sessions.iter().try_for_each(|session| {
        let partner = &session.partner;
        let account = printable(&session.account);
        say(format_args!(
            "{:.0}  {:.0}  {:.0}  {partner:16} {account}",
            session.opened, session.last_used, session.expires
        ))
    })
}
