//! Reads claims. Only those of the protocol are read strictly; any other may be any JSON.

use jiff::Timestamp;
use serde_json::{Map, Value};

use crate::crypto::jws::Jws;
use crate::identity::Attributes;
use crate::protocol::attributes::Attribute;
use crate::refusal::{Code, Refusal};

pub type ClaimSet = Map<String, Value>;

/// They describe the token, and not the person.
const OF_THE_TOKEN: [&str; 13] = [
    "at_hash",
    "aud",
    "auth_time",
    "azp",
    "c_hash",
    "exp",
    "iat",
    "iss",
    "jti",
    "nbf",
    "nonce",
    "s_hash",
    "sid",
];
/// So that one template works with SAML and OpenID Connect.
const LDAP_NAMES: [(&str, &str); 3] =
    [("name", "displayName"), ("given_name", "givenName"), ("family_name", "sn")];
const MAX_DEPTH: usize = 4;

pub fn text<'c>(claims: &'c ClaimSet, name: &str) -> Option<&'c str> {
    claims.get(name)?.as_str().filter(|text| !text.is_empty())
}

/// RFC 7519, section 2. A time that is no number must not pass for an absent one.
pub fn time(claims: &ClaimSet, name: &str) -> Result<Option<Timestamp>, Refusal> {
    let Some(value) = claims.get(name).filter(|value| !value.is_null()) else { return Ok(None) };
    let time = value.as_f64().and_then(|second| Timestamp::from_second(second as i64).ok());
    time.map(Some).ok_or_else(|| Code::BadToken.because(format!("`{name}` is not a time")))
}

pub fn required_time(claims: &ClaimSet, name: &str) -> Result<Timestamp, Refusal> {
    time(claims, name)?.ok_or_else(|| Code::BadToken.because(format!("the token has no `{name}`")))
}

pub fn audiences(claims: &ClaimSet) -> Vec<String> {
    claims.get("aud").map(plain_values).unwrap_or_default()
}

/// A nested claim is named by its path, with dots. One that really has such a name goes first.
pub fn as_attributes(claims: &ClaimSet) -> Vec<Attribute> {
    let mut found = Attributes::new();
    let of_the_person = claims.iter().filter(|(name, _)| !OF_THE_TOKEN.contains(&name.as_str()));
    let mut level: Vec<_> = of_the_person.map(|(name, value)| (name.clone(), value)).collect();
    for _ in 0..MAX_DEPTH {
        for (path, value) in std::mem::take(&mut level) {
            match value.as_object() {
                Some(inner) => level
                    .extend(inner.iter().map(|(name, value)| (format!("{path}.{name}"), value))),
                None => drop(found.entry(path).or_insert_with(|| plain_values(value))),
            }
        }
    }
    let attribute = |(name, values): (String, Vec<String>)| Attribute {
        other_name: LDAP_NAMES
            .iter()
            .find(|(claim, _)| *claim == name)
            .map(|(_, other)| (*other).to_owned()),
        name,
        values: values.into_iter().map(|value| (value, None)).collect(),
    };
    found.into_iter().filter(|(_, values)| !values.is_empty()).map(attribute).collect()
}

fn plain_values(value: &Value) -> Vec<String> {
    let plain = |value: &Value| match value {
        Value::String(text) => Some(text.clone()),
        Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
        Value::Null | Value::Array(_) | Value::Object(_) => None,
    };
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
        .iter()
        .filter_map(plain)
        .collect()
}

/// What a token says of itself. It selects the partner, and proves nothing.
pub struct ClaimedOrigin {
    pub issuer: String,
    pub audiences: Vec<String>,
}

impl ClaimedOrigin {
    pub fn of(token: &str) -> Result<Self, Refusal> {
        let claims = parse(token)?.claims;
        Ok(Self {
            issuer: text(&claims, "iss").unwrap_or_default().to_owned(),
            audiences: audiences(&claims),
        })
    }
}

pub fn parse(token: &str) -> Result<Jws<'_>, Refusal> {
    Jws::parse(token)
        .map_err(|problem| Code::BadToken.because(format!("the token cannot be read: {problem}")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn claims_of_any_shape_become_attributes() {
        for (claims, expected) in [
            (json!({ "a": [1, true, "x", null, {}], "nonce": "n", "b": null }), "a=1,true,x"),
            (json!({ "realm_access": { "roles": ["r"] } }), "realm_access.roles=r"),
            (json!({ "a": { "b": "nested" }, "a.b": "whole" }), "a.b=whole"),
            (json!({ "a": { "b": { "c": { "d": 1, "e": { "f": 2 } } } } }), "a.b.c.d=1"),
        ] {
            let describe = |attribute: Attribute| {
                let values: Vec<_> = attribute.values.into_iter().map(|(text, _)| text).collect();
                format!("{}={}", attribute.name, values.join(","))
            };
            let all: Vec<_> =
                as_attributes(claims.as_object().unwrap()).into_iter().map(describe).collect();
            assert_eq!(all, [expected]);
        }
    }
}
