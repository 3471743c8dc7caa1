//! The vocabulary of authorization decisions.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct Action {
    pub name: String,
    pub namespace: Option<String>,
}

impl Action {
    /// The HTTP method that a standard action amounts to.
    pub fn method(&self) -> Option<&str> {
        let namespace = self.namespace.as_deref().map_or(Some("action:rwedc"), |full| {
            full.strip_prefix("urn:oasis:names:tc:SAML:1.0:")
        })?;
        match (namespace, self.name.as_str()) {
            // Sun leaves `action:` out.
            ("action:ghpp" | "ghpp", method @ ("GET" | "HEAD" | "PUT" | "POST")) => Some(method),
            ("action:rwedc" | "action:rwedc-negation", "Read") => Some("GET"),
            ("action:rwedc" | "action:rwedc-negation", "Write" | "Execute") => Some("POST"),
            ("action:rwedc" | "action:rwedc-negation", "Delete") => Some("DELETE"),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Decision {
    Deny,
    Indeterminate,
    Permit,
}

impl Decision {
    /// In the order in which they are stated, for callers that read only the first statement.
    pub const ALL: [Self; 3] = [Self::Deny, Self::Indeterminate, Self::Permit];

    pub fn name(self) -> &'static str {
        match self {
            Self::Deny => "Deny",
            Self::Indeterminate => "Indeterminate",
            Self::Permit => "Permit",
        }
    }
}

impl FromStr for Decision {
    type Err = ();

    fn from_str(name: &str) -> Result<Self, ()> {
        Self::ALL.into_iter().find(|decision| decision.name() == name).ok_or(())
    }
}
