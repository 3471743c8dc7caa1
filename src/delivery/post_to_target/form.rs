//! Hands an app the assertion itself, in a form that the browser submits.

use url::Url;

use super::guard::{FIELD, form_encode, without_assertion};
use crate::web::Answer;
use crate::web::pages::Pages;

pub fn post_to_target(pages: &Pages, target: &Url, assertions: &[String]) -> Answer {
    let mut action = target.clone();
    // An outside URL has no guard of ours before it, and a query would win over the form.
    if let Some(query) = target.query().and_then(|query| without_assertion(query.as_bytes(), &[])) {
        action.set_query(Some(&String::from_utf8_lossy(&query)));
    }
    let fields = assertions.iter().map(|assertion| (FIELD, form_encode(assertion)));
    pages.self_submitting(action.as_str(), fields.collect())
}
