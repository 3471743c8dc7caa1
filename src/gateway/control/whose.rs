//! Selects people, for the operator's commands.

use serde::{Deserialize, Serialize};

use crate::identity::fold_case;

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
        self.account.as_ref().is_none_or(|wanted| fold_case(wanted) == fold_case(account))
            && self.partner.as_ref().is_none_or(|wanted| wanted == partner)
    }
}
