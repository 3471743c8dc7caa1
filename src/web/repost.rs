//! Has a browser post a partner's form again, from a page of ours.
//!
//! A browser withholds SameSite=Lax cookies from another site's POST. The second POST brings them,
//! so no cookie of ours needs SameSite=None.

use std::sync::Arc;

use url::Url;

use super::Answer;
use super::context::RequestContext;
use super::form::Form;
use super::pages::Pages;
use super::paths::is_flow_id;
use super::state::has_flow_cookie;
use crate::offload::{Work, offload_if_large};
use crate::refusal::Code;

const RESENT: &str = "samlgate-resent";

/// Whether the cookie that this form needs is missing: that of the login which `flow` names, or
/// else the session's. Other cookies prove nothing, since those beside an app's may have no SameSite.
pub fn needs_repost(form: &Form, flow: Option<&str>, context: &RequestContext) -> bool {
    let has_arrived = match flow.filter(|id| is_flow_id(id)) {
        Some(id) => has_flow_cookie(id, context),
        None => has_session_cookie(context),
    };
    !has_arrived && !form.has(RESENT)
}

/// Only the fields with these `names` are posted again.
pub async fn repost(pages: &Arc<Pages>, form: &Form, names: &[&str], url: &Url) -> Answer {
    let names: Vec<String> = names.iter().map(|name| (*name).to_owned()).collect();
    let pages = Arc::clone(pages);
    let form = form.clone();
    let url = url.clone();
    offload_if_large(Work::Scan(form.bytes), move || {
        let known = || form.pairs().filter(|(name, _)| names.iter().any(|known| known == name));
        // A browser sends each of these as three bytes, and the page needs five.
        let escaped =
            known().flat_map(|(_, value)| value.bytes()).filter(|byte| b"\"'<>&".contains(byte));
        if escaped.count() > form.bytes / 3 {
            return Err(Code::BadRequest.because("the form is not encoded as a browser would"));
        }
        let fields = known().chain([(RESENT, "1")]).map(|(name, value)| (name, value.to_owned()));
        pages.self_submitting(url.as_str(), fields.collect())
    })
    .await
}

pub fn has_session_cookie(context: &RequestContext) -> bool {
    context.cookie("").is_some()
}
