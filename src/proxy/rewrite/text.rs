//! Rewrites the links in a stream of CSS, script, JSON or WebDAV XML.

use std::sync::{Arc, LazyLock};

use regex::bytes::Regex;

use super::url_map::UrlMap;

/// No match is longer, so no more is ever held back for the next piece.
const WINDOW_BYTES: usize = 1024;
/// No match has one of these, so a piece can be passed on up to the last.
const DELIMITERS: &[u8] = b",{}";
/// As much of an address as is needed to map it.
const ADDRESS: &str = r#"[!#-&*+\-./0-9:=?-_a-z|~]{0,512}"#;
const QUOTE: &str = r#"(?:["']|&quot;|&#0?39;|&#x27;)"#;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Syntax {
    /// Also JSON and feeds. Only addresses with an origin are looked for.
    Script,
    Css,
    WebDav,
}

impl Syntax {
    /// Its last matching group is the address.
    fn pattern(self) -> Option<&'static Regex> {
        fn compile(pattern: &str) -> Option<Regex> {
            Regex::new(&format!("(?i-u){pattern}")).ok()
        }
        static SCRIPT: LazyLock<Option<Regex>> = LazyLock::new(|| {
            compile(&format!(r#"((?:http|ws)s?:\\?/\\?/{ADDRESS})|["'`](\\?/\\?/{ADDRESS})"#))
        });
        static CSS: LazyLock<Option<Regex>> = LazyLock::new(|| {
            compile(&format!(
                r"(?:url\(\s{{0,64}}{QUOTE}?|@import\s{{0,64}}{QUOTE})((?:/|http){ADDRESS})"
            ))
        });
        static WEBDAV: LazyLock<Option<Regex>> = LazyLock::new(|| {
            compile(&format!(
                r"<(?:[\w.-]{{1,64}}:)?href(?:\s[^<>,{{}}]{{0,200}})?>\s{{0,64}}({ADDRESS})"
            ))
        });
        match self {
            Self::Script => SCRIPT.as_ref(),
            Self::Css => CSS.as_ref(),
            Self::WebDav => WEBDAV.as_ref(),
        }
    }
}

pub struct TextRewriter {
    syntax: Syntax,
    map: Arc<UrlMap>,
    held: Vec<u8>,
}

impl TextRewriter {
    pub fn new(syntax: Syntax, map: &Arc<UrlMap>) -> Self {
        Self { syntax, map: Arc::clone(map), held: Vec::new() }
    }

    /// If all that goes in is UTF-8, so is what each call adds to `out`.
    pub fn write(&mut self, piece: &[u8], is_last: bool, out: &mut Vec<u8>) {
        self.held.extend_from_slice(piece);
        let text = self.held.as_slice();
        let settled = if is_last { text.len() } else { settled_length(text) };
        let mut copied = 0;
        let mut scanned = settled;
        for found in
            self.syntax.pattern().into_iter().flat_map(|pattern| pattern.captures_iter(text))
        {
            if found.get_match().start() >= settled {
                break;
            }
            scanned = scanned.max(found.get_match().end());
            let Some(address) = found.iter().flatten().last() else { continue };
            if let Some(mapped) =
                str::from_utf8(address.as_bytes()).ok().and_then(|address| self.map(address))
            {
                out.extend_from_slice(text.get(copied..address.start()).unwrap_or_default());
                out.extend_from_slice(mapped.as_bytes());
                copied = address.end();
            }
        }
        out.extend_from_slice(text.get(copied..scanned).unwrap_or_default());
        self.held.drain(..scanned);
    }

    /// For a piece of a page. Only ASCII is changed, so nothing is lost.
    pub fn write_str(&mut self, piece: &str, is_last: bool) -> String {
        let mut out = Vec::with_capacity(piece.len());
        self.write(piece.as_bytes(), is_last, &mut out);
        String::from_utf8(out)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
    }

    fn map(&self, address: &str) -> Option<String> {
        if address.contains(r"\/") {
            // With a doubled backslash, it is JSON inside JSON, and stays.
            let plain = Some(address.replace(r"\/", "/")).filter(|_| !address.contains(r"\\"))?;
            return Some(self.map(&plain)?.replace('/', r"\/"));
        }
        // A string's own escape, as before its closing quote, is no part of the address.
        let (address, escape) = address.split_at(address.find('\\').unwrap_or(address.len()));
        let mapped = match address.strip_prefix("ws") {
            Some(rest) => self.map.public_url(&format!("http{rest}"))?.replacen("http", "ws", 1),
            None => self.map.public_url(address)?,
        };
        Some(mapped + escape)
    }
}

/// How much of `text` cannot be the start of a match that the next piece completes.
fn settled_length(text: &[u8]) -> usize {
    let start = text.len().saturating_sub(WINDOW_BYTES);
    let window = text.get(start..).unwrap_or_default();
    let after_delimiter =
        window.iter().rposition(|byte| DELIMITERS.contains(byte)).map(|at| at + 1);
    let first_character = || window.iter().position(|byte| !(0x80..0xC0).contains(byte));
    start + after_delimiter.or_else(first_character).unwrap_or(window.len())
}
