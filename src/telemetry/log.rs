//! The log, on standard error: one line for each event, as text or JSON.

use std::cell::RefCell;
use std::fmt;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{PoisonError, RwLock};

use jiff::Timestamp;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use super::log_queue::{self, Priority};

const FLUSH_AT_BYTES: usize = 32 * 1024;

static IS_JSON: AtomicBool = AtomicBool::new(false);
static MAX_LEVEL: RwLock<Level> = RwLock::new(Level::INFO);

thread_local! {
    static UNWRITTEN: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    /// The current second, and its text up to the decimal point.
    static SECOND: RefCell<(i64, String)> = const { RefCell::new((i64::MIN, String::new())) };
}

#[derive(Clone, Copy, Default, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Default, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

pub fn init() -> std::io::Result<()> {
    let _ = tracing::subscriber::set_global_default(Events);
    log_queue::start()
}

pub fn set_format(format: Format) {
    IS_JSON.store(format == Format::Json, Ordering::Relaxed);
}

pub fn set_level(level: LogLevel) {
    *MAX_LEVEL.write().unwrap_or_else(PoisonError::into_inner) = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Each call site remembers whether it is enabled, so that a request takes no lock.
    tracing_core::callsite::rebuild_interest_cache();
}

fn max_level() -> Level {
    *MAX_LEVEL.read().unwrap_or_else(PoisonError::into_inner)
}

/// Adds a line that may wait for [`flush`], so that a busy thread writes many at once.
pub fn buffered(time: Timestamp, level: &str, event: &str, fields: impl FnOnce(&mut Line)) {
    let is_full = UNWRITTEN.with_borrow_mut(|out| {
        write_line(out, time, level, event, fields);
        out.len() > FLUSH_AT_BYTES
    });
    if is_full {
        flush();
    }
}

pub fn flush() {
    UNWRITTEN.with_borrow_mut(|out| {
        if !out.is_empty() {
            log_queue::push(out, Priority::Access);
            out.clear();
        }
    });
}

fn write_line(
    out: &mut Vec<u8>,
    time: Timestamp,
    level: &str,
    event: &str,
    fields: impl FnOnce(&mut Line),
) {
    let mut line = Line { out, is_json: IS_JSON.load(Ordering::Relaxed) };
    line.begin(time, level, event);
    fields(&mut line);
    line.push(if line.is_json { "}\n" } else { "\n" });
}

pub struct Line<'a> {
    out: &'a mut Vec<u8>,
    is_json: bool,
}

impl Line<'_> {
    /// Always quoted.
    pub fn text(&mut self, name: &str, value: &str) {
        self.name(name);
        self.quoted(value);
    }

    /// In text, quoted only if it has to be.
    pub fn word(&mut self, name: &str, value: &str) {
        self.name(name);
        if !self.is_json && is_plain(value) && !value.contains([' ', '=']) {
            self.push(value);
        } else {
            self.quoted(value);
        }
    }

    pub fn number(&mut self, name: &str, value: u64) {
        self.name(name);
        self.push(itoa::Buffer::new().format(value));
    }

    fn begin(&mut self, time: Timestamp, level: &str, event: &str) {
        self.push(if self.is_json { "{\"time\":\"" } else { "" });
        SECOND.with_borrow_mut(|(second, text)| {
            if *second != time.as_second() {
                *second = time.as_second();
                *text = time.strftime("%FT%T.").to_string();
            }
            self.push(text);
        });
        let digits = [100, 10, 1].map(|unit| time.subsec_millisecond() / unit % 10);
        self.out.extend(digits.map(|digit| b'0' + digit.unsigned_abs() as u8));
        if self.is_json {
            self.push("Z\"");
            self.text("level", level);
            self.text("event", event);
        } else {
            for piece in ["Z ", level, " "] {
                self.push(piece);
            }
            if event.contains(char::is_control) { self.quoted(event) } else { self.push(event) }
        }
    }

    fn name(&mut self, name: &str) {
        for piece in if self.is_json { [",\"", name, "\":"] } else { [" ", name, "="] } {
            self.push(piece);
        }
    }

    /// A JSON string, with nothing left in it that a terminal or a reader of lines would act on.
    fn quoted(&mut self, value: &str) {
        self.push("\"");
        if is_plain(value) {
            self.push(value);
        } else {
            for character in value.chars() {
                let _ = match character {
                    '"' | '\\' => write!(self.out, "\\{character}"),
                    '\n' => write!(self.out, "\\n"),
                    '\0'..='\x1f'
                    | '\x7f'..='\u{9f}'
                    | '\u{2028}'..='\u{202e}'
                    | '\u{2066}'..='\u{2069}' => {
                        write!(self.out, "\\u{:04x}", u32::from(character))
                    }
                    _ => write!(self.out, "{character}"),
                };
            }
        }
        self.push("\"");
    }

    fn push(&mut self, text: &str) {
        self.out.extend_from_slice(text.as_bytes());
    }
}

fn is_plain(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\')
}

/// Queues `tracing`'s events at once, since they are rare and the audit trail is among them.
struct Events;

impl Subscriber for Events {
    fn enabled(&self, metadata: &Metadata) -> bool {
        // Libraries' debug events may hold headers, and so cookies.
        let is_ours = metadata.target().starts_with(env!("CARGO_CRATE_NAME"));
        let limit = if is_ours { max_level() } else { max_level().min(Level::INFO) };
        metadata.is_event() && *metadata.level() <= limit
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(max_level().into())
    }

    fn event(&self, event: &Event) {
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            if field.name() == "message" {
                message = format!("{value:?}");
            }
        });
        let mut text = Vec::new();
        let level = event.metadata().level().as_str();
        write_line(&mut text, Timestamp::now(), level, &message, |line| event.record(line));
        flush();
        log_queue::push(&text, Priority::Event);
    }

    fn new_span(&self, _: &Attributes) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}

impl Visit for Line<'_> {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.text(field.name(), value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.number(field.name(), value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        if field.name() != "message" {
            self.word(field.name(), &format!("{value:?}"));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_text_is_logged_as_one_json_string(value in r#"([\x00-\x1f"\\\u{2028}]|.)*"#) {
            let mut out = Vec::new();
            Line { out: &mut out, is_json: true }.quoted(&value);
            let written = String::from_utf8(out).unwrap();
            prop_assert!(!written.contains(char::is_control));
            prop_assert_eq!(serde_json::from_str::<String>(&written).unwrap(), value);
        }
    }
}
