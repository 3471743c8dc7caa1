//! Takes an element out of its document so that its signature still verifies.

use quick_xml::Reader;
use quick_xml::events::Event;

use super::reference::{DigestedNamespaces, signs_whole_document};
use super::write::{declare, escape_text};
use super::{Error, Node, parse};

/// The element's own text, with the namespaces that it inherited.
///
/// Comments are dropped and CDATA becomes plain text. A signature covers neither, so anyone could
/// have added them to split a name for a careless reader.
pub fn extract(element: Node) -> Result<String, Error> {
    let source = element.document().input_text().get(element.range()).unwrap_or_default();
    extract_text(element, source)
}

/// The same, where `source` stands for the element's text.
pub fn extract_text(element: Node, source: &str) -> Result<String, Error> {
    let mut text = without_unsigned_markup(source)?;
    // Such a signature was made before the element had any ancestors.
    if signs_whole_document(element) && parse(&text).is_ok() {
        return Ok(text);
    }
    let declarations = inherited_namespaces(element, &text)?;
    let after_name = text.find(|c: char| c.is_ascii_whitespace() || c == '/' || c == '>');
    text.insert_str(after_name.unwrap_or(0), &declarations);
    Ok(text)
}

fn without_unsigned_markup(source: &str) -> Result<String, Error> {
    let mut reader = Reader::from_str(source);
    let mut text = String::with_capacity(source.len());
    let mut start = 0;
    loop {
        let event = reader.read_event().map_err(Error::syntax)?;
        let end = usize::try_from(reader.buffer_position()).map_err(Error::syntax)?;
        match event {
            Event::Eof => return Ok(text),
            Event::Comment(_) => {}
            Event::CData(data) => escape_text(&data.xml10_content(), &mut text),
            _ => text.push_str(source.get(start..end).unwrap_or_default()),
        }
        start = end;
    }
}

fn inherited_namespaces(element: Node, text: &str) -> Result<String, Error> {
    let (Event::Start(tag) | Event::Empty(tag)) =
        Reader::from_str(text).read_event().map_err(Error::syntax)?
    else {
        return Err(Error::syntax("not an element"));
    };
    let digested = DigestedNamespaces::of(element);
    let mut declarations = String::new();
    for namespace in element.namespaces() {
        let (attribute, used) = match namespace.name() {
            Some(prefix) => (format!("xmlns:{prefix}"), text.contains(&format!("{prefix}:"))),
            None => ("xmlns".to_owned(), true),
        };
        let declared_here = tag.attributes().flatten().any(|own| own.key.0 == attribute);
        if (used || digested.includes(namespace.name().unwrap_or_default(), true)) && !declared_here
        {
            declare(namespace, &mut declarations);
        }
    }
    Ok(declarations)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lift_first_child(text: &str) -> String {
        let document = parse(text).unwrap();
        extract(document.root_element().first_element_child().unwrap()).unwrap()
    }

    #[test]
    fn a_self_contained_element_keeps_its_bytes() {
        let inner = "<y:b  xmlns:y='u:y' >\r\n &#65;&amp;<y:c /></y:b>";
        assert_eq!(lift_first_child(&format!("<x:a xmlns:x='u:1'>{inner}</x:a>")), inner);
    }

    #[test]
    fn inherited_namespaces_come_along() {
        let extracted =
            lift_first_child("<a xmlns='u:1' xmlns:t='u:2' xmlns:z='u:3'><b k='t:v'/></a>");
        assert_eq!(extracted, "<b xmlns=\"u:1\" xmlns:t=\"u:2\" k='t:v'/>");
    }

    #[test]
    fn comments_and_cdata_do_not() {
        let extracted = lift_first_child("<a><b>admin<!-- x -->.<![CDATA[<evil>]]></b></a>");
        assert_eq!(extracted, "<b>admin.&lt;evil&gt;</b>");
    }
}
