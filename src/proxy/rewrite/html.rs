//! Rewrites the links in a stream of HTML.

use std::sync::{Arc, Mutex, PoisonError};

use lol_html::html_content::{ContentType, TextChunk};
use lol_html::send::{Element, HtmlRewriter, Settings};
use lol_html::{AsciiCompatibleEncoding, MemorySettings, OutputSink, element, text};

use super::headers::refresh;
use super::text::{Syntax, TextRewriter};
use super::url_map::UrlMap;
use crate::net::BoxError;

/// A longer tag, such as one with an inline image, is passed on as it is.
const MAX_MEMORY_BYTES: usize = 1 << 20;

/// The parser goes through all of a tag's attributes for each one that is read or set.
const MAX_ATTRIBUTES: usize = 100;
const LINK_ATTRIBUTES: [&str; 15] = [
    "href",
    "src",
    "action",
    "formaction",
    "poster",
    "data",
    "cite",
    "background",
    "longdesc",
    "manifest",
    "codebase",
    "xlink:href",
    "data-src",
    "data-href",
    "data-url",
];

#[derive(Clone, Default)]
struct Output(Arc<Mutex<Vec<u8>>>);

impl OutputSink for Output {
    fn handle_chunk(&mut self, chunk: &[u8]) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).extend_from_slice(chunk);
    }
}

pub struct PageRewriter {
    parser: Option<HtmlRewriter<'static, Output>>,
    output: Output,
    map: Arc<UrlMap>,
}

impl PageRewriter {
    pub fn new(map: &Arc<UrlMap>) -> Self {
        Self { parser: None, output: Output::default(), map: Arc::clone(map) }
    }

    pub fn write(
        &mut self,
        piece: &[u8],
        is_last: bool,
        out: &mut Vec<u8>,
    ) -> Result<(), BoxError> {
        let mut parser = self
            .parser
            .take()
            .unwrap_or_else(|| HtmlRewriter::new(settings(&self.map), self.output.clone()));
        let outcome = match parser.write(piece) {
            Ok(()) if is_last => parser.end(),
            Ok(()) => {
                self.parser = Some(parser);
                Ok(())
            }
            failed => failed,
        };
        out.append(&mut self.output.0.lock().unwrap_or_else(PoisonError::into_inner));
        match outcome {
            // It has passed on all that it held, and a new parser takes over.
            Ok(()) | Err(lol_html::errors::RewritingError::MemoryLimitExceeded(_)) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

fn settings(map: &Arc<UrlMap>) -> Settings<'static, 'static> {
    // Here every byte is one character, so any charset that extends ASCII comes out unchanged.
    let bytes = AsciiCompatibleEncoding::new(encoding_rs::WINDOWS_1252)
        .unwrap_or_else(AsciiCompatibleEncoding::utf_8);
    let memory = MemorySettings::new()
        .with_max_allowed_memory_usage(MAX_MEMORY_BYTES)
        .with_graceful_bail_out_on_memory_limit_exceeded(true);
    let mut script = TextRewriter::new(Syntax::Script, map);
    let mut style = TextRewriter::new(Syntax::Css, map);
    let map = Arc::clone(map);
    Settings::new_send()
        .with_encoding(bytes)
        .with_memory_settings(memory)
        .with_strict(false)
        .append_element_content_handler(element!("*", move |element| rewrite_element(
            element, &map
        )))
        .append_element_content_handler(text!("script", move |chunk| rewrite_text(
            chunk,
            &mut script
        )))
        .append_element_content_handler(text!("style", move |chunk| rewrite_text(
            chunk, &mut style
        )))
}

fn rewrite_text(chunk: &mut TextChunk, rewriter: &mut TextRewriter) -> Result<(), BoxError> {
    let rewritten = rewriter.write_str(chunk.as_str(), chunk.last_in_text_node());
    chunk.replace(&rewritten, ContentType::Html);
    Ok(())
}

fn rewrite_element(element: &mut Element, map: &Arc<UrlMap>) -> Result<(), BoxError> {
    if element.attributes().len() > MAX_ATTRIBUTES {
        return Ok(());
    }
    let mut changes: Vec<(String, String)> = Vec::new();
    let mut has_integrity = false;
    for attribute in element.attributes() {
        let name = attribute.name();
        let in_text =
            |syntax| Some(TextRewriter::new(syntax, map).write_str(&attribute.value(), true));
        let changed = match name.as_str() {
            "href" if attribute.value().starts_with("javascript:") => in_text(Syntax::Script),
            name if LINK_ATTRIBUTES.contains(&name) => link(&attribute.value(), map),
            "srcset" | "imagesrcset" => Some(source_set(&attribute.value(), map)),
            "style" => in_text(Syntax::Css),
            "content" if is_refresh(element) => refresh(&attribute.value(), map),
            "integrity" => {
                has_integrity = true;
                None
            }
            name if name.starts_with("on") || name.starts_with("data-") => in_text(Syntax::Script),
            _ => None,
        };
        changes
            .extend(changed.filter(|value| *value != attribute.value()).map(|value| (name, value)));
    }
    if has_integrity && is_own_resource(element, map) {
        // The file may be rewritten too, and then its hash would not match.
        element.remove_attribute("integrity");
    }
    // Of two attributes with one name, browsers take the first, and so does `set_attribute`.
    for (name, value) in changes.iter().rev() {
        // A name that cannot be written back is no link.
        let _ = element.set_attribute(name, value);
    }
    Ok(())
}

fn link(value: &str, map: &UrlMap) -> Option<String> {
    let value = value.trim_ascii();
    if !value.contains("&#") {
        return map.public_url(value);
    }
    // Some template engines escape even these.
    let escapes = [
        ("&#x2F;", "/"),
        ("&#x2f;", "/"),
        ("&#47;", "/"),
        ("&#x3A;", ":"),
        ("&#x3a;", ":"),
        ("&#58;", ":"),
    ];
    map.public_url(
        &escapes.iter().fold(value.to_owned(), |text, (escape, plain)| text.replace(escape, plain)),
    )
}

/// An address may have commas, but no space; a descriptor such as `2x` ends at a comma.
fn source_set(value: &str, map: &UrlMap) -> String {
    let mut rewritten = String::with_capacity(value.len());
    let mut is_address = true;
    for mut word in value.split_inclusive(|character: char| character.is_ascii_whitespace()) {
        if !is_address && let Some((descriptor, rest)) = word.split_once(',') {
            rewritten.extend([descriptor, ","]);
            word = rest;
            is_address = true;
        }
        let address = word.trim_ascii_end();
        if is_address && !address.is_empty() {
            rewritten.push_str(link(address, map).as_deref().unwrap_or(address));
            word = word.strip_prefix(address).unwrap_or_default();
            is_address = address.ends_with(',');
        }
        rewritten.push_str(word);
    }
    rewritten
}

fn is_refresh(element: &Element) -> bool {
    element.get_attribute("http-equiv").is_some_and(|name| name.eq_ignore_ascii_case("refresh"))
}

fn is_own_resource(element: &Element, map: &UrlMap) -> bool {
    let address = element.get_attribute("src").or_else(|| element.get_attribute("href"));
    address.is_some_and(|address| !address.contains("//") || map.public_url(&address).is_some())
}
