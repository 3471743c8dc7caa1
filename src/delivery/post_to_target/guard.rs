//! Keeps people from editing the Post to Target form.
//!
//! The form passes through the browser, and the app believes what is in it. So at a listed URL,
//! whatever could be read as ASSERTION is taken out and the session's own is put in its place.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Uri};
use hyper::body::Body as _;
use regex::bytes::Regex;

use super::fields::{FormFields, form_encode};
use crate::identity::Identity;
use crate::net::{Request, full, read_body};
use crate::offload::{Work, offload_if_large};
use crate::refusal::{Code, Refusal};
use crate::web::cookies::{cookie_pieces, retain_cookies};

/// Room for the largest assertion, encoded twice.
const MAX_BODY_BYTES: usize = 6 << 20;

pub async fn guard_assertion(
    request: Request,
    fields: &Arc<FormFields>,
    identity: Option<&Identity>,
) -> Result<Request, Refusal> {
    let (mut head, body) = request.into_parts();
    // ASP.NET and PHP can look a parameter up among the cookies too.
    retain_cookies(&mut head.headers, |name, value| {
        !cookie_pieces(name, value).any(|piece| fields.has(name_of(piece)))
    });
    if let Some(query) =
        head.uri.query().and_then(|query| replace_fields(query.as_bytes(), fields, &[]))
    {
        let separator: &[u8] = if query.is_empty() { b"" } else { b"?" };
        let address = [head.uri.path().as_bytes(), separator, &query].concat();
        head.uri = Uri::try_from(address).map_err(|error| Code::BadRequest.because(error))?;
    }
    if body.is_end_stream() {
        return Ok(Request::from_parts(head, body));
    }

    let kind = BodyKind::of(&head.headers)?;
    let bytes = read_body(body, MAX_BODY_BYTES).await?;
    let values = identity.map(|identity| fields.values(identity)).unwrap_or_default();
    let verified: Vec<_> =
        values.iter().map(|(name, value)| format!("{name}={}", form_encode(value))).collect();
    let fields = Arc::clone(fields);
    let bytes = offload_if_large(Work::Scan(bytes.len()), move || {
        guard_body(kind, bytes, &fields, &verified)
    })
    .await?;
    head.headers.insert(CONTENT_LENGTH, HeaderValue::from(bytes.len()));
    Ok(Request::from_parts(head, full(bytes)))
}

fn guard_body(
    kind: BodyKind,
    bytes: Bytes,
    fields: &FormFields,
    verified: &[String],
) -> Result<Bytes, Refusal> {
    match (kind, replace_fields(&bytes, fields, verified)) {
        (BodyKind::Form, Some(rewritten)) => Ok(rewritten.into()),
        (BodyKind::Form, None) => Ok(bytes),
        (BodyKind::Multipart, None) if has_only_other_parts(&bytes, fields) => Ok(bytes),
        (BodyKind::Multipart, _) => Err(uncheckable(
            "a part of the body has the name of a guarded field, or its headers are too unusual to tell",
        )),
    }
}

/// Replaces our fields in a form by the encoded pairs in `verified`. `None` if it has none.
pub fn replace_fields(form: &[u8], fields: &FormFields, verified: &[String]) -> Option<Vec<u8>> {
    let pairs = || form.split(|&byte| byte == b'&');
    let first = pairs().position(|pair| has_field(pair, fields))?;
    let later = pairs().skip(first).filter(|pair| !has_field(pair, fields));
    let mut rewritten = Vec::with_capacity(form.len());
    for pair in pairs().take(first).chain(verified.iter().map(String::as_bytes)).chain(later) {
        rewritten.extend_from_slice(pair);
        rewritten.push(b'&');
    }
    rewritten.pop();
    Some(rewritten)
}

fn has_field(pair: &[u8], fields: &FormFields) -> bool {
    if pair.len() < fields.shortest_name() {
        return false;
    }
    // Some parsers split at `;` as well.
    let mut hidden = pair.split(|&byte| byte == b';').skip(1).filter(|piece| piece.contains(&b'='));
    fields.has(name_of(pair)) || hidden.any(|piece| fields.has(name_of(piece)))
}

fn name_of(pair: &[u8]) -> &[u8] {
    pair.split(|&byte| byte == b'=').next().unwrap_or_default()
}

enum BodyKind {
    Form,
    Multipart,
}

impl BodyKind {
    /// Refuses a body in which we could not be sure to see every field that the app would.
    fn of(headers: &HeaderMap) -> Result<Self, Refusal> {
        let mut types = headers.get_all(CONTENT_TYPE).iter();
        let declared = types
            .next()
            .map(|value| String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase());
        if headers.contains_key(CONTENT_ENCODING) || types.next().is_some() {
            return Err(uncheckable("the body has a Content-Encoding, or two Content-Types"));
        }
        let declared = declared.unwrap_or_default();
        let mut pieces = declared.split(';').map(str::trim);
        let kind = match pieces.next().unwrap_or_default() {
            "" | "application/x-www-form-urlencoded" => Some(Self::Form),
            "multipart/form-data" => Some(Self::Multipart),
            _ => None,
        };
        let is_harmless = |parameter: &str| match parameter.split_once('=') {
            Some(("boundary", value)) => !value.contains("charset"),
            Some(("charset", value)) => {
                let plain = value.trim_matches('"');
                let numbered = |family| {
                    plain
                        .strip_prefix(family)
                        .is_some_and(|number: &str| number.parse::<u8>().is_ok())
                };
                matches!(plain, "utf-8" | "us-ascii")
                    || numbered("iso-8859-")
                    || numbered("windows-125")
            }
            _ => parameter.is_empty(),
        };
        match kind {
            Some(kind) if pieces.all(is_harmless) => Ok(kind),
            _ => Err(uncheckable(&format!("the Content-Type is {declared:?}"))),
        }
    }
}

/// Parsers disagree on where parts begin, so every mention of the header counts, wherever it
/// stands, and each must be as plain as a browser writes it.
fn has_only_other_parts(body: &[u8], fields: &FormFields) -> bool {
    static PATTERNS: LazyLock<Option<[Regex; 2]>> = LazyLock::new(|| {
        let plain = concat!(
            r#"content-disposition: form-data; name="([^"\\;=\r\n]+)""#,
            r#"(?:; filename="[^"\\=\r\n]*")?\r\n"#,
            r"(?:content-type: [\w.+/;= -]+\r\n)?\r\n",
        );
        Some([
            Regex::new("(?i-u)content-(?:disposition|id:)").ok()?,
            Regex::new(&format!("(?i-u){plain}")).ok()?,
        ])
    });
    PATTERNS.as_ref().is_some_and(|[mention, plain]| {
        let names = plain.captures_iter(body).filter_map(|found| found.get(1));
        names.filter(|name| !fields.has(name.as_bytes())).count() == mention.find_iter(body).count()
    })
}

fn uncheckable(problem: &str) -> Refusal {
    Code::UncheckableBody.because(format!("{problem}; a post_to_target URL takes only plain forms"))
}
