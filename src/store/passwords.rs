//! The passwords that people have at apps, each sealed for that person, app and user name.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::table::{IfPresent, Table};
use super::{Error, Store};
use crate::crypto::base64;
use crate::crypto::seal::Sealer;
use crate::identity::Identity;
use crate::refusal::Refusal;

#[derive(Clone, Serialize, Deserialize)]
pub struct PasswordOwner {
    pub app: String,
    pub partner: String,
    pub account: String,
}

#[derive(Serialize, Deserialize)]
pub struct KeptPassword {
    #[serde(flatten)]
    pub owner: PasswordOwner,
    pub saved: Timestamp,
    /// For Basic: where it was checked.
    #[serde(default)]
    pub challenge: Option<BasicChallenge>,
    sealed: String,
}

#[derive(Serialize, Deserialize)]
pub struct BasicChallenge {
    pub url: String,
    /// The value of `WWW-Authenticate`, with the realm.
    pub line: String,
}

impl PasswordOwner {
    pub fn new(app: &str, identity: &Identity) -> Self {
        Self {
            app: app.to_owned(),
            partner: identity.partner().to_owned(),
            account: identity.account().to_owned(),
        }
    }

    /// Only the last of the three can have a space.
    fn entry(&self) -> String {
        format!("{} {} {}", self.app, self.partner, self.account)
    }

    fn purpose(&self, user: &str) -> String {
        format!("password {}\n{user}", self.entry())
    }
}

impl Store {
    pub async fn keep_password(
        &self,
        key: &Sealer,
        owner: &PasswordOwner,
        user: &str,
        password: &str,
        challenge: Option<BasicChallenge>,
    ) -> Result<(), Refusal> {
        let sealed = base64::encode(key.seal(&owner.purpose(user), &password)?);
        let kept =
            KeptPassword { owner: owner.clone(), saved: Timestamp::now(), challenge, sealed };
        self.set_entry(Table::Passwords, &owner.entry(), &kept, IfPresent::Replace).await?;
        Ok(())
    }

    /// One that was sealed under another key, or for another user name, counts as absent.
    pub async fn password(
        &self,
        key: &Sealer,
        owner: &PasswordOwner,
        user: &str,
    ) -> Result<Option<String>, Error> {
        Ok(self
            .kept_password(owner)
            .await?
            .and_then(|kept| key.open(&owner.purpose(user), &base64::decode(&kept.sealed)?)))
    }

    pub async fn kept_password(
        &self,
        owner: &PasswordOwner,
    ) -> Result<Option<KeptPassword>, Error> {
        self.entry(Table::Passwords, &owner.entry()).await
    }

    pub async fn all_passwords(&self) -> Result<Vec<KeptPassword>, Error> {
        Ok(self.entries(Table::Passwords).await?.into_iter().map(|(_, kept)| kept).collect())
    }

    pub async fn delete_password(&self, owner: &PasswordOwner) -> Result<(), Error> {
        self.remove_entry(Table::Passwords, &owner.entry()).await
    }
}
