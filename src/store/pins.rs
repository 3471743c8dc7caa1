//! Pinned accounts: which permanent ID first had each one.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::table::{IfPresent, Table};
use super::{Error, Store};
use crate::crypto::base64;
use crate::crypto::digest::sha256_of_list;
use crate::identity::fold_case;

#[derive(Clone, Serialize, Deserialize)]
pub struct AccountPin {
    pub partner: String,
    pub issuer: String,
    pub id: String,
    pub account: String,
    pub since: Timestamp,
}

impl AccountPin {
    fn is_same_person(&self, other: &Self) -> bool {
        (&self.issuer, &self.id) == (&other.issuer, &other.id)
    }

    fn person_entry(&self) -> String {
        base64::encode_url(sha256_of_list(&[&self.partner, &self.issuer, &self.id]))
    }
}

/// Letter case is ignored, as many apps do.
fn account_entry(partner: &str, account: &str) -> String {
    format!("{partner} {}", fold_case(account))
}

impl Store {
    /// The pin that this person has, whatever they are called now.
    pub async fn pin_of(&self, person: &AccountPin) -> Result<Option<AccountPin>, Error> {
        let Some(account) =
            self.entry::<String>(Table::PinnedPeople, &person.person_entry()).await?
        else {
            return Ok(None);
        };
        let pin: Option<AccountPin> =
            self.entry(Table::Pins, &account_entry(&person.partner, &account)).await?;
        Ok(pin.filter(|pin| pin.is_same_person(person)))
    }

    /// Returns the other person's pin, if the account is taken.
    pub async fn add_pin(&self, new: &AccountPin) -> Result<Option<AccountPin>, Error> {
        let name = account_entry(&new.partner, &new.account);
        if !self.set_entry(Table::Pins, &name, new, IfPresent::Keep).await? {
            let holder: Option<AccountPin> = self.entry(Table::Pins, &name).await?;
            let holder =
                holder.ok_or_else(|| Error::Failed("the pin was removed meanwhile".to_owned()))?;
            if !holder.is_same_person(new) {
                return Ok(Some(holder));
            }
        }
        self.set_entry(Table::PinnedPeople, &new.person_entry(), &new.account, IfPresent::Replace)
            .await?;
        Ok(None)
    }

    pub async fn pins(&self) -> Result<Vec<AccountPin>, Error> {
        Ok(self.entries(Table::Pins).await?.into_iter().map(|(_, pin)| pin).collect())
    }

    pub async fn remove_pin(&self, pin: &AccountPin) -> Result<(), Error> {
        if self.pin_of(pin).await?.is_some_and(|own| own.account == pin.account) {
            self.remove_entry(Table::PinnedPeople, &pin.person_entry()).await?;
        }
        self.remove_entry(Table::Pins, &account_entry(&pin.partner, &pin.account)).await
    }
}
