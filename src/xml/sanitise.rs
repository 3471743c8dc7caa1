//! Rewrites a verified element without the parts that its signature leaves open.
//!
//! Whoever carries an assertion can change whatever canonicalisation hides, and an app that reads
//! it carelessly could then find another name in it. What is signed stays as it is.

use std::collections::HashSet;
use std::ops::Range;

use quick_xml::events::attributes::Attribute;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::cost::declared_prefix;
use super::extract::extract_text;
use super::reference::{DSIG, DigestedNamespaces};
use super::write::{declare, escape_attribute, escape_text};
use super::{Error, Node, PublicKey, Read};

/// `element` as a document of its own, in which its signature still verifies. `signer` is the key
/// that verified that signature, if one did.
pub fn sanitise(element: Node, signer: Option<&PublicKey>) -> Result<String, Error> {
    let mut source = text_of(element, element.range()).to_owned();
    if let Some(signer) = signer
        && let signature = element.one((DSIG, "Signature"))?
        && !is_plain(signature, signer)
    {
        let start = signature.range().start - element.range().start;
        source.replace_range(start..start + signature.range().len(), &rebuild(signature, signer)?);
    }
    let text = extract_text(element, &source)?;
    rewrite(&text, &needed_declarations(&text, &DigestedNamespaces::of(element))?)
}

/// Of a Signature only SignedInfo is signed. Whether the rest is what [`rebuild`] would write, but
/// for white space.
fn is_plain(signature: Node, signer: &PublicKey) -> bool {
    let unsigned = signature.elements().filter(|part| !part.is((DSIG, "SignedInfo")));
    let inner = unsigned.flat_map(|part| part.descendants()).filter(Node::is_element);
    let signed_prefix = signature.first_element_child().map(prefix_of);
    let is_blank =
        |part: Node| part.children().filter(Node::is_text).all(|text| text.content().is_empty());
    [signature].into_iter().chain(inner).all(|part| {
        let parent = part.parent_element().map_or("", Read::local_name);
        let is_expected = match (parent, part.local_name()) {
            _ if part == signature => is_blank(part),
            ("Signature", "KeyInfo") | ("KeyInfo", "X509Data") => is_blank(part),
            // It has verified, so it is the signer's.
            ("Signature", "SignatureValue") => true,
            ("X509Data", "X509Certificate") => {
                part.content().split_ascii_whitespace().collect::<String>()
                    == *signer.certificate_base64
            }
            _ => false,
        };
        is_expected && part.attributes().len() == 0 && Some(prefix_of(part)) == signed_prefix
    })
}

/// With its colon, or empty.
fn prefix_of<'a>(element: Node<'a>) -> &'a str {
    let tag = text_of(element, element.range()).trim_start_matches('<');
    let name = tag.split(|c: char| c.is_ascii_whitespace() || matches!(c, '/' | '>')).next();
    name.and_then(|name| name.strip_suffix(element.local_name())).unwrap_or_default()
}

fn rebuild(signature: Node, signer: &PublicKey) -> Result<String, Error> {
    let signed_info = signature.one((DSIG, "SignedInfo"))?;
    let ds = prefix_of(signed_info);
    let mut text = format!("<{ds}Signature");
    let inherited: Vec<_> = signature.parent().iter().flat_map(Node::namespaces).collect();
    // SignedInfo's, so that its prefix is bound as it was there.
    for namespace in signed_info.namespaces().filter(|namespace| !inherited.contains(namespace)) {
        declare(namespace, &mut text);
    }
    text.push('>');
    text.push_str(text_of(signature, signed_info.range()));
    text.push_str(&format!("<{ds}SignatureValue>"));
    escape_text(&signature.one((DSIG, "SignatureValue"))?.content(), &mut text);
    text.push_str(&format!("</{ds}SignatureValue>"));
    if signature.optional((DSIG, "KeyInfo"))?.is_some() {
        let certificate =
            format!("<{ds}X509Certificate>{}</{ds}X509Certificate>", signer.certificate_base64);
        text.push_str(&format!(
            "<{ds}KeyInfo><{ds}X509Data>{certificate}</{ds}X509Data></{ds}KeyInfo>"
        ));
    }
    text.push_str(&format!("</{ds}Signature>"));
    Ok(text)
}

fn text_of<'a>(node: Node<'a>, range: Range<usize>) -> &'a str {
    node.document().input_text().get(range).unwrap_or_default()
}

/// The namespace declarations that a name, a QName value or a signature needs, by their number
/// in the document.
fn needed_declarations(text: &str, digested: &DigestedNamespaces) -> Result<HashSet<usize>, Error> {
    let mut scope = Scope::default();
    let mut reader = Reader::from_str(text);
    loop {
        match reader.read_event().map_err(Error::syntax)? {
            Event::Start(tag) => scope.open(&tag, digested)?,
            Event::Empty(tag) => {
                scope.open(&tag, digested)?;
                scope.close();
            }
            Event::End(_) => scope.close(),
            Event::Text(text) => scope.note_value(&text),
            Event::Eof => return Ok(scope.needed),
            _ => {}
        }
    }
}

#[derive(Default)]
struct Scope {
    /// Each prefix in scope, with the number of its declaration.
    prefixes: Vec<(String, usize)>,
    /// For each open element, how many were in scope before it, and whether it is in a Signature.
    open: Vec<(usize, bool)>,
    declarations: usize,
    needed: HashSet<usize>,
}

impl Scope {
    fn open(&mut self, tag: &BytesStart, digested: &DigestedNamespaces) -> Result<(), Error> {
        let is_root = self.open.is_empty();
        let is_in_signature =
            tag.local_name().as_ref() == "Signature" || matches!(self.open.last(), Some((_, true)));
        self.open.push((self.prefixes.len(), is_in_signature));
        let attributes = attributes_of(tag)?;
        for prefix in attributes.iter().filter_map(declared_prefix) {
            if digested.includes(prefix, is_root || is_in_signature) {
                self.needed.insert(self.declarations);
            }
            self.prefixes.push((prefix.to_owned(), self.declarations));
            self.declarations += 1;
        }
        self.note_name(tag.name().0);
        for attribute in attributes.iter().filter(|attribute| declared_prefix(attribute).is_none())
        {
            if attribute.key.prefix().is_some() {
                self.note_name(attribute.key.0);
            }
            let value = value_of(attribute)?;
            if attribute.key.0.ends_with(":type") {
                self.note_name(value.trim_ascii());
            } else {
                self.note_value(&value);
            }
        }
        Ok(())
    }

    fn close(&mut self) {
        self.prefixes.truncate(self.open.pop().map_or(0, |(before, _)| before));
    }

    /// A value such as `saml:AttributeQuery` needs its prefix. A URI does not.
    fn note_value(&mut self, value: &str) {
        let value = value.trim_ascii();
        if value.split_once(':').is_some_and(|(_, local)| !local.contains([':', '/', ' '])) {
            self.note_name(value);
        }
    }

    fn note_name(&mut self, name: &str) {
        let prefix = name.split_once(':').map_or("", |(prefix, _)| prefix);
        self.needed.extend(
            self.prefixes.iter().rfind(|(known, _)| known == prefix).map(|(_, number)| *number),
        );
    }
}

/// Writes every tag and text in one spelling, with no character reference that could split a name.
fn rewrite(text: &str, needed: &HashSet<usize>) -> Result<String, Error> {
    let mut reader = Reader::from_str(text);
    let mut out = String::with_capacity(text.len());
    let mut declarations = 0..;
    loop {
        let event = reader.read_event().map_err(Error::syntax)?;
        match &event {
            Event::Start(tag) | Event::Empty(tag) => {
                let mut is_needed =
                    || declarations.next().is_some_and(|number| needed.contains(&number));
                out.extend(["<", &rewrite_tag(tag, &mut is_needed)?]);
                out.push_str(if matches!(event, Event::Empty(_)) { "/>" } else { ">" });
            }
            Event::End(tag) => out.extend(["</", tag.name().0, ">"]),
            Event::Text(text) => escape_text(&text.xml10_content(), &mut out),
            Event::GeneralRef(name) => {
                let reference = format!("&{};", &**name);
                escape_text(
                    &quick_xml::escape::unescape(&reference).map_err(Error::syntax)?,
                    &mut out,
                );
            }
            Event::PI(instruction) => out.extend(["<?", instruction, "?>"]),
            Event::Eof => return Ok(out),
            // `extract` has removed these, and `check_limits` admits no others.
            Event::Comment(_) | Event::CData(_) | Event::Decl(_) | Event::DocType(_) => {}
        }
    }
}

/// What stands between a start tag's brackets. `is_needed` is asked about each declaration in turn.
fn rewrite_tag(tag: &BytesStart, is_needed: &mut impl FnMut() -> bool) -> Result<String, Error> {
    let mut rewritten = tag.name().0.to_owned();
    for attribute in attributes_of(tag)? {
        if declared_prefix(&attribute).is_none() || is_needed() {
            rewritten.extend([" ", attribute.key.0, "=\""]);
            escape_attribute(&value_of(&attribute)?, &mut rewritten);
            rewritten.push('"');
        }
    }
    // Line breaks and spaces between attributes mislead nobody, so they stay as they were issued.
    let is_unchanged = tag.split_ascii_whitespace().eq(rewritten.split_ascii_whitespace());
    Ok(if is_unchanged { tag.to_string() } else { rewritten })
}

fn attributes_of<'a>(tag: &'a BytesStart) -> Result<Vec<Attribute<'a>>, Error> {
    tag.attributes().collect::<Result<_, _>>().map_err(Error::syntax)
}

fn value_of<'a>(attribute: &Attribute<'a>) -> Result<std::borrow::Cow<'a, str>, Error> {
    attribute.normalized_value(XmlVersion::Explicit1_0).map_err(Error::syntax)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::xml::parse;

    #[test]
    fn what_no_signature_covers_is_written_one_way() {
        for (text, expected) in [
            (
                "<a>admin&#46;evil &#xE9; &quot;&amp;&#13;\r\n></a >",
                "<a>admin.evil é \"&amp;&#xD;\n&gt;</a>",
            ),
            (
                "<a\n k = 'admin&#46;\"x>' j='1\t&#9;' />",
                "<a k=\"admin.&quot;x&gt;\" j=\"1 &#x9;\"/>",
            ),
            ("<a>ad<!-- -->m<![CDATA[in]]><?p q?></a>", "<a>admin<?p q?></a>"),
            ("<a xmlns:NameID='u:' xmlns:urn='NameID'>urn:a:b</a>", "<a>urn:a:b</a>"),
            (
                "<p:a xmlns:p='u:' xmlns='NameID'><b xmlns='u:' xmlns:p='NameID'/></p:a>",
                "<p:a xmlns:p=\"u:\"><b xmlns=\"u:\"/></p:a>",
            ),
        ] {
            assert_eq!(sanitise(parse(text).unwrap().root_element(), None).unwrap(), expected);
        }
    }

    #[test]
    fn a_prefix_that_only_a_value_uses_stays_declared() {
        for text in [
            r#"<a xmlns:xs="u:1" xmlns:i="u:2"><b i:type="xs:string"/></a>"#,
            r#"<p:a xmlns:p="u:1" xmlns="u:2" p:type="plain"/>"#,
            r#"<a xmlns:p="u:1" xmlns:q="u:2" Kind="p:Query">q:Name</a>"#,
        ] {
            assert_eq!(sanitise(parse(text).unwrap().root_element(), None).unwrap(), text);
        }
    }
}
