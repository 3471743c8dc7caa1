//! An upper bound on what canonicalising a document costs, reckoned before libxml2 sees it.
//!
//! Anyone can copy a partner's genuine Signature onto a body of their own, so the cost must be
//! bounded for bodies that no key has signed.

use quick_xml::events::attributes::Attribute;
use quick_xml::name::QName;

/// `&quot;` is the longest form that one byte can take.
const BYTES_ADDED_BY_ESCAPE: usize = 5;
/// What building and freeing a node takes, in steps. One step is about one comparison.
const STEPS_FOR_A_NODE: usize = 60;

#[derive(Default)]
pub struct Cost {
    /// In libxml2's tree, where an attribute's value is a node of its own.
    pub nodes: usize,
    /// What the canonical form may have beyond the document's own bytes.
    pub added_bytes: usize,
    /// For one signature.
    pub steps: usize,
    in_scope: Vec<Declaration>,
    /// How many declarations were in scope before each open element.
    open: Vec<usize>,
}

struct Declaration {
    /// Empty for the default namespace.
    prefix: String,
    bytes: usize,
}

impl Cost {
    pub fn depth(&self) -> usize {
        self.open.len()
    }

    pub fn namespaces_in_scope(&self) -> usize {
        self.in_scope.len()
    }

    pub fn open_element(&mut self, name: QName, attributes: &[Attribute]) {
        self.open.push(self.in_scope.len());
        for attribute in attributes {
            let Some(prefix) = declared_prefix(attribute) else { continue };
            let bytes = attribute.key.0.len() + attribute.value.len() + " =''".len();
            self.in_scope.push(Declaration { prefix: prefix.to_owned(), bytes });
        }

        // Exclusive canonicalisation repeats a declaration on each element that uses it.
        let mut repeated = self.declaration_bytes(name);
        let mut sorted_bytes = 0;
        for attribute in attributes {
            self.count_escapes(&attribute.value);
            sorted_bytes += attribute.key.0.len();
            if attribute.key.prefix().is_some() {
                repeated += self.declaration_bytes(attribute.key);
            }
        }
        // An empty element gets an end tag.
        self.added_bytes += repeated + name.0.len() + "</>".len();

        // For the element, each attribute and each namespace, libxmlsec1 walks up the ancestors
        // and libxml2 compares the prefixes in scope.
        let prefix_bytes: usize = self.in_scope.iter().map(|known| known.prefix.len() + 1).sum();
        let searches = 1 + attributes.len() + self.in_scope.len();
        let sorting = attributes.len() * (sorted_bytes + repeated) / 8;
        self.steps += searches * (self.depth() + prefix_bytes / 2) + sorting;
        self.count_nodes(1 + 2 * attributes.len());
    }

    pub fn close_element(&mut self) {
        self.in_scope.truncate(self.open.pop().unwrap_or(0));
    }

    pub fn count_nodes(&mut self, count: usize) {
        self.nodes += count;
        self.steps += count * (STEPS_FOR_A_NODE + self.depth());
    }

    pub fn count_escapes(&mut self, text: &str) {
        let escaped = text.bytes().filter(|byte| matches!(byte, b'"' | b'<' | b'>' | b'&')).count();
        self.added_bytes += escaped * BYTES_ADDED_BY_ESCAPE;
    }

    fn declaration_bytes(&self, name: QName) -> usize {
        let prefix = name.0.split_once(':').map_or("", |(prefix, _)| prefix);
        self.in_scope.iter().rfind(|known| known.prefix == prefix).map_or(0, |known| known.bytes)
    }
}

/// The prefix that an `xmlns` attribute declares. Empty for the default namespace.
pub(super) fn declared_prefix<'a>(attribute: &Attribute<'a>) -> Option<&'a str> {
    match attribute.key.0.strip_prefix("xmlns")? {
        "" => Some(""),
        rest => rest.strip_prefix(':'),
    }
}
