//! `protocol = "wsfed"`.

use super::raw::{Keys, Raw};
use crate::config::partner::endpoints::PartnerEndpoints;

pub const KEYS: Keys = &[&["allow_unsolicited"]];

pub struct WsfedSource {
    pub allow_unsolicited: bool,
}

impl WsfedSource {
    pub fn new(raw: &Raw) -> Self {
        Self { allow_unsolicited: raw.allow_unsolicited }
    }

    pub fn lacks(&self, remote: &PartnerEndpoints) -> Option<&'static str> {
        remote
            .verifier
            .keys
            .is_empty()
            .then_some("this source could log nobody in; add its `certs`")
    }
}
