//! A signature's SignedInfo as a small document of its own, which can be verified before the body
//! is digested. libxmlsec1 does it the other way round, once for each key.

use super::reference::DSIG;
use super::write::{declare, escape_attribute};
use super::{Error, Node, Read};

const XML: &str = "http://www.w3.org/XML/1998/namespace";
/// Some twenty times a real one.
const MAX_BYTES: usize = 32 * 1024;

pub struct SignedInfoAlone {
    pub text: String,
    /// Element positions from the root down to what stands for the Signature.
    pub path: Vec<usize>,
}

impl SignedInfoAlone {
    /// Keeps all that canonicalisation takes from the ancestors: namespaces, and `xml:` attributes.
    pub fn of(signature: Node) -> Result<Self, Error> {
        let mut family: Vec<_> = signature.ancestors().filter(Node::is_element).collect();
        family.reverse();
        let mut text = String::new();
        for &element in &family {
            text.push_str("<a");
            for attribute in element.attributes().filter(|one| one.namespace() == Some(XML)) {
                text.extend([" xml:", attribute.name(), "=\""]);
                escape_attribute(attribute.value(), &mut text);
                text.push('"');
            }
            if element == signature {
                signature.namespaces().for_each(|namespace| declare(namespace, &mut text));
            }
            text.push('>');
        }
        for name in ["SignedInfo", "SignatureValue"] {
            let range = signature.one((DSIG, name))?.range();
            text.push_str(signature.document().input_text().get(range).unwrap_or_default());
        }
        text.push_str(&"</a>".repeat(family.len()));
        if text.len() > MAX_BYTES {
            return Err(Error::Limit {
                what: "bytes in SignedInfo and SignatureValue",
                limit: MAX_BYTES,
            });
        }
        Ok(Self { text, path: vec![0; family.len().saturating_sub(1)] })
    }
}
