//! `samlgate passwords`.

use clap::{ArgGroup, Args, Subcommand};

use super::state_dir::Selection;
use super::{Outcome, printable, say};
use crate::gateway::control::{self, Command, ListedPassword, PasswordQuery};

#[derive(Subcommand)]
pub enum Action {
    /// List whose passwords are kept
    List(Options),
    /// Delete passwords, so that their owners are asked again
    #[command(group(ArgGroup::new("whom").args(["app", "account", "partner"]).required(true).multiple(true)))]
    Delete(Options),
}

#[derive(Args)]
pub struct Options {
    /// Only this app's
    #[arg(long)]
    app: Option<String>,
    #[command(flatten)]
    selection: Selection,
}

pub fn passwords(action: Action) -> Outcome {
    let delete = matches!(action, Action::Delete(_));
    let (Action::List(Options { app, selection }) | Action::Delete(Options { app, selection })) =
        action;
    let command = Command::Passwords(PasswordQuery { delete, whose: selection.whose, app });
    let all: Vec<ListedPassword> = control::ask(&selection.gateway.resolve()?, &command)?;
    if selection.json {
        return say(serde_json::to_string(&all)?);
    }
    if delete {
        return say(format_args!("Passwords deleted: {}", all.len()));
    }
    say(format_args!("{:21} {:16} {:16} ACCOUNT", "SAVED", "APP", "PARTNER"))?;
    all.iter().try_for_each(|ListedPassword { owner, saved }| {
        say(format_args!(
            "{saved:.0}  {:16} {:16} {}",
            owner.app,
            owner.partner,
            printable(&owner.account)
        ))
    })
}
