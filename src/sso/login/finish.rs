//! The steps in which a login by any protocol ends: the replay check, the account, the session.

use std::sync::Arc;

use super::pending::Pending;
use super::replay;
use super::saml1::request::fetch_attributes;
use super::saml2::logged_out::refuse_if_logged_out;
use super::saml2::logout::PURPOSE;
use crate::config::{Partner, Source};
use crate::identity::{AccountRule, Identity, Subject, split_dn};
use crate::protocol::{Protocol, Verified};
use crate::refusal::Code;
use crate::sso::Services;
use crate::sso::session::open::admit;
use crate::sso::transport::verify::offload_for;
use crate::store::SessionData;
use crate::web::Answer;
use crate::web::context::Visit;
use crate::web::return_url::Target;
use crate::web::state::{FLOW_LIFETIME, end_flow};

/// Uses up a verified login's assertions, finds its account and admits it. `message` is a
/// [`fingerprint`] of what the browser presented.
pub async fn finish_login(
    services: &Services,
    partner: &Arc<Partner>,
    mut login: Verified,
    message: String,
    target: &Target<'_>,
    visit: &Visit<'_>,
) -> Answer {
    let source = partner.as_source()?;
    for used in login.uses() {
        replay::check(services, partner.issuers.first().unwrap_or(&partner.name), used, visit.now)
            .await?;
    }
    if let Some(authority) = &source.attribute_authority {
        login = fetch_attributes(services, partner, authority, login).await?;
    }
    let (subject, index, ends) =
        (login.subject().clone(), login.session_index.clone(), login.session_ends);
    let identify =
        |partner: &Partner| Identity::new(&partner.name, login, &partner.as_source()?.account);
    let identity = match source.account.rule {
        AccountRule::Script(_) => {
            offload_for(services, partner, |_, partner| identify(partner)).await?
        }
        AccountRule::Mapping(_) => identify(partner)?,
    };
    warn_of_doubtful_account(partner, source, &subject, &identity);
    let mut data = SessionData::new(identity, message);
    match source.protocol {
        Protocol::Saml2 if !subject.name.is_empty() => {
            data.handle =
                Some(crate::sso::login::saml2::logout::handle_of(&partner.name, &subject.name));
            data.at_partner = Some((subject, index));
        }
        Protocol::Cas => data.handle = index.as_deref().map(super::cas::handle_of),
        _ => {}
    }
    admit(services, data, ends, target, visit).await
}

/// One request is answered once, however many assertions the partner makes for it.
pub async fn complete(
    services: &Services,
    pending: Pending<'_>,
    login: Verified,
    message: String,
    visit: &Visit<'_>,
) -> Answer {
    if pending.partner.speaks(Protocol::Saml2) {
        refuse_if_logged_out(services, &pending.partner.name, &login, pending.asked, visit.now)
            .await?;
    }
    if let Some(id) = &pending.flow {
        if !services.store.use_once(&[PURPOSE, id], visit.now, visit.now + FLOW_LIFETIME).await? {
            return Err(Code::Replayed.because("this login request was answered before"));
        }
        end_flow(id, visit);
    }
    finish_login(services, pending.partner, login, message, &pending.target, visit).await
}

fn warn_of_doubtful_account(
    partner: &Partner,
    source: &Source,
    subject: &Subject,
    identity: &Identity,
) {
    let is_transient = subject.format.as_ref().is_some_and(|format| format.ends_with(":transient"));
    if is_transient && identity.account() == subject.name {
        tracing::warn!(
            partner = partner.name,
            "the account is a name that changes at every login; set `account` to an attribute"
        );
    }
    if let Some(first_branch) = &source.first_branch
        && let Some((_, branch)) = split_dn(&subject.name)
        && let first = first_branch.get_or_init(|| branch.to_owned())
        && !first.eq_ignore_ascii_case(branch)
    {
        tracing::warn!(
            partner = partner.name,
            branches = ?[first, branch],
            "people of the same name in two branches would share an account; set `account`"
        );
    }
}
