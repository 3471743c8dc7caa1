//! Hands an app the assertion itself, in a form that the browser submits.

use url::Url;

use super::fields::FormFields;
use super::guard::replace_fields;
use crate::config::App;
use crate::identity::Identity;
use crate::web::Answer;
use crate::web::pages::Pages;

pub fn post_to_target(
    pages: &Pages,
    target: &Url,
    app: Option<&App>,
    identity: &Identity,
) -> Answer {
    let fields = FormFields::of(app);
    let mut action = target.clone();
    // An outside URL has no guard of ours before it, and a query would win over the form.
    if let Some(query) =
        target.query().and_then(|query| replace_fields(query.as_bytes(), &fields, &[]))
    {
        action.set_query(Some(&String::from_utf8_lossy(&query)));
    }
    pages.self_submitting(action.as_str(), fields.values(identity))
}
