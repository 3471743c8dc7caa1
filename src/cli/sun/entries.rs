//! Reads the old server's strings, as pasted from its console or taken from an export.

use quick_xml::Reader;
use quick_xml::events::Event;
use url::Url;

use super::Import;
use crate::config::HttpUrl;
use crate::crypto::base64;

const LDIF_NAME: &str = "sunkeyvalue";
const EXPORT_PREFIX: &str = "iplanet-am-saml-";
/// The settings that have no such prefix.
pub const ASSERTION_VERSION: &str = "DefaultAssertionVersion";
pub const PROTOCOL_VERSION: &str = "DefaultProtocolVersion";

#[derive(Default)]
pub struct Input {
    pub sites: Vec<Entry>,
    pub partners: Vec<Entry>,
    pub post_to_target: Vec<Url>,
    /// The service's single values, by their export names less the prefix.
    pub settings: Entry,
    pub problems: Vec<String>,
}

/// One `key=value|key=value` string. Values are taken out as they are used, so that whatever is
/// left can be reported.
#[derive(Default)]
pub struct Entry {
    pub line: usize,
    pairs: Vec<(String, String)>,
}

impl Input {
    pub fn read(text: &str) -> Self {
        let mut input = Self::default();
        if text.trim_start().starts_with('<') {
            input.read_xml(text);
            return input;
        }
        for (number, line) in unfold(text) {
            let line = from_ldif(&line).unwrap_or(line);
            let line = line.trim();
            if let Some((name, value)) = line.split_once('=')
                && let Some(name) = setting_name(name.trim())
            {
                input.add(number, Some(name), value.trim());
            } else if !line.starts_with('#') {
                input.add(number, None, line);
            }
        }
        input
    }

    /// Each Value belongs to the last element before it that has a `name`.
    fn read_xml(&mut self, text: &str) {
        let mut reader = Reader::from_str(text);
        let mut setting = None;
        let mut value = String::new();
        loop {
            let event = reader.read_event();
            let line = text
                .bytes()
                .take(reader.buffer_position() as usize)
                .filter(|&byte| byte == b'\n')
                .count()
                + 1;
            match event {
                Ok(Event::Start(tag) | Event::Empty(tag)) => {
                    value.clear();
                    if let Ok(Some(name)) = tag.try_get_attribute("name") {
                        setting = setting_name(&name.value).map(str::to_owned);
                    }
                }
                Ok(Event::Text(piece)) => value.push_str(&piece),
                Ok(Event::CData(piece)) => value.push_str(&piece),
                Ok(Event::GeneralRef(name)) => value.push_str(
                    &quick_xml::escape::unescape(&format!("&{};", &*name)).unwrap_or_default(),
                ),
                Ok(Event::End(tag)) if tag.name().0 == "Value" => {
                    self.add(line, setting.as_deref(), value.trim())
                }
                Ok(Event::Eof) => return,
                Ok(_) => {}
                Err(_) => return self.problems.push(format!(
                    "the XML is broken at line {line}, and the rest was left out. Export it again."
                )),
            }
        }
    }

    fn add(&mut self, line: usize, setting: Option<&str>, text: &str) {
        let has = |key: &str| {
            text.split('|')
                .filter_map(|part| part.split_once('='))
                .any(|(name, _)| name.trim().eq_ignore_ascii_case(key))
        };
        if text.is_empty() {
        } else if has("instanceID") {
            self.sites.push(Entry::parse(line, text, &mut self.problems));
        } else if has("SourceID") {
            self.partners.push(Entry::parse(line, text, &mut self.problems));
        } else if let Some(name) = setting.filter(|name| !name.ends_with("-urls")) {
            self.settings.pairs.push((name.to_owned(), text.to_owned()));
        } else if let Ok(HttpUrl(url)) = text.to_owned().try_into() {
            self.post_to_target.push(url);
        } else {
            // Its text is not repeated, since it could hold a password.
            self.problems.push(format!(
                "line {line} was left out: it has no instanceID or SourceID, and is not a URL. \
                 If it matters, complete it and import again."
            ));
        }
    }
}

fn setting_name(name: &str) -> Option<&str> {
    let is_version =
        [ASSERTION_VERSION, PROTOCOL_VERSION].iter().any(|known| name.eq_ignore_ascii_case(known));
    name.strip_prefix(EXPORT_PREFIX).or(is_version.then_some(name))
}

/// Numbers the lines, and joins those that LDIF has folded.
fn unfold(text: &str) -> Vec<(usize, String)> {
    let mut lines: Vec<(usize, String)> = Vec::new();
    for (index, line) in text.replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
        match (line.strip_prefix(' '), lines.last_mut()) {
            (Some(rest), Some((_, last))) if last.to_lowercase().starts_with(LDIF_NAME) => {
                last.push_str(rest)
            }
            _ => lines.push((index + 1, line.to_owned())),
        }
    }
    lines
}

fn from_ldif(line: &str) -> Option<String> {
    let (_, value) =
        line.split_once(':').filter(|(name, _)| name.eq_ignore_ascii_case(LDIF_NAME))?;
    match value.strip_prefix(':') {
        Some(encoded) => String::from_utf8(base64::decode(encoded)?).ok(),
        None => Some(value.to_owned()),
    }
}

impl Entry {
    fn parse(line: usize, text: &str, problems: &mut Vec<String>) -> Self {
        let mut entry = Self { line, pairs: Vec::new() };
        for (index, part) in text.split('|').enumerate().filter(|(_, part)| !part.trim().is_empty())
        {
            match part.split_once('=').map(|(key, value)| (key.trim(), value.trim())) {
                Some((key, value)) if !value.is_empty() => {
                    entry.pairs.push((key.to_owned(), value.to_owned()))
                }
                broken => problems.push(format!(
                    "line {line}, part {} ({}) has no value. The old server ignored the rest of \
                     the entry from there; here the rest was kept, so check that you want it.",
                    index + 1,
                    broken.map_or("not shown, as it may be the end of a password", |(key, _)| key)
                )),
            }
        }
        entry
    }

    pub fn peek(&self, key: &str) -> Option<&str> {
        self.pairs
            .iter()
            .rfind(|(name, _)| name.eq_ignore_ascii_case(key))
            .map(|(_, value)| value.as_str())
    }

    pub fn has(&self, key: &str) -> bool {
        self.peek(key).is_some()
    }

    /// Keys ignore case. Of a repeated key, the last counts and the others are left over.
    pub fn take(&mut self, key: &str) -> Option<String> {
        let position = self.pairs.iter().rposition(|(name, _)| name.eq_ignore_ascii_case(key))?;
        Some(self.pairs.remove(position).1)
    }

    /// A value that `parse` refuses is left over.
    pub fn take_as<T>(&mut self, key: &str, parse: impl Fn(&str) -> Option<T>) -> Option<T> {
        let parsed = parse(self.peek(key)?)?;
        self.take(key).map(|_| parsed)
    }

    pub fn take_version(&mut self, key: &str) -> Option<&'static str> {
        self.take_as(key, |text| ["1.0", "1.1"].into_iter().find(|known| *known == text))
    }

    pub fn take_url(&mut self, key: &str) -> Option<Url> {
        self.take_as(key, |text| HttpUrl::try_from(text.to_owned()).ok().map(|url| url.0))
    }

    pub fn report_leftovers(&mut self, owner: &str, out: &mut Import) {
        for (key, value) in self.pairs.drain(..) {
            let value = if key.to_lowercase().contains("password") || value.contains('@') {
                "..."
            } else {
                &value
            };
            out.todo(format!(
                "{owner}: {key}={value} was not carried over: it is unknown, repeated, malformed \
                 or has no use in this entry. Correct it if it matters."
            ));
        }
    }
}
