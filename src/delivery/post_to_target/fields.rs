//! The fields of the Post to Target form, and the names that an app could take for them.

use std::borrow::Cow;
use std::collections::BTreeMap;

use percent_encoding::percent_decode;

use crate::config::App;
use crate::identity::{Identity, Template};

const ASSERTION: &str = "ASSERTION";
const ATTRIBUTE_NAMES: &str = "ATTRIBUTENAMES";

#[derive(Default)]
pub struct FormFields {
    attributes: BTreeMap<String, Template>,
}

impl FormFields {
    pub fn of<'a>(apps: impl IntoIterator<Item = &'a App>) -> Self {
        Self {
            attributes: apps
                .into_iter()
                .flat_map(|app| app.post_to_target_attributes.clone())
                .collect(),
        }
    }

    /// As they stand in the page. The browser then encodes them.
    pub fn values(&self, identity: &Identity) -> Vec<(&str, String)> {
        let assertions = identity
            .claims()
            .assertions
            .iter()
            .map(|assertion| (ASSERTION, form_encode(assertion)));
        // OpenSSO separates an attribute's values so.
        let attributes = self
            .attributes
            .iter()
            .map(|(name, template)| (name.as_str(), template.expand(identity).join("|")));
        let mut attributes: Vec<_> = attributes.filter(|(_, value)| !value.is_empty()).collect();
        if !attributes.is_empty() {
            let names: Vec<_> = attributes.iter().map(|(name, _)| *name).collect();
            attributes.push((ATTRIBUTE_NAMES, names.join(":")));
        }
        assertions.chain(attributes).collect()
    }

    /// No name that is shorter can be taken for one of them.
    pub fn shortest_name(&self) -> usize {
        self.names().map(str::len).min().unwrap_or_default()
    }

    /// Frameworks decode twice, fold case, skip stray `%` and spaces, read `%uXXXX`, and treat
    /// `ASSERTION[0]` or `ASSERTION.x` as ASSERTION.
    pub fn has(&self, name: &[u8]) -> bool {
        if name.len() < self.shortest_name() {
            return false;
        }
        let once = Cow::from(percent_decode(name));
        let twice = Cow::from(percent_decode(&once));
        if twice.windows(2).any(|pair| pair.eq_ignore_ascii_case(b"%u")) {
            return true;
        }
        let is_in_word = |c: &char| c.is_alphanumeric() || matches!(c, '_' | '-');
        let folded = || {
            let characters = twice.utf8_chunks().flat_map(|chunk| {
                let invalid = (!chunk.invalid().is_empty()).then_some(char::REPLACEMENT_CHARACTER);
                chunk.valid().chars().chain(invalid)
            });
            characters
                .filter(|c| !matches!(c, '%' | '\\' | '\u{307}'))
                .skip_while(|c| !is_in_word(c))
                .flat_map(char::to_uppercase)
                .map(|c| match c {
                    'İ' => 'I',
                    '\u{212A}' => 'K',
                    other => other,
                })
        };
        self.names().any(|field| {
            let mut given = folded();
            // PHP reads `.`, a space or `[` as `_`, so any such character may stand for one.
            let begins_so = field.chars().all(|wanted| {
                given.next().is_some_and(|c| {
                    if wanted.is_alphanumeric() {
                        c == wanted.to_ascii_uppercase()
                    } else {
                        !c.is_alphanumeric()
                    }
                })
            });
            begins_so && given.next().is_none_or(|next| !is_in_word(&next))
        })
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        let list = (!self.attributes.is_empty()).then_some(ATTRIBUTE_NAMES);
        self.attributes.keys().map(String::as_str).chain(list).chain([ASSERTION])
    }
}

/// What Java's `URLEncoder` does.
pub fn form_encode(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}
