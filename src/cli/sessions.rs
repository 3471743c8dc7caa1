//! `samlgate sessions`.

use clap::{ArgGroup, Subcommand};

use super::state_dir::Selection;
use super::{Outcome, printable, say};
use crate::gateway::control::{self, Command, Listed, ListedToken, SessionQuery, TokenQuery};

#[derive(Subcommand)]
pub enum Action {
    /// List the live sessions
    List(Selection),
    /// End the sessions and tokens of an account or a partner, on every node
    #[command(group(ArgGroup::new("selection").args(["account", "partner"]).required(true).multiple(true)))]
    Revoke(Selection),
}

pub fn sessions(action: Action) -> Outcome {
    let revoke = matches!(action, Action::Revoke(_));
    let (Action::List(options) | Action::Revoke(options)) = action;
    let state_dir = options.gateway.resolve()?;
    // Counted first, since they go with the sessions. A gateway of an earlier release has none.
    let token_query = Command::Tokens(TokenQuery {
        revoke: false,
        whose: options.whose.clone(),
        app: None,
        id: None,
    });
    let tokens: Vec<ListedToken> = if revoke {
        control::ask(&state_dir, &token_query).unwrap_or_default()
    } else {
        Vec::new()
    };
    let command = Command::Sessions(SessionQuery { revoke, whose: options.whose });
    let sessions: Vec<Listed> = control::ask(&state_dir, &command)?;
    if options.json {
        return say(serde_json::to_string(&sessions)?);
    }
    if revoke {
        say(format_args!("Sessions ended: {}", sessions.len()))?;
        return if tokens.is_empty() {
            Ok(())
        } else {
            say(format_args!("Tokens revoked: {}", tokens.len()))
        };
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
