//! Sealed, short-lived cookies that bind a flow to the browser that began it.

use jiff::SignedDuration;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::context::RequestContext;
use super::paths::{FLOW_ID_CHARACTERS, is_flow_id};
use crate::crypto::random;
use crate::crypto::seal::Sealer;
use crate::refusal::Refusal;

const FLOW: &str = ".flow.";

/// Each tab has a cookie of its own, and abandoned ones must not swell the request without end.
const MAX_BYTES_OF_FLOWS: usize = 4000;

/// Tabs that open at once cannot see each other's cookies, so 16 of this size must fit.
const USUAL_FLOW_BYTES: usize = MAX_BYTES_OF_FLOWS / 16;

pub const FLOW_LIFETIME: SignedDuration = SignedDuration::from_mins(30);

/// Leaves `state` with the browser, and returns the ID under which it can be had back.
/// Nothing is stored here, so strangers who begin flows take no room.
pub fn begin_flow(
    seal: &Sealer,
    purpose: &str,
    state: &impl Serialize,
    context: &RequestContext,
) -> Result<String, Refusal> {
    let id = random::hex::<16>();
    let value = seal.seal_until(&format!("{purpose} {id}"), state, context.now + FLOW_LIFETIME)?;
    let open: Vec<_> = context.cookies_under(FLOW).collect();
    let mut bytes = flow_bytes(&value, context);
    // Browsers list the oldest first.
    for (earlier, value) in open.iter().rev() {
        bytes += flow_bytes(value, context);
        if bytes > MAX_BYTES_OF_FLOWS {
            end_flow(earlier, context);
        }
    }
    context.set_cookie(&format!("{FLOW}{id}"), &value, Some(FLOW_LIFETIME));
    Ok(id)
}

pub fn fits_in_flow(seal: &Sealer, state: &impl Serialize, context: &RequestContext) -> bool {
    let sealed = seal.seal_until("", state, context.now);
    sealed.is_ok_and(|value| flow_bytes(&value, context) <= USUAL_FLOW_BYTES)
}

pub fn flow_state<T: DeserializeOwned>(
    seal: &Sealer,
    purpose: &str,
    id: &str,
    context: &RequestContext,
) -> Option<T> {
    seal.open_at(&format!("{purpose} {id}"), context.cookie(&format!("{FLOW}{id}"))?, context.now)
}

pub fn has_flow_cookie(id: &str, context: &RequestContext) -> bool {
    context.cookie(&format!("{FLOW}{id}")).is_some()
}

pub fn end_flow(id: &str, context: &RequestContext) {
    if is_flow_id(id) {
        context.remove_cookie(&format!("{FLOW}{id}"));
    }
}

/// What a flow's cookie adds to a Cookie header.
fn flow_bytes(value: &str, context: &RequestContext) -> usize {
    context.host.cookie_name.len() + FLOW.len() + FLOW_ID_CHARACTERS + "=; ".len() + value.len()
}
