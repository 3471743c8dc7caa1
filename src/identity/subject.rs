//! The name by which an identity provider knows a person.

use std::fmt;

/// A name for a person. It is empty where a message gives none.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Subject {
    pub name: String,
    pub qualifier: Option<String>,
    pub format: Option<String>,
    pub sp_qualifier: Option<String>,
}

impl fmt::Display for Subject {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:?}", self.name)?;
        [&self.qualifier, &self.format]
            .into_iter()
            .flatten()
            .try_for_each(|detail| write!(formatter, " ({detail:?})"))
    }
}

impl Subject {
    /// Whether it changes at every login. The second format is Shibboleth's, for SAML 1.x.
    pub fn is_transient(&self) -> bool {
        self.format.as_ref().is_some_and(|format| {
            format.ends_with(":transient") || format == "urn:mace:shibboleth:1.0:nameIdentifier"
        })
    }

    pub fn is_same(&self, other: &Self) -> bool {
        let format = |subject: &Self| {
            subject.format.clone().filter(|format| !format.ends_with(":nameid-format:unspecified"))
        };
        self.name == other.name
            && self.qualifier == other.qualifier
            && format(self) == format(other)
    }
}
