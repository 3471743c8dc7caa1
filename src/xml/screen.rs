//! The streaming pass that every document takes before a tree is built from it.

use std::collections::HashMap;

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::Error;

pub const MAX_BYTES: usize = 1 << 20;
const MAX_DEPTH: usize = 40;
/// Not `Id`: nothing is looked up by it, and Microsoft repeats the assertion's ID in one.
const ID_ATTRIBUTES: [&str; 5] = ["AssertionID", "ResponseID", "RequestID", "ID", "xml:id"];

pub struct Limits {
    pub bytes: usize,
    elements: usize,
    attributes: usize,
    /// In scope at once. Canonicalisation costs the square of this for each element.
    namespaces: usize,
    unique_ids: bool,
}

impl Limits {
    pub const MESSAGE: Self = Self {
        bytes: MAX_BYTES,
        elements: 20_000,
        attributes: 40,
        namespaces: 40,
        unique_ids: true,
    };
    /// An aggregate repeats IDs that its members chose. Only the root's is ever looked up.
    pub const METADATA: Self = Self {
        bytes: 256 << 20,
        elements: 5_000_000,
        attributes: 100,
        namespaces: 100,
        unique_ids: false,
    };
}

pub fn screen(text: &str, limits: &Limits) -> Result<(), Error> {
    within(text.len(), limits.bytes, "bytes")?;
    let mut reader = Reader::from_str(text);
    let mut ids = Ids::default();
    let mut namespaces_by_depth: Vec<usize> = Vec::new();
    let mut elements = 0;
    loop {
        let event = reader.read_event().map_err(Error::syntax)?;
        match &event {
            Event::Start(tag) | Event::Empty(tag) => {
                ids.has_signature |= tag.local_name().as_ref() == "Signature";
                elements += 1;
                within(elements, limits.elements, "elements")?;
                within(namespaces_by_depth.len() + 1, MAX_DEPTH, "levels")?;
                let inherited = namespaces_by_depth.last().copied().unwrap_or(0);
                let in_scope = inherited + screen_attributes(tag, limits, &mut ids)?;
                within(in_scope, limits.namespaces, "namespaces in scope")?;
                if matches!(event, Event::Start(_)) {
                    namespaces_by_depth.push(in_scope);
                }
            }
            Event::End(_) => drop(namespaces_by_depth.pop()),
            Event::DocType(_) => return Err(Error::Dtd),
            Event::Decl(_) => return Err(Error::syntax("a misplaced XML declaration")),
            Event::Eof => {
                return ids
                    .shared
                    .filter(|_| ids.has_signature)
                    .map_or(Ok(()), |id| Err(Error::DuplicateId(id)));
            }
            _ => {}
        }
    }
}

#[derive(Default)]
struct Ids {
    attribute_by_value: HashMap<String, String>,
    /// CAS gives a response and its assertion one ID. That is harmless where nothing is signed.
    shared: Option<String>,
    has_signature: bool,
}

/// Returns how many namespaces the tag declares.
fn screen_attributes(tag: &BytesStart, limits: &Limits, ids: &mut Ids) -> Result<usize, Error> {
    let mut namespaces = 0;
    for (index, attribute) in tag.attributes().enumerate() {
        within(index + 1, limits.attributes, "attributes on one element")?;
        let attribute = attribute.map_err(Error::syntax)?;
        if attribute.key.as_namespace_binding().is_some() {
            namespaces += 1;
        } else if limits.unique_ids && ID_ATTRIBUTES.contains(&attribute.key.0) {
            let id = quick_xml::escape::unescape(&attribute.value).map_err(Error::syntax)?;
            match ids
                .attribute_by_value
                .insert(id.to_string(), attribute.key.0.to_owned())
                .as_deref()
            {
                None => {}
                Some("ResponseID") if attribute.key.0 == "AssertionID" => {
                    ids.shared = Some(id.into_owned())
                }
                Some(_) => return Err(Error::DuplicateId(id.into_owned())),
            }
        }
    }
    Ok(namespaces)
}

fn within(count: usize, limit: usize, what: &'static str) -> Result<(), Error> {
    if count > limit { Err(Error::Limit { what, limit }) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn screen(text: &str) -> Result<(), Error> {
        super::screen(text, &Limits::MESSAGE)
    }

    fn numbered(count: usize, item: fn(usize) -> String) -> String {
        (0..count).map(item).collect()
    }

    #[test]
    fn each_limit_admits_its_value_and_refuses_one_more() {
        type Maker = fn(usize) -> String;
        let cases: [(usize, Maker); 5] = [
            (MAX_BYTES, |n| format!("<a>{}</a>", "x".repeat(n - 7))),
            (MAX_DEPTH, |n| "<a>".repeat(n) + "</a>".repeat(n).as_str()),
            (Limits::MESSAGE.elements, |n| format!("<a>{}</a>", "<b/>".repeat(n - 1))),
            (Limits::MESSAGE.attributes, |n| {
                format!("<a{}/>", numbered(n, |i| format!(" a{i}=''")))
            }),
            (Limits::MESSAGE.namespaces, |n| {
                format!(
                    "<a xmlns='u:'><b{}/></a>",
                    numbered(n - 1, |i| format!(" xmlns:a{i}='u:'"))
                )
            }),
        ];
        for (limit, make) in cases {
            screen(&make(limit)).unwrap();
            assert!(matches!(screen(&make(limit + 1)), Err(Error::Limit { .. })));
        }
    }

    #[test]
    fn an_id_may_not_repeat_however_it_is_spelled() {
        screen("<a ID='x'><b AssertionID='y'/></a>").unwrap();
        screen("<a ResponseID='x'><b AssertionID='x'/></a>").unwrap();
        screen("<a ResponseID='x'><b AssertionID='x'/><d:Signature/></a>").unwrap_err();
        let twice = screen("<a ID='x'><b AssertionID='&#120;'/></a>");
        assert!(matches!(twice, Err(Error::DuplicateId(id)) if id == "x"));
    }

    #[test]
    fn a_dtd_is_refused() {
        assert!(matches!(screen("<!DOCTYPE a><a/>"), Err(Error::Dtd)));
    }
}
