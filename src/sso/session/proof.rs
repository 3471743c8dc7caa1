//! What a session can be opened from. Leaving out a check fails to compile.

use crate::directory::PasswordChecked;
use crate::identity::{AccountMapper, Attributes, Claims, Identity};
use crate::protocol::Verified;
use crate::refusal::Refusal;
use crate::store::AccountPin;

/// What an authority says of a user, once that has been checked. It can be made only from the
/// two values that nothing but a passed check returns.
pub struct Proof(Claims);

impl From<Verified> for Proof {
    fn from(verified: Verified) -> Self {
        Self(verified.into_claims())
    }
}

impl From<PasswordChecked> for Proof {
    fn from(checked: PasswordChecked) -> Self {
        Self(checked.into_claims())
    }
}

impl Proof {
    /// Before there is an account.
    pub fn unmapped(&self, partner: &str) -> Identity {
        Identity::restore(partner.to_owned(), String::new(), self.0.clone())
    }

    pub fn attributes(&self) -> &Attributes {
        &self.0.attributes
    }

    /// The directory's values replace the provider's, but the groups of both count.
    pub fn add_from_directory(&mut self, mut found: Attributes) {
        if let Some((groups, stated)) = found.get_mut("groups").zip(self.0.attributes.get("groups"))
        {
            groups.extend_from_slice(stated);
            groups.sort_unstable();
            groups.dedup();
        }
        self.0.attributes.append(&mut found);
    }

    pub fn identify(self, partner: &str, mapper: &AccountMapper) -> Result<Authenticated, Refusal> {
        Identity::new(partner, self.0, mapper).map(Authenticated)
    }
}

/// An identity that came from a [`Proof`], as opposed to one that was only looked up or described.
pub struct Authenticated(Identity);

impl Authenticated {
    pub fn identity(&self) -> &Identity {
        &self.0
    }

    /// Under the account that was pinned to this person earlier.
    pub fn with_pinned_account(self, pin: AccountPin) -> Self {
        Self(Identity::restore(pin.partner, pin.account, self.0.claims().clone()))
    }

    pub fn into_identity(self) -> Identity {
        self.0
    }
}
