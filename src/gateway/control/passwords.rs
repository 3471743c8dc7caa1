//! Lists and deletes the passwords that people have at apps. It never shows one.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::whose::Whose;
use crate::net::BoxError;
use crate::sso::{EndedBy, log_password_deleted};
use crate::store::{KeptPassword, PasswordOwner, Store};

#[derive(Serialize, Deserialize)]
pub struct PasswordQuery {
    pub delete: bool,
    pub whose: Whose,
    pub app: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ListedPassword {
    #[serde(flatten)]
    pub owner: PasswordOwner,
    pub saved: Timestamp,
}

impl PasswordQuery {
    pub(super) async fn run(self, store: &Store) -> Result<Vec<ListedPassword>, BoxError> {
        let mut listed = Vec::new();
        for KeptPassword { owner, saved, .. } in store.all_passwords().await? {
            if !self.whose.covers(&owner.partner, &owner.account)
                || self.app.as_ref().is_some_and(|app| *app != owner.app)
            {
                continue;
            }
            if self.delete {
                store.delete_password(&owner).await?;
                log_password_deleted(&owner, EndedBy::Operator);
            }
            listed.push(ListedPassword { owner, saved });
        }
        Ok(listed)
    }
}
