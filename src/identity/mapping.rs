//! The mappers that fit on a line: a template, then perhaps a pattern, then perhaps a table.

use std::collections::{BTreeMap, HashMap};

use regex::Regex;

use super::{Attributes, Field, Identity, Script, Template};
use crate::refusal::Refusal;

#[derive(Clone)]
pub struct Mapping {
    pub template: Template,
    /// Must match the whole value. Its first group, if it has one, is what remains.
    pub pattern: Option<Regex>,
    pub table: Option<HashMap<String, String>>,
}

impl Mapping {
    /// A value that the pattern or the table does not know is dropped.
    pub fn apply(&self, identity: &Identity) -> Vec<String> {
        self.template.expand(identity).into_iter().filter_map(|value| self.map(value)).collect()
    }

    fn map(&self, mut value: String) -> Option<String> {
        if let Some(pattern) = &self.pattern {
            let group = usize::from(pattern.captures_len() > 1);
            value = pattern.captures(&value)?.get(group)?.as_str().to_owned();
        }
        match &self.table {
            Some(table) => table.get(&value).cloned(),
            None => Some(value),
        }
        .filter(|value| !value.is_empty())
    }
}

impl From<Field> for Mapping {
    fn from(field: Field) -> Self {
        Self { template: field.into(), pattern: None, table: None }
    }
}

/// The attributes that one partner may learn.
#[derive(Clone, Default)]
pub struct Release {
    pub mappings: BTreeMap<String, Mapping>,
    pub script: Option<Script>,
}

impl Release {
    pub fn apply(&self, identity: &Identity) -> Result<Attributes, Refusal> {
        let mut released: Attributes = self
            .mappings
            .iter()
            .map(|(name, mapping)| (name.clone(), mapping.apply(identity)))
            .collect();
        if let Some(script) = &self.script {
            released.extend(script.attributes(identity)?);
        }
        released.retain(|_, values| !values.is_empty());
        Ok(released)
    }
}
