//! What a message says, for people to read. Nothing here is verified.

use serde::Serialize;

use crate::identity::Attributes;
use crate::xml::Node;

#[derive(Default, Serialize)]
pub struct Summary {
    pub kind: &'static str,
    pub version: Option<String>,
    pub issuer: Option<String>,
    pub subject: Option<String>,
    pub attributes: Attributes,
    pub audience: Vec<String>,
    pub recipient: Option<String>,
    pub status: Option<String>,
    pub artifacts: Vec<String>,
    pub issued: Option<jiff::Timestamp>,
    pub not_before: Option<jiff::Timestamp>,
    pub not_on_or_after: Option<jiff::Timestamp>,
    pub soap: bool,
    pub encrypted: bool,
}

/// An element that could carry a signature, and the name of its ID attribute.
pub type Signable<'a> = (Node<'a>, &'static str);

impl Summary {
    pub(super) fn note_attributes(&mut self, attributes: Vec<super::attributes::Attribute>) {
        for attribute in attributes {
            self.attributes
                .entry(attribute.name)
                .or_default()
                .extend(attribute.values.into_iter().map(|(text, _)| text));
        }
    }

    /// The first assertion's conditions stand for all.
    pub(super) fn note_conditions(&mut self, conditions: super::checks::Conditions) {
        self.issuer =
            self.issuer.take().or(Some(conditions.issuer).filter(|issuer| !issuer.is_empty()));
        self.issued = self.issued.or(conditions.issued);
        self.not_before = self.not_before.or(conditions.not_before);
        self.not_on_or_after = self.not_on_or_after.or(conditions.not_on_or_after);
        self.audience.extend(conditions.audience_restrictions.into_iter().flatten());
    }
}
