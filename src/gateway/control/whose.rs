//! Selects people, for the operator's commands.

use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize, clap::Args)]
pub struct Whose {
    /// Only this account's
    #[arg(long)]
    pub account: Option<String>,
    /// Only those from this partner; "local" for our own login
    #[arg(long)]
    pub partner: Option<String>,
}

impl Whose {
    pub fn covers(&self, partner: &str, account: &str) -> bool {
        self.account.as_ref().is_none_or(|wanted| wanted == account)
            && self.partner.as_ref().is_none_or(|wanted| wanted == partner)
    }
}
