//! Builds XML in which values can only ever be text.

use std::borrow::Cow;
use std::fmt::Display;

/// An element under construction.
#[derive(Clone)]
pub struct Element {
    name: Cow<'static, str>,
    attributes: String,
    children: Vec<String>,
}

impl Element {
    pub fn new(name: &'static str) -> Self {
        Self { name: name.into(), attributes: String::new(), children: Vec::new() }
    }

    /// `None` unless `name` is a plain ASCII name, and so can only be a name.
    pub fn named(prefix: &'static str, name: &str) -> Option<Self> {
        let is_name = name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
        is_name.then(|| Self { name: format!("{prefix}:{name}").into(), ..Self::new("") })
    }

    pub fn attr(mut self, name: &'static str, value: impl Display) -> Self {
        self.attributes.extend([" ", name, "=\""]);
        escape_attribute(&value.to_string(), &mut self.attributes);
        self.attributes.push('"');
        self
    }

    pub fn optional_attr(self, name: &'static str, value: Option<impl Display>) -> Self {
        match value {
            Some(value) => self.attr(name, value),
            None => self,
        }
    }

    pub fn text(self, value: &str) -> Self {
        let mut escaped = String::new();
        escape_text(value, &mut escaped);
        self.embed(escaped)
    }

    pub fn child(self, child: Element) -> Self {
        self.embed(child.finish())
    }

    pub fn children(self, children: impl IntoIterator<Item = Element>) -> Self {
        children.into_iter().fold(self, Self::child)
    }

    /// Adds finished XML byte for byte, as a signed element needs.
    pub fn embed(mut self, xml: String) -> Self {
        self.children.push(xml);
        self
    }

    pub(super) fn insert(mut self, position: usize, child: Element) -> Self {
        self.children.insert(position.min(self.children.len()), child.finish());
        self
    }

    pub fn finish(&self) -> String {
        let Self { name, attributes, children } = self;
        if children.is_empty() {
            format!("<{name}{attributes}/>")
        } else {
            format!("<{name}{attributes}>{}</{name}>", children.concat())
        }
    }
}

/// Adds the declaration of `namespace` to a start tag.
pub(super) fn declare(namespace: &roxmltree::Namespace, out: &mut String) {
    match namespace.name() {
        Some(prefix) => out.extend([" xmlns:", prefix, "=\""]),
        None => out.push_str(" xmlns=\""),
    }
    escape_attribute(namespace.uri(), out);
    out.push('"');
}

pub(super) fn escape_text(value: &str, out: &mut String) {
    for character in value.chars() {
        escape(character, out);
    }
}

pub(super) fn escape_attribute(value: &str, out: &mut String) {
    for character in value.chars() {
        match character {
            '"' => out.push_str("&quot;"),
            '\t' => out.push_str("&#x9;"),
            '\n' => out.push_str("&#xA;"),
            other => escape(other, out),
        }
    }
}

fn escape(character: char, out: &mut String) {
    match character {
        '&' => out.push_str("&amp;"),
        '<' => out.push_str("&lt;"),
        '>' => out.push_str("&gt;"),
        '\r' => out.push_str("&#xD;"),
        '\t' | '\n' => out.push(character),
        // XML 1.0 has no way to write these.
        '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => out.push(char::REPLACEMENT_CHARACTER),
        other => out.push(other),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::xml::{Read, parse};

    #[test]
    fn what_is_written_is_read_back() {
        let value = "a\"'<b/>&amp;]]>\r\n\té";
        let xml = Element::new("a").attr("k", value).text(value).finish();
        let document = parse(&xml).unwrap();
        assert_eq!(document.root_element().attr("k"), Some(value));
        assert_eq!(document.root_element().content(), value);
    }

    proptest! {
        #[test]
        fn any_text_stays_text(value in r#"([<>&"'\t\r\n\]]|\PC){1,20}"#) {
            let written = Element::new("a").attr("b", &value).text(&value).finish();
            let document = roxmltree::Document::parse(&written).unwrap();
            prop_assert_eq!(document.root_element().attribute("b"), Some(value.as_str()));
            prop_assert_eq!(document.root_element().text(), Some(value.as_str()));
        }
    }
}
