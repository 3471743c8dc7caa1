//! Keeps people from sending the app a user name and password themselves.
//!
//! Many apps take the two fields at any URL, so every request is watched. Bodies are read as they
//! stream, and cut off before the second field's value has passed.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, COOKIE};
use http::{HeaderMap, HeaderValue};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame, SizeHint};
use regex::bytes::RegexSet;

use crate::config::LoginFields;
use crate::net::{Body, BoxError, Request};
use crate::refusal::{Code, Refusal};

/// More than the longest text that a pattern matches, so none is missed between two pieces.
const OVERLAP_BYTES: usize = 2048;
/// PHP joins the lines of a part's header, wherever they are broken.
const FOLD: &str = r"(?:\r?\n)?";
/// In any other charset, the names would be other bytes.
const ASCII_CHARSETS: [&str; 9] =
    ["utf-8", "utf8", "us-ascii", "iso-8859-", "windows-125", "shift_jis", "euc-", "gb", "big5"];

/// Each set has a pattern for the user field, and then one for the password field.
pub struct FieldGuard {
    form: RegexSet,
    multipart: RegexSet,
    json: RegexSet,
}

/// Which of the two fields a request has had so far.
#[derive(Clone, Copy, Default)]
struct Seen([bool; 2]);

impl FieldGuard {
    pub fn new(fields: &LoginFields) -> Result<Self, regex::Error> {
        let set =
            |pattern: &str, gap: &str| {
                RegexSet::new([&fields.user, &fields.password].map(|name| {
                    format!("(?i-u){}", pattern.replace("NAME", &any_spelling(name, gap)))
                }))
            };
        // Padding and RFC 2231's forms could hide any name, and no browser sends them.
        let part_name = [
            r"(?:[;:]\s{0,64}|\s{64})n",
            "a",
            "m",
            "e",
            r#"(?:\s{0,64}=[\s"']{0,64}(?:NAME[\s"';\[\x00]|=\?)|\*|\s{64}|\s{0,64}=[\s"']{64})"#,
        ];
        Ok(Self {
            // PHP drops the spaces before a name, and ends it at NUL or `[`.
            form: set(
                r"(?:^|[&;,+\s]|%20)NAME(?:\s{0,64}=|\x00|%00)|(?:^|[&;])NAME(?:\[|%5B)",
                "",
            )?,
            multipart: set(&part_name.join(FOLD), FOLD)?,
            json: set(r#"["']NAME["'](?:\s{0,64}:|\s{64})"#, "")?,
        })
    }

    pub fn watch(&self, request: &mut Request) -> Result<(), Refusal> {
        let mut seen = Seen::default();
        let in_url = request.uri().path_and_query().map_or("", |target| target.as_str());
        for part in in_url
            .splitn(2, '?')
            .map(str::as_bytes)
            .chain(request.headers().get_all(COOKIE).iter().map(HeaderValue::as_bytes))
        {
            seen.scan(&self.form, part)?;
        }
        if request.body().is_end_stream() {
            return Ok(());
        }
        // Many apps read JSON whatever its type is said to be.
        let any_post = (request.method() == http::Method::POST).then_some(&self.json);
        if let Some(patterns) = self.patterns_for(request.headers())?.or(any_post) {
            let watched = WatchedBody {
                body: std::mem::take(request.body_mut()),
                patterns: patterns.clone(),
                is_json: std::ptr::eq(patterns, &self.json),
                seen,
                recent: Vec::new(),
            };
            *request.body_mut() = Body::Stream(watched.boxed());
        }
        Ok(())
    }

    /// `None` for a body that no app reads fields from.
    fn patterns_for(&self, headers: &HeaderMap) -> Result<Option<&RegexSet>, Refusal> {
        let stated = headers
            .get(CONTENT_TYPE)
            .map(|value| String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase());
        let stated = stated.unwrap_or_default();
        let media_type = stated.split(';').next().unwrap_or_default().trim();
        let kinds =
            [("urlencoded", &self.form), ("multipart", &self.multipart), ("json", &self.json)];
        let mut named = kinds
            .into_iter()
            .filter(|(word, _)| media_type.contains(word))
            .map(|(_, patterns)| patterns);
        let patterns = named.next().or(media_type.is_empty().then_some(&self.form));
        let is_ascii = |rest: &str| {
            ASCII_CHARSETS
                .iter()
                .any(|name| rest.trim_start_matches(['=', '"', ' ']).starts_with(name))
        };
        let is_disguised = headers.contains_key(CONTENT_ENCODING)
            || !stated.split("charset").skip(1).all(is_ascii);
        if named.next().is_some()
            || headers.get_all(CONTENT_TYPE).iter().count() > 1
            || (patterns.is_some() && is_disguised)
        {
            return Err(Code::UncheckableBody.because(
                "with form_login, a form must have one Content-Type, no Content-Encoding, and a \
                 charset that extends ASCII",
            ));
        }
        Ok(patterns)
    }
}

/// Matches `name` plain or escaped. PHP takes several kinds of punctuation for one another.
fn any_spelling(name: &str, gap: &str) -> String {
    let spell = |byte: u8| {
        if !byte.is_ascii_alphanumeric() {
            return r"(?:\\?[^a-z0-9&=]|(?:%|%u00|\\u00)[0-9a-f]{2})".to_owned();
        }
        let [lower, upper] = [byte.to_ascii_lowercase(), byte.to_ascii_uppercase()];
        format!(r"(?:\\?{}|(?:%|%u00|\\u00)(?:{lower:x}|{upper:x}))", char::from(byte))
    };
    name.bytes().map(|byte| spell(byte) + gap).collect()
}

impl Seen {
    fn scan(&mut self, patterns: &RegexSet, text: &[u8]) -> Result<(), Refusal> {
        if patterns.is_match(text) {
            let found = patterns.matches(text);
            self.0
                .iter_mut()
                .enumerate()
                .for_each(|(index, is_seen)| *is_seen |= found.matched(index));
        }
        if self.0 == [true; 2] {
            return Err(Code::AppLoginBlocked.because(
                "the request has both user_field and password_field; if this form is no login, \
                 list its path in unguarded_paths",
            ));
        }
        Ok(())
    }
}

struct WatchedBody {
    body: Body,
    patterns: RegexSet,
    is_json: bool,
    seen: Seen,
    /// The end of what has passed.
    recent: Vec<u8>,
}

impl hyper::body::Body for WatchedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let frame = ready!(Pin::new(&mut this.body).poll_frame(context)).transpose()?;
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            // JSON may be in UTF-16 or UTF-32 without saying so.
            this.recent.extend(data.iter().filter(|byte| !this.is_json || **byte != 0));
            this.seen.scan(&this.patterns, &this.recent)?;
            this.recent.drain(..this.recent.len().saturating_sub(OVERLAP_BYTES));
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_two_fields_are_found_in_any_spelling_and_ordinary_text_passes() {
        let guard =
            FieldGuard::new(&LoginFields { user: "j_user".to_owned(), password: "p".to_owned() })
                .unwrap();
        let padded = format!("a;name={}j_user", " ".repeat(5000));
        for (patterns, text, is_refused) in [
            (&guard.form, "j_user=a&p=b", true),
            (&guard.form, "%6A.USER=a;++%70=b", true),
            (&guard.form, "j+user%00x=a&%u0070=b", true),
            (&guard.form, "p[]=a&j%5fuser=b", true),
            (&guard.form, "p=1&page=2&my_j_user=3", false),
            (&guard.form, "text=j_user%3Da+p%3Db", false),
            (&guard.multipart, "form-data; name=\"j_user\"\r\nform-data;NAME = '\\p'\r\n", true),
            (&guard.multipart, "form-data; name*0=j", true),
            (&guard.multipart, &padded, true),
            (&guard.multipart, "<input name=\"j_user\"><input name=\"p\">", false),
            (&guard.json, r#"{"j_user" : "a", "\u0070": "b"}"#, true),
            (&guard.json, r#"["j_user", "p"]"#, false),
        ] {
            assert_eq!(
                Seen::default().scan(patterns, text.as_bytes()).is_err(),
                is_refused,
                "{text}"
            );
        }
    }
}
