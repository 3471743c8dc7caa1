//! From what a partner calls a person to the account that apps see.

use super::{Field, Identity, Part, Template};

#[derive(Debug, thiserror::Error)]
pub enum AccountError {
    #[error(
        "the `account` template gives {count} values for subject {subject:?}, not one; the \
             attributes received are {attributes:?}"
    )]
    NotOne { count: usize, subject: String, attributes: Vec<String> },
    #[error("the account {0:?} is empty, has a control character, or begins or ends with a space")]
    Unusable(String),
}

#[derive(Clone)]
pub struct AccountMapper {
    pub template: Template,
}

impl Default for AccountMapper {
    fn default() -> Self {
        Self { template: Field::Uid.into() }
    }
}

impl AccountMapper {
    /// For names that are accounts already.
    pub fn unchanged() -> Self {
        Self { template: Field::Subject.into() }
    }

    pub(super) fn account(&self, person: &Identity) -> Result<String, AccountError> {
        let [account] = <[String; 1]>::try_from(self.template.expand(person)).map_err(|rows| {
            AccountError::NotOne {
                count: rows.len(),
                subject: person.claims().subject.clone(),
                attributes: person.claims().attributes.keys().cloned().collect(),
            }
        })?;
        if account.is_empty() || account.trim() != account || account.contains(char::is_control) {
            return Err(AccountError::Unusable(account));
        }
        Ok(account)
    }

    pub fn namespace(&self) -> Namespace {
        let fixed = |part: Option<&Part>| match part {
            Some(Part::Text(text)) => text.to_lowercase(),
            _ => String::new(),
        };
        let parts = self.template.parts();
        Namespace { prefix: fixed(parts.first()), suffix: fixed(parts.last()) }
    }
}

/// The fixed text around all of one partner's accounts. Letter case is ignored, as many apps do.
#[derive(Clone, Default, PartialEq)]
pub struct Namespace {
    prefix: String,
    suffix: String,
}

impl Namespace {
    pub fn is_everything(&self) -> bool {
        *self == Self::default()
    }

    pub fn contains(&self, account: &str) -> bool {
        let account = account.to_lowercase();
        account.starts_with(&self.prefix) && account.ends_with(&self.suffix)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        (self.prefix.starts_with(&other.prefix) || other.prefix.starts_with(&self.prefix))
            && (self.suffix.ends_with(&other.suffix) || other.suffix.ends_with(&self.suffix))
    }
}
