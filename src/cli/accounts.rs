//! `samlgate accounts`.

use clap::{ArgGroup, Subcommand};

use super::state_dir::Selection;
use super::{Outcome, printable, say};
use crate::gateway::control::{self, AccountQuery, Command};
use crate::store::AccountPin;

#[derive(Subcommand)]
pub enum Action {
    /// List the pinned accounts
    List(Selection),
    /// Free an account for whoever logs in under its name next, and end all that its holder has
    #[command(group(ArgGroup::new("selection").args(["account", "partner"]).required(true).multiple(true)))]
    Forget(Selection),
}

pub fn accounts(action: Action) -> Outcome {
    let forget = matches!(action, Action::Forget(_));
    let (Action::List(options) | Action::Forget(options)) = action;
    let command = Command::Accounts(AccountQuery { forget, whose: options.whose });
    let pins: Vec<AccountPin> = control::ask(&options.gateway.resolve()?, &command)?;
    if options.json {
        return say(serde_json::to_string(&pins)?);
    }
    if forget {
        return say(format_args!("Accounts forgotten: {}", pins.len()));
    }
    say(format_args!("{:21} {:16} {:24} ID", "SINCE", "PARTNER", "ACCOUNT"))?;
    pins.iter().try_for_each(|pin| {
        say(format_args!(
            "{:.0}  {:16} {:24} {}",
            pin.since,
            pin.partner,
            printable(&pin.account),
            printable(&pin.id)
        ))
    })
}
