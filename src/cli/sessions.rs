//! `samlgate sessions`.

use clap::{ArgGroup, Subcommand};

use super::state_dir::Selection;
use super::{Outcome, printable, say};
use crate::gateway::control::{self, Command, Listed, SessionQuery};

#[derive(Subcommand)]
pub enum Action {
    /// List the live sessions
    List(Selection),
    /// End the sessions of an account or a partner, on every node
    #[command(group(ArgGroup::new("selection").args(["account", "partner"]).required(true).multiple(true)))]
    Revoke(Selection),
}

pub fn sessions(action: Action) -> Outcome {
    let revoke = matches!(action, Action::Revoke(_));
    let (Action::List(options) | Action::Revoke(options)) = action;
    let command = Command::Sessions(SessionQuery { revoke, whose: options.whose });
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
