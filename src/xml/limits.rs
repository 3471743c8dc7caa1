//! The streaming pass that every document takes before a tree is built from it.

use std::collections::HashMap;

use quick_xml::Reader;
use quick_xml::events::attributes::Attribute;
use quick_xml::events::{BytesStart, Event};

use super::Error;
use super::cost::Cost;

pub const MAX_BYTES: usize = 1 << 20;
const MAX_DEPTH: usize = 40;
/// Under `URI=""`, libxmlsec1 searches a list of these for every node of the document.
const MAX_INSTRUCTIONS_OUTSIDE_ROOT: usize = 4;
/// Not `Id`: nothing is looked up by it, and Microsoft repeats the assertion's ID in one.
const ID_ATTRIBUTES: [&str; 5] = ["AssertionID", "ResponseID", "RequestID", "ID", "xml:id"];

pub struct Limits {
    pub bytes: usize,
    elements: usize,
    nodes: usize,
    comments_and_instructions: usize,
    attributes: usize,
    /// In scope at once.
    namespaces: usize,
    canonical_bytes: usize,
    /// Of canonicalisation, for all signatures together.
    steps: usize,
    unique_ids: bool,
}

impl Limits {
    pub const MESSAGE: Self = Self {
        bytes: MAX_BYTES,
        elements: 20_000,
        nodes: 80_000,
        comments_and_instructions: 4000,
        attributes: 40,
        namespaces: 40,
        canonical_bytes: 3_000_000,
        steps: 24_000_000,
        unique_ids: true,
    };
    /// An aggregate repeats IDs that its members chose. Only the root's is ever looked up.
    pub const METADATA: Self = Self {
        bytes: 256 << 20,
        elements: 5_000_000,
        nodes: 40_000_000,
        comments_and_instructions: 1_000_000,
        attributes: 100,
        namespaces: 100,
        // libxmlsec1 1.2 doubles a buffer's 32-bit size without checking for overflow.
        canonical_bytes: 1 << 30,
        steps: usize::MAX,
        unique_ids: false,
    };
}

pub fn check_limits(text: &str, limits: &Limits) -> Result<(), Error> {
    within(text.len(), limits.bytes, "bytes")?;
    let mut reader = Reader::from_str(text);
    let mut seen = Seen::default();
    let mut is_in_text = false;
    loop {
        let event = reader.read_event().map_err(Error::syntax)?;
        let is_text = matches!(event, Event::Text(_) | Event::GeneralRef(_));
        if is_text && !is_in_text {
            seen.cost.count_nodes(1);
        }
        is_in_text = is_text;
        match &event {
            Event::Start(tag) => seen.open_element(tag, limits)?,
            Event::Empty(tag) => {
                seen.open_element(tag, limits)?;
                seen.cost.close_element();
            }
            Event::End(_) => seen.cost.close_element(),
            Event::Text(text) => seen.cost.count_escapes(text),
            Event::GeneralRef(_) => {}
            Event::CData(text) => {
                // It also splits the text around it, which roxmltree then joins.
                seen.cost.count_nodes(2);
                seen.cost.count_escapes(text);
            }
            Event::Comment(_) => seen.count_comment_or_instruction(limits)?,
            Event::PI(_) => {
                seen.count_comment_or_instruction(limits)?;
                seen.instructions_outside_root += usize::from(seen.cost.depth() == 0);
                let what = "processing instructions outside its root";
                within(seen.instructions_outside_root, MAX_INSTRUCTIONS_OUTSIDE_ROOT, what)?;
            }
            Event::DocType(_) => return Err(Error::Dtd),
            Event::Decl(_) => return Err(Error::syntax("a misplaced XML declaration")),
            Event::Eof => return seen.check_totals(text.len(), limits),
        }
    }
}

#[derive(Default)]
struct Seen {
    cost: Cost,
    elements: usize,
    signatures: usize,
    comments_and_instructions: usize,
    instructions_outside_root: usize,
    attribute_by_id: HashMap<String, String>,
    /// CAS gives a response and its assertion one ID. That is harmless where nothing is signed.
    shared_id: Option<String>,
}

impl Seen {
    fn open_element(&mut self, tag: &BytesStart, limits: &Limits) -> Result<(), Error> {
        self.signatures += usize::from(tag.local_name().as_ref() == "Signature");
        self.elements += 1;
        within(self.elements, limits.elements, "elements")?;
        let attributes = tag.attributes().take(limits.attributes + 1);
        let attributes: Vec<_> = attributes.collect::<Result<_, _>>().map_err(Error::syntax)?;
        within(attributes.len(), limits.attributes, "attributes on one element")?;
        if limits.unique_ids {
            attributes.iter().try_for_each(|attribute| self.note_id(attribute))?;
        }
        self.cost.open_element(tag.name(), &attributes);
        within(self.cost.depth(), MAX_DEPTH, "levels")?;
        within(self.cost.namespaces_in_scope(), limits.namespaces, "namespaces in scope")?;
        self.check_cost(0, limits)
    }

    fn count_comment_or_instruction(&mut self, limits: &Limits) -> Result<(), Error> {
        self.cost.count_nodes(1);
        self.comments_and_instructions += 1;
        within(
            self.comments_and_instructions,
            limits.comments_and_instructions,
            "comments and processing instructions",
        )
    }

    fn note_id(&mut self, attribute: &Attribute) -> Result<(), Error> {
        let name = attribute.key.0;
        if !ID_ATTRIBUTES.contains(&name) {
            return Ok(());
        }
        let id = quick_xml::escape::unescape(&attribute.value).map_err(Error::syntax)?;
        match self.attribute_by_id.insert(id.to_string(), name.to_owned()).as_deref() {
            None => {}
            Some("ResponseID") if name == "AssertionID" => self.shared_id = Some(id.into_owned()),
            Some(_) => return Err(Error::DuplicateId(id.into_owned())),
        }
        Ok(())
    }

    fn check_totals(self, bytes: usize, limits: &Limits) -> Result<(), Error> {
        self.check_cost(bytes, limits)?;
        match self.shared_id {
            Some(id) if self.signatures > 0 => Err(Error::DuplicateId(id)),
            _ => Ok(()),
        }
    }

    fn check_cost(&self, bytes: usize, limits: &Limits) -> Result<(), Error> {
        within(self.cost.nodes, limits.nodes, "nodes")?;
        let canonical_bytes = bytes + self.cost.added_bytes;
        within(canonical_bytes, limits.canonical_bytes, "bytes in canonical form")?;
        // Each signature has the whole document parsed and walked once.
        let passes = self.signatures.max(1) + self.instructions_outside_root;
        let steps = (self.cost.steps + canonical_bytes).saturating_mul(passes);
        within(steps, limits.steps, "steps of canonicalisation")
    }
}

fn within(count: usize, limit: usize, what: &'static str) -> Result<(), Error> {
    if count > limit { Err(Error::Limit { what, limit }) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_limits(text: &str) -> Result<(), Error> {
        super::check_limits(text, &Limits::MESSAGE)
    }

    fn numbered(count: usize, item: fn(usize) -> String) -> String {
        (0..count).map(item).collect()
    }

    #[test]
    fn each_limit_admits_its_value_and_refuses_one_more() {
        type Maker = fn(usize) -> String;
        let cases: [(usize, Maker); 8] = [
            (Limits::MESSAGE.nodes / 2 - 1, |n| format!("<a>{}</a>", "<![CDATA[]]>".repeat(n))),
            (Limits::MESSAGE.comments_and_instructions, |n| {
                format!("<a><!---->{}</a>", "<?p?>".repeat(n - 1))
            }),
            (MAX_INSTRUCTIONS_OUTSIDE_ROOT, |n| "<?p?>".repeat(n) + "<a/>"),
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
            check_limits(&make(limit)).unwrap();
            assert!(matches!(check_limits(&make(limit + 1)), Err(Error::Limit { .. })));
        }
    }

    #[test]
    fn what_is_small_but_costly_to_canonicalise_is_refused() {
        let repeating = |uri: usize| {
            format!("<r xmlns:a='urn:{}'>{}</r>", "u".repeat(uri), "<a:x/>".repeat(4000))
        };
        let quoted = |count: usize| format!("<r a='{}'/>", "\"".repeat(count));
        let scoped = |count: usize| {
            let declarations = numbered(count, |i| format!(" xmlns:prefix{i}='u:'"));
            format!("<r{declarations}>{}</r>", "<x/>".repeat(19_000))
        };
        let signed = |count: usize| {
            format!("<r>{}{}</r>", "<x>y</x>".repeat(19_000), "<Signature/>".repeat(count))
        };
        for (cheap, costly, cause) in [
            (repeating(100), repeating(60_000), "bytes in canonical form"),
            (quoted(100_000), quoted(1_000_000), "bytes in canonical form"),
            (scoped(8), scoped(40), "steps of canonicalisation"),
            (signed(2), signed(20), "steps of canonicalisation"),
        ] {
            check_limits(&cheap).unwrap();
            assert!(
                matches!(check_limits(&costly), Err(Error::Limit { what, .. }) if what == cause)
            );
        }
    }

    #[test]
    fn the_largest_message_that_a_provider_would_send_is_not() {
        let namespaces = "xmlns:saml='urn:oasis:names:tc:SAML:2.0:assertion' \
                          xmlns:samlp='urn:oasis:names:tc:SAML:2.0:protocol' \
                          xmlns:ds='http://www.w3.org/2000/09/xmldsig#' \
                          xmlns:xs='http://www.w3.org/2001/XMLSchema' \
                          xmlns:xsi='http://www.w3.org/2001/XMLSchema-instance'";
        for value in [
            "<saml:AttributeValue>group-1234</saml:AttributeValue>\n",
            "<saml:AttributeValue xsi:type='xs:string'>group-1234</saml:AttributeValue>\n",
        ] {
            let values = value.repeat((MAX_BYTES - 1000) / value.len());
            let signatures = "<ds:Signature/>".repeat(2);
            check_limits(&format!("<a {namespaces}>{signatures}<b><c><d>{values}</d></c></b></a>"))
                .unwrap();
        }
    }

    #[test]
    fn an_id_may_not_repeat_however_it_is_spelled() {
        check_limits("<a ID='x'><b AssertionID='y'/></a>").unwrap();
        check_limits("<a ResponseID='x'><b AssertionID='x'/></a>").unwrap();
        check_limits("<a ResponseID='x'><b AssertionID='x'/><d:Signature/></a>").unwrap_err();
        let twice = check_limits("<a ID='x'><b AssertionID='&#120;'/></a>");
        assert!(matches!(twice, Err(Error::DuplicateId(id)) if id == "x"));
    }

    #[test]
    fn a_dtd_is_refused() {
        assert!(matches!(check_limits("<!DOCTYPE a><a/>"), Err(Error::Dtd)));
    }
}
