//! Digs messages out of whatever an operator has at hand.

use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::crypto::base64;
use crate::net::BoxError;
use crate::protocol::{saml1, saml2};
use crate::xml;

const FIELDS: [&str; 10] = [
    "id_token",
    "id_token_hint",
    "logout_token",
    "ticket",
    "SAMLResponse",
    "SAMLRequest",
    "SAMLart",
    "wresult",
    "ASSERTION",
    "logoutRequest",
];

pub struct Found {
    pub content: Content,
    /// The query or form that it came in, and its field there.
    pub carrier: Option<(String, &'static str)>,
    /// In a HAR file, the request's address without its query.
    pub sent_to: Option<String>,
}

pub enum Content {
    Xml(String),
    Saml1Artifact(saml1::Artifact),
    Saml2Artifact(saml2::Artifact),
    CasTicket,
    Jwt(String),
    /// The query or form that an OpenID provider sends to our redirect URI.
    OidcCallback(String),
    /// A field that should hold one of those, and why it does not.
    Damaged(String),
}

pub fn find(bytes: &[u8]) -> Result<Vec<Found>, BoxError> {
    let text = xml::decode(bytes)?;
    let text = text.trim().trim_matches(['"', '\'']);
    let bare = |content| Found { content, carrier: None, sent_to: None };
    let found = match text.chars().next() {
        None => return Err("the input is empty".into()),
        Some('{') => in_json(text)?,
        Some('h') if let Some(callback) = query_of(text).and_then(oidc_callback) => {
            vec![bare(callback)]
        }
        // As a browser's developer tools copy a field.
        Some(_)
            if let Some((name, value)) = text.split_once(':')
                && FIELDS.contains(&name) =>
        {
            vec![bare(in_value(value.trim())?)]
        }
        Some('h') if let Some(artifact) = query_of(text).and_then(renamed_artifact) => {
            vec![bare(artifact)]
        }
        Some(first)
            if first != '<' && FIELDS.iter().any(|field| text.contains(&format!("{field}="))) =>
        {
            in_form(query_of(text).unwrap_or(text))
        }
        Some(_) => vec![bare(in_value(text)?)],
    };
    Ok(found)
}

/// A form's values have no bare `?`, so one before the first `=` marks a URL.
fn query_of(url: &str) -> Option<&str> {
    url.split_once('?')
        .filter(|(before, _)| {
            !before.contains("%3")
                && !FIELDS.iter().any(|field| before.contains(&format!("{field}=")))
        })?
        .1
        .split('#')
        .next()
}

fn renamed_artifact(query: &str) -> Option<Content> {
    let mut values =
        form_urlencoded::parse(query.as_bytes()).filter(|(name, _)| !FIELDS.contains(&&**name));
    values.find_map(|(_, value)| saml1::Artifact::parse(&value).ok()).map(Content::Saml1Artifact)
}

fn oidc_callback(form: &str) -> Option<Content> {
    let has = |wanted| form_urlencoded::parse(form.as_bytes()).any(|(name, _)| name == wanted);
    (has("state") && (has("code") || has("error"))).then(|| Content::OidcCallback(form.to_owned()))
}

fn in_form(form: &str) -> Vec<Found> {
    // Mail and terminals break long lines.
    let form: String = form.lines().map(str::trim).collect();
    let pairs = form_urlencoded::parse(form.as_bytes());
    let known = pairs.filter_map(|(name, value)| {
        Some((FIELDS.into_iter().find(|field| *field == name)?, value))
    });
    known
        .map(|(field, value)| {
            let content =
                if field == "ticket" { Ok(Content::CasTicket) } else { in_value(value.trim()) }
                    .unwrap_or_else(|error| Content::Damaged(format!("{field}: {error}")));
            Found { content, carrier: Some((form.clone(), field)), sent_to: None }
        })
        .collect()
}

fn in_value(value: &str) -> Result<Content, BoxError> {
    let unescaped = |text: &str| percent_decode_str(text).collect::<Vec<_>>();
    if value.starts_with("ST-") {
        return Ok(Content::CasTicket);
    }
    let unbroken: String = value.trim_start_matches("Bearer ").split_whitespace().collect();
    if unbroken.starts_with("ey") && unbroken.contains('.') {
        return Ok(Content::Jwt(unbroken));
    }
    if value.starts_with('<') {
        let decoded = if value.is_ascii() { xml::decode(value.as_bytes()).ok() } else { None };
        return Ok(Content::Xml(decoded.unwrap_or_else(|| value.to_owned())));
    }
    if value.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("%3C")) {
        return Ok(Content::Xml(xml::decode(&unescaped(&value.replace('+', " ")))?));
    }
    let unescaped = String::from_utf8(unescaped(value))?;
    // A space within a line is a `+` that a form decoder has eaten, or else a former line break.
    let lines = unescaped.lines().map(str::trim).collect::<String>();
    [lines.replace(' ', "+"), lines].iter().find_map(|base64| in_base64(base64)).ok_or_else(|| {
        "this is not XML, base64 or a Redirect value of a message, an artifact, a form or URL \
         with one, nor a HAR file; see whether it was cut short"
            .into()
    })
}

fn in_base64(base64: &str) -> Option<Content> {
    let is_xml = |text: &str| text.trim_start().starts_with('<');
    let plain = || xml::decode(&base64::decode(base64)?).ok().filter(|text| is_xml(text));
    let inflated = || saml2::redirect::inflate(base64).ok().filter(|text| is_xml(text));
    plain()
        .or_else(inflated)
        .map(Content::Xml)
        .or_else(|| saml2::Artifact::parse(base64).ok().map(Content::Saml2Artifact))
        .or_else(|| saml1::Artifact::parse(base64).ok().map(Content::Saml1Artifact))
}

/// A HAR file, or the answer of a token endpoint.
fn in_json(text: &str) -> Result<Vec<Found>, BoxError> {
    let json: Value =
        serde_json::from_str(text).map_err(|error| format!("this JSON cannot be read: {error}"))?;
    match json.get("id_token").and_then(Value::as_str) {
        Some(token) => Ok(vec![Found { content: in_value(token)?, carrier: None, sent_to: None }]),
        None => in_har(&json),
    }
}

fn in_har(har: &Value) -> Result<Vec<Found>, BoxError> {
    let entries = har
        .pointer("/log/entries")
        .and_then(Value::as_array)
        .ok_or("this JSON is not a HAR file: it has no log.entries")?;
    let mut all = Vec::new();
    for request in entries.iter().filter_map(|entry| entry.get("request")) {
        let text = |path| request.pointer(path).and_then(Value::as_str);
        let url = text("/url").unwrap_or_default();
        // Some browsers list the fields alone, escaped or not.
        let listed = request.pointer("/postData/params").and_then(Value::as_array).map(|params| {
            let pairs = params.iter().filter_map(|param| {
                Some((param.get("name")?.as_str()?, unescaped_once(param.get("value")?.as_str()?)))
            });
            form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
        });
        let body = text("/postData/text").filter(|body| !body.is_empty()).or(listed.as_deref());
        for form in query_of(url).into_iter().chain(body) {
            let sent_to = url.split('?').next().map(str::to_owned);
            all.extend(oidc_callback(form).map(|content| Found {
                content,
                carrier: None,
                sent_to: sent_to.clone(),
            }));
            all.extend(
                in_form(form).into_iter().map(|found| Found { sent_to: sent_to.clone(), ..found }),
            );
        }
    }
    Ok(all)
}

/// A value counts as escaped if it has an escape, and nothing that would have needed one.
fn unescaped_once(value: &str) -> String {
    let is_escaped = value.contains('%')
        && value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"%+-._~*".contains(&byte));
    if is_escaped {
        percent_decode_str(&value.replace('+', " ")).decode_utf8_lossy().into_owned()
    } else {
        value.to_owned()
    }
}
