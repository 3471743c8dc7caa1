//! What we answer to `serviceValidate` (CAS protocol 3.0, section 2.5 and appendix A).

use serde_json::json;

use super::cas::CAS;
use crate::identity::Attributes;
use crate::refusal::{Code, Refusal};
use crate::xml::{self, Element, Node, Read};

/// The protocol's own, in the order of its schema.
const OWN_ATTRIBUTES: [&str; 3] =
    ["authenticationDate", "longTermAuthenticationRequestTokenUsed", "isFromNewLogin"];

pub enum ServiceResponse {
    Success { user: String, attributes: Vec<(String, Vec<String>)> },
    Failure { code: &'static str, text: String },
}

impl ServiceResponse {
    /// A ticket stands for an assertion of ours, so that every way to validate it says the same.
    pub fn of_assertion(assertion: &str, is_renewed: bool) -> Result<Self, Refusal> {
        let document = xml::parse(assertion)?;
        let all = |name| document.descendants().filter(move |node| node.local_name() == name);
        let one = |name| {
            all(name)
                .next()
                .ok_or_else(|| Code::Internal.because(format!("the assertion has no {name}")))
        };
        let time = one("AuthenticationStatement")?.required("AuthenticationInstant")?;
        let own = [time.to_owned(), false.to_string(), is_renewed.to_string()];
        let own =
            OWN_ATTRIBUTES.into_iter().zip(own).map(|(name, value)| (name.to_owned(), vec![value]));
        let read = |node: Node| {
            Some((
                node.attr("AttributeName")?.to_owned(),
                node.elements().map(Read::content).collect(),
            ))
        };
        let mut released: Attributes = all("Attribute").filter_map(read).collect();
        released.retain(|name, _| !OWN_ATTRIBUTES.contains(&name.as_str()));
        Ok(Self::Success {
            user: one("NameIdentifier")?.content(),
            attributes: own.chain(released).collect(),
        })
    }

    pub fn xml(&self) -> String {
        let content = match self {
            Self::Success { user, attributes } => {
                let each = attributes.iter().flat_map(|(name, values)| {
                    values
                        .iter()
                        .filter_map(move |value| Some(Element::named("cas", name)?.text(value)))
                });
                Element::new("cas:authenticationSuccess")
                    .child(Element::new("cas:user").text(user))
                    .child(Element::new("cas:attributes").children(each))
            }
            Self::Failure { code, text } => {
                Element::new("cas:authenticationFailure").attr("code", code).text(text)
            }
        };
        Element::new("cas:serviceResponse").attr("xmlns:cas", CAS).child(content).finish()
    }

    pub fn json(&self) -> serde_json::Value {
        let content = match self {
            Self::Success { user, attributes } => {
                let attributes: Attributes = attributes.iter().cloned().collect();
                json!({ "authenticationSuccess": { "user": user, "attributes": attributes } })
            }
            Self::Failure { code, text } => {
                json!({ "authenticationFailure": { "code": code, "description": text } })
            }
        };
        json!({ "serviceResponse": content })
    }
}
