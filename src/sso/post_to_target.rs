//! Hands an app the assertion itself, in a form that the browser submits.

use url::Url;

use super::Services;
use super::assertion_guard::without_assertion;
use crate::web::Answer;

pub const FIELD: &str = "ASSERTION";

pub fn post_to_target(services: &Services, target: &Url, assertions: &[String]) -> Answer {
    let mut action = target.clone();
    // An outside URL has no guard of ours before it, and a query would win over the form.
    if let Some(query) = target.query().and_then(|query| without_assertion(query.as_bytes(), &[])) {
        action.set_query(Some(&String::from_utf8_lossy(&query)));
    }
    let fields = assertions.iter().map(|assertion| (FIELD, form_encode(assertion)));
    services.pages.self_submitting(action.as_str(), fields.collect())
}

/// What Java's `URLEncoder` does. The browser then encodes the value a second time.
pub fn form_encode(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}
