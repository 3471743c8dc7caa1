//! A screened document as a tree, and strict ways to walk it.

use super::Error;
use super::limits::{Limits, check_limits};

pub type Node<'a> = roxmltree::Node<'a, 'a>;
/// A namespace and a local name.
pub type Name = (&'static str, &'static str);

/// Parses text from [`super::decode`].
pub fn parse(text: &str) -> Result<roxmltree::Document<'_>, Error> {
    parse_within(text, &Limits::MESSAGE)
}

pub fn parse_within<'a>(text: &'a str, limits: &Limits) -> Result<roxmltree::Document<'a>, Error> {
    check_limits(text, limits)?;
    roxmltree::Document::parse(text).map_err(Error::syntax)
}

/// Look-ups that go to direct children only, and never pick one of several.
pub trait Read<'a>: Copy {
    fn is(self, name: Name) -> bool;
    fn local_name(self) -> &'a str;
    fn elements(self) -> impl Iterator<Item = Node<'a>>;
    /// An attribute that has no namespace.
    fn attr(self, name: &str) -> Option<&'a str>;
    /// All text inside, trimmed. Neither a comment nor a child element ends it.
    fn content(self) -> String;
    /// Resolves a `prefix:local` value against the namespaces in scope.
    fn resolve<'v>(self, qname: &'v str) -> (Option<&'a str>, &'v str);

    fn all(self, name: Name) -> impl Iterator<Item = Node<'a>> {
        self.elements().filter(move |child| child.is(name))
    }

    fn optional(self, name: Name) -> Result<Option<Node<'a>>, Error> {
        let mut found = self.all(name);
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(Error::Repeated { parent: self.local_name().to_owned(), child: name.1 }),
        }
    }

    fn one(self, name: Name) -> Result<Node<'a>, Error> {
        self.optional(name)?.ok_or_else(|| self.lacks(name.1))
    }

    /// Some senders write an attribute empty where they mean to leave it out.
    fn non_empty(self, attribute: &str) -> Option<&'a str> {
        self.attr(attribute).filter(|value| !value.is_empty())
    }

    fn required(self, attribute: &'static str) -> Result<&'a str, Error> {
        self.non_empty(attribute).ok_or_else(|| self.lacks(attribute))
    }

    fn lacks(self, child: &'static str) -> Error {
        Error::Missing { parent: self.local_name().to_owned(), child }
    }
}

impl<'a> Read<'a> for Node<'a> {
    fn is(self, (namespace, local): Name) -> bool {
        self.tag_name().name() == local && self.tag_name().namespace() == Some(namespace)
    }

    fn local_name(self) -> &'a str {
        self.tag_name().name()
    }

    fn elements(self) -> impl Iterator<Item = Node<'a>> {
        self.children().filter(Node::is_element)
    }

    fn attr(self, name: &str) -> Option<&'a str> {
        self.attributes()
            .find(|attribute| attribute.name() == name && attribute.namespace().is_none())
            .map(|attribute| attribute.value())
    }

    fn content(self) -> String {
        let pieces = self.descendants().filter(Node::is_text).filter_map(|piece| piece.text());
        pieces.collect::<String>().trim_ascii().to_owned()
    }

    fn resolve<'v>(self, qname: &'v str) -> (Option<&'a str>, &'v str) {
        match qname.trim_ascii().split_once(':') {
            Some((prefix, local)) => (self.lookup_namespace_uri(Some(prefix)), local),
            None => (self.lookup_namespace_uri(None), qname.trim_ascii()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_inside_a_text_shortens_it() {
        let document = parse("<a> ad<!-- -->m<?x?>i<![CDATA[n]]>.<b>ev</b>il\u{a0} </a>").unwrap();
        assert_eq!(document.root_element().content(), "admin.evil\u{a0}");
    }

    #[test]
    fn a_namespaced_attribute_does_not_stand_in_for_a_plain_one() {
        let document = parse("<a xmlns:x='u:' x:Issuer='evil' Issuer='good' x:ID='1'/>").unwrap();
        assert_eq!(document.root_element().attr("Issuer"), Some("good"));
        assert_eq!(document.root_element().attr("ID"), None);
    }
}
