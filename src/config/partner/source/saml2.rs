//! `protocol = "saml2"`.

use super::raw::{Keys, Raw};
use crate::config::partner::endpoints::PartnerEndpoints;
use crate::protocol::saml2::Binding;

pub const KEYS: Keys = &[
    &super::raw::BACK_CHANNEL_KEYS,
    &["binding", "request_binding", "name_id_format", "allow_unsolicited"],
];

pub struct Saml2Source {
    /// How we ask for the answer to come.
    pub binding: Binding,
    pub name_id_format: Option<String>,
    pub allow_unsolicited: bool,
}

impl Saml2Source {
    pub fn new(raw: &Raw) -> Self {
        Self {
            binding: raw.answer_binding(),
            name_id_format: raw.name_id_format.clone(),
            allow_unsolicited: raw.allow_unsolicited,
        }
    }

    pub fn lacks(&self, remote: &PartnerEndpoints) -> Option<&'static str> {
        lacks_way_in(self.binding, remote)
    }
}

/// An artifact needs a responder, and a posted response needs a key to verify it.
pub fn lacks_way_in(binding: Binding, remote: &PartnerEndpoints) -> Option<&'static str> {
    let can_post = binding != Binding::Artifact && !remote.verifier.keys.is_empty();
    if can_post || remote.responder(None).is_some() {
        return None;
    }
    Some(
        "this source could log nobody in; add its `soap_url` for artifacts, or its `certs` for \
         POST",
    )
}
