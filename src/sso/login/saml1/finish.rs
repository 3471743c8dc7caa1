//! The end of a SAML 1.x login, with its attribute query.

use super::request::fetch_attributes;
use super::verify::settings_of;
use crate::config::{Partner, Saml1Source};
use crate::identity::{Subject, split_dn};
use crate::refusal::Refusal;
use crate::sso::Services;
use crate::sso::login::finish::{Login, check_replay, open};
use crate::web::Answer;
use crate::web::context::RequestContext;

/// The query comes after the replay check, so that a replayed message causes no call.
pub async fn finish(services: &Services, login: Login<'_>, context: &RequestContext<'_>) -> Answer {
    let partner = login.partner;
    let source = settings_of(partner)?;
    let mut consumed = check_replay(services, login, context).await?;
    let verified = consumed.verified_mut();
    warn_of_second_branch(partner, source, verified.subject());
    if let Some(authority) = &source.attribute_authority {
        let fetched = fetch_attributes(services, partner, authority, verified.clone()).await;
        *verified = fetched.map_err(|Refusal { code, cause }| {
            code.because(format!("the attribute query: {cause}"))
        })?;
    }
    open(services, consumed, context).await
}

fn warn_of_second_branch(partner: &Partner, source: &Saml1Source, subject: &Subject) {
    let Some(first_branch) = &source.first_branch else { return };
    let Some((_, branch)) = split_dn(&subject.name) else { return };
    let first = first_branch.get_or_init(|| branch.to_owned());
    if !first.eq_ignore_ascii_case(branch) {
        tracing::warn!(
            partner = partner.name,
            branches = ?[first, branch],
            "people of the same name in two branches would share an account; set `account`"
        );
    }
}
