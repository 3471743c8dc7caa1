//! Lists and forgets pinned accounts.

use serde::{Deserialize, Serialize};

use super::passwords::PasswordQuery;
use super::sessions::SessionQuery;
use super::whose::Whose;
use crate::net::BoxError;
use crate::sso::Services;
use crate::store::AccountPin;

#[derive(Serialize, Deserialize)]
pub struct AccountQuery {
    pub forget: bool,
    pub whose: Whose,
}

impl AccountQuery {
    pub(super) async fn run(self, services: &Services) -> Result<Vec<AccountPin>, BoxError> {
        let store = &services.store;
        let mut pins = store.pins().await?;
        pins.retain(|pin| self.whose.covers(&pin.partner, &pin.account));
        if self.forget {
            // What the former holder has would otherwise go on working under the newcomer's name.
            SessionQuery { revoke: true, whose: self.whose.clone() }.run(services).await?;
            PasswordQuery { delete: true, whose: self.whose, app: None }.run(store).await?;
            for pin in &pins {
                store.remove_pin(pin).await?;
                tracing::info!(
                    partner = pin.partner,
                    account = pin.account,
                    id = pin.id,
                    "account forgotten"
                );
            }
        }
        Ok(pins)
    }
}
