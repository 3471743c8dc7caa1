//! Who someone is, and what follows from it. Knows nothing of any protocol.

mod case;
mod subject;
mod template;

mod path;
mod script;

mod mapping;
mod rules;
mod traversal;

mod account;

use std::collections::BTreeMap;

use jiff::Timestamp;

pub use account::{AccountMapper, AccountRule, Namespace};
pub use case::fold_case;
pub use mapping::{Mapping, Release};
pub use path::{NormalizedPath, Prefixes, normalizations};
pub use rules::{AuthnRequirements, Condition, Rule, Rules, Verdict};
pub use script::Script;
pub use subject::Subject;
pub use template::{Field, Part, Template, first_dn_value, split_dn};
pub use traversal::{has_dot_dot, may_climb_out, may_traverse};

use crate::refusal::Refusal;

pub type Attributes = BTreeMap<String, Vec<String>>;

/// The partner name of people who logged in with a password here.
pub const LOCAL: &str = "local";

/// What an authority says about a person.
#[derive(Clone, Debug, Default)]
pub struct Claims {
    pub issuer: String,
    pub subject: String,
    pub auth_method: String,
    pub auth_time: Timestamp,
    pub attributes: Attributes,
    /// Each assertion as it was issued, the one with the authentication statement first.
    pub assertions: Vec<String>,
    /// Whether the authority can be asked for a certain authentication method.
    pub can_step_up: bool,
    /// Whether it forbids us to vouch for this person to others.
    pub proxy_restricted: bool,
    /// For our own login: not from LDAP.
    pub is_from_users_file: bool,
}

/// A person and what is said of them, under the account name that apps know.
#[derive(Clone, Debug)]
pub struct Identity {
    partner: String,
    account: String,
    claims: Claims,
}

impl Identity {
    pub fn new(partner: &str, claims: Claims, mapper: &AccountMapper) -> Result<Self, Refusal> {
        let mut identity = Self { partner: partner.to_owned(), account: String::new(), claims };
        identity.account = mapper.account(&identity)?;
        Ok(identity)
    }

    /// With an account that was mapped earlier.
    pub fn restore(partner: String, account: String, claims: Claims) -> Self {
        Self { partner, account, claims }
    }

    pub fn forget_assertions(&mut self) {
        self.claims.assertions = Vec::new();
    }

    pub fn partner(&self) -> &str {
        &self.partner
    }

    pub fn account(&self) -> &str {
        &self.account
    }

    pub fn claims(&self) -> &Claims {
        &self.claims
    }
}

impl AsRef<Self> for Identity {
    fn as_ref(&self) -> &Self {
        self
    }
}

#[cfg(test)]
impl Identity {
    pub fn example(subject: &str, attributes: &[(&str, &[&str])]) -> Self {
        let owned = |values: &[&str]| values.iter().map(|value| (*value).to_owned()).collect();
        let attributes =
            attributes.iter().map(|(name, values)| ((*name).to_owned(), owned(values)));
        let claims = Claims {
            subject: subject.to_owned(),
            attributes: attributes.collect(),
            ..Claims::default()
        };
        Self { partner: "burns".to_owned(), account: subject.to_owned(), claims }
    }
}
