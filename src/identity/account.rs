//! From what a partner calls a person to the account that apps see.

use super::case::fold_case;
use super::{Field, Identity, Mapping, Part, Script};
use crate::refusal::{Code, Refusal};

#[derive(Clone)]
pub struct AccountMapper {
    pub rule: AccountRule,
    /// Added after an `@`, whatever the rule gives.
    pub scope: Option<String>,
}

#[derive(Clone)]
pub enum AccountRule {
    Mapping(Mapping),
    Script(Script),
}

impl AccountMapper {
    /// For names that are accounts already.
    pub fn unchanged() -> Self {
        Self { rule: AccountRule::Mapping(Field::Subject.into()), scope: None }
    }

    pub(super) fn account(&self, identity: &Identity) -> Result<String, Refusal> {
        let names = match &self.rule {
            AccountRule::Mapping(mapping) => mapping.apply(identity),
            AccountRule::Script(script) => vec![script.account(identity)?],
        };
        let [name] = <[String; 1]>::try_from(names).map_err(|names| {
            let subject = &identity.claims().subject;
            let received = identity.claims().attributes.keys();
            Code::NoAccount.because(format!(
                "`account` gives {} values for subject {subject:?}, not one; the attributes \
                 received are {received:?}",
                names.len()
            ))
        })?;
        if name.is_empty() || name.trim() != name || name.contains(char::is_control) {
            return Err(Code::NoAccount.because(format!(
                "the account {name:?} is empty, has a control character, or begins or ends with \
                 a space"
            )));
        }
        Ok(name + self.suffix().as_str())
    }

    pub fn namespace(&self) -> Namespace {
        let parts = match &self.rule {
            AccountRule::Mapping(Mapping { template, pattern: None, table: None }) => {
                template.parts()
            }
            _ => &[],
        };
        let fixed = |part: Option<&Part>| match part {
            Some(Part::Text(text)) => fold_case(text),
            _ => String::new(),
        };
        Namespace {
            prefix: fixed(parts.first()),
            suffix: fixed(parts.last()) + fold_case(&self.suffix()).as_str(),
        }
    }

    fn suffix(&self) -> String {
        self.scope.as_ref().map(|scope| format!("@{scope}")).unwrap_or_default()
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
        let account = fold_case(account);
        account.starts_with(&self.prefix) && account.ends_with(&self.suffix)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        (self.prefix.starts_with(&other.prefix) || other.prefix.starts_with(&self.prefix))
            && (self.suffix.ends_with(&other.suffix) || other.suffix.ends_with(&self.suffix))
    }
}
