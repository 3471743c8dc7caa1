//! A session as both stores keep it, in format 1.
//!
//! Two big-endian times in milliseconds (opened, expires), two handles of 20 bytes (the session
//! family, and the partner's or zeros), then JSON. A new field needs a default.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Error, LookupKey, SessionData};
use crate::identity::{Attributes, Claims, Identity, Subject};

const HEAD_BYTES: usize = 56;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Fields {
    partner: String,
    account: String,
    #[serde(rename = "iss")]
    issuer: String,
    #[serde(rename = "sub")]
    subject: String,
    #[serde(rename = "how")]
    auth_method: String,
    #[serde(rename = "when")]
    auth_time: Timestamp,
    #[serde(rename = "attr")]
    attributes: Attributes,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    assertions: Vec<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    can_step_up: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[serde(rename = "stays_here")]
    proxy_restricted: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    is_from_users_file: bool,
    #[serde(rename = "by")]
    opened_by: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(rename = "at_partner")]
    idp_session: Option<(Subject, Option<String>)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    provider_tokens: Option<String>,
    #[serde(rename = "bound")]
    is_host_bound: bool,
}

pub fn pack(data: &SessionData, opened: Timestamp, expires: Timestamp) -> Result<Vec<u8>, Error> {
    let Claims {
        issuer,
        subject,
        auth_method,
        auth_time,
        attributes,
        assertions,
        can_step_up,
        proxy_restricted,
        is_from_users_file,
    } = data.identity.claims().clone();
    let fields = Fields {
        partner: data.identity.partner().to_owned(),
        account: data.identity.account().to_owned(),
        issuer,
        subject,
        auth_method,
        auth_time,
        attributes,
        assertions,
        can_step_up,
        proxy_restricted,
        is_from_users_file,
        opened_by: data.opened_by.clone(),
        idp_session: data.idp_session.clone(),
        provider_tokens: data.provider_tokens.clone(),
        is_host_bound: data.is_host_bound,
    };
    let [opened, expires] = [opened, expires].map(|time| time.as_millisecond().to_be_bytes());
    let handle = data.handle.unwrap_or_default();
    Ok([&opened[..], &expires, &data.family.0, &handle.0, &serde_json::to_vec(&fields)?].concat())
}

pub fn unpack(packed: &[u8]) -> Result<SessionData, Error> {
    let fields: Fields = serde_json::from_slice(fields(packed))?;
    let claims = Claims {
        issuer: fields.issuer,
        subject: fields.subject,
        auth_method: fields.auth_method,
        auth_time: fields.auth_time,
        attributes: fields.attributes,
        assertions: fields.assertions,
        can_step_up: fields.can_step_up,
        proxy_restricted: fields.proxy_restricted,
        is_from_users_file: fields.is_from_users_file,
    };
    let mut data = SessionData::new(
        Identity::restore(fields.partner, fields.account, claims),
        fields.opened_by,
    );
    let [family, handle] = handles(packed);
    data.family = family.unwrap_or_default();
    data.handle = handle;
    data.idp_session = fields.idp_session;
    data.provider_tokens = fields.provider_tokens;
    data.is_host_bound = fields.is_host_bound;
    Ok(data)
}

pub fn times(packed: &[u8]) -> Result<(Timestamp, Timestamp), Error> {
    let at = |offset| {
        Timestamp::from_millisecond(i64::from_be_bytes(*packed.get(offset..)?.first_chunk()?)).ok()
    };
    at(0).zip(at(8)).ok_or_else(|| Error::Damaged("a session has no times".to_owned()))
}

pub fn handles(packed: &[u8]) -> [Option<LookupKey>; 2] {
    [16, 36].map(|offset| {
        Some(LookupKey(*packed.get(offset..)?.first_chunk()?))
            .filter(|handle| *handle != LookupKey::default())
    })
}

pub fn fields(packed: &[u8]) -> &[u8] {
    packed.get(HEAD_BYTES..).unwrap_or_default()
}
