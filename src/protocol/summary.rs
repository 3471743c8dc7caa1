//! What a message says, for people to read. Nothing here is valid.

use serde::Serialize;

use super::{metadata, saml1, saml2, soap, wsfed};
use crate::identity::Attributes;
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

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

pub fn summarise(root: Node<'_>) -> Result<(Summary, Vec<Signable<'_>>), Refusal> {
    let mut summary = Summary { soap: root.local_name() == "Envelope", ..Summary::default() };
    let message = if summary.soap { soap::unwrap(root)? } else { root };
    let token = wsfed::token(message).ok();
    let mut signables = saml1::summarise(token.unwrap_or(message), &mut summary)?;
    signables.extend(saml2::summarise(token.unwrap_or(message), &mut summary)?);
    if token.is_some() {
        summary.kind = "wsfed-rstr";
    } else if message.tag_name().namespace() == Some(metadata::MD) {
        summary.kind = "metadata";
        summary.issuer = message.attr("entityID").map(str::to_owned);
        summary.not_on_or_after = super::read_time(message, "validUntil")?;
        signables.push((message, "ID"));
    }
    if summary.kind.is_empty() {
        return Err(Code::BadXml
            .because(format!("<{}> is not a message that samlgate knows", message.local_name())));
    }
    Ok((summary, signables))
}

impl Summary {
    pub(super) fn note_attributes(&mut self, attributes: Vec<super::attributes::Attribute>) {
        for attribute in attributes {
            self.attributes
                .entry(attribute.name)
                .or_default()
                .extend(attribute.values.into_iter().map(|(text, _)| text));
        }
    }

    /// The first assertion's terms stand for all.
    pub(super) fn note_conditions(&mut self, conditions: super::checks::Conditions) {
        self.issuer =
            self.issuer.take().or(Some(conditions.issuer).filter(|issuer| !issuer.is_empty()));
        self.issued = self.issued.or(conditions.issued);
        self.not_before = self.not_before.or(conditions.not_before);
        self.not_on_or_after = self.not_on_or_after.or(conditions.not_on_or_after);
        self.audience.extend(conditions.audience_restrictions.into_iter().flatten());
    }
}
