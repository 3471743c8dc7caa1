//! `[limits]`.

use std::num::{NonZeroU16, NonZeroU32, NonZeroU64};

use jiff::SignedDuration;
use serde::{Deserialize, Deserializer};

use crate::config::load::values::{duration, duration_or_zero};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Limits {
    pub connections: NonZeroU32,
    #[serde(deserialize_with = "header_bytes")]
    pub header_bytes: u32,
    pub body_bytes: Option<NonZeroU64>,
    #[serde(deserialize_with = "duration")]
    pub header_timeout: SignedDuration,
    #[serde(deserialize_with = "duration")]
    pub slow_reader_timeout: SignedDuration,
    #[serde(deserialize_with = "duration_or_zero")]
    pub drain_timeout: SignedDuration,
    #[serde(deserialize_with = "duration_or_zero")]
    pub drain_delay: SignedDuration,
    pub sessions: NonZeroU32,
    pub pending_logins: u32,
    pub backchannel_calls: NonZeroU16,
    pub password_attempts: NonZeroU16,
}

impl Default for Limits {
    fn default() -> Self {
        let large = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
        let small = |count| NonZeroU16::new(count).unwrap_or(NonZeroU16::MIN);
        Self {
            connections: large(20_000),
            header_bytes: 64 * 1024,
            body_bytes: None,
            header_timeout: SignedDuration::from_secs(60),
            slow_reader_timeout: SignedDuration::from_mins(5),
            drain_timeout: SignedDuration::from_secs(30),
            drain_delay: SignedDuration::ZERO,
            sessions: large(2_000_000),
            pending_logins: 100_000,
            backchannel_calls: small(128),
            password_attempts: small(5),
        }
    }
}

/// hyper cannot work with less.
fn header_bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    Some(u32::deserialize(deserializer)?)
        .filter(|bytes| (8192..=16 << 20).contains(bytes))
        .ok_or_else(|| serde::de::Error::custom("header_bytes must be from 8192 to 16777216"))
}
