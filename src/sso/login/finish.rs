//! The steps in which a login by any protocol ends: the replay check, the account, the session.

use std::sync::Arc;

use super::account::find_account;
use super::replay;
use crate::config::Partner;
use crate::protocol::{Verified, missing_groups};
use crate::refusal::Refusal;
use crate::sso::Services;
use crate::sso::session::open::{LogoutRef, NewSession, open_session};
use crate::web::Answer;
use crate::web::context::RequestContext;
use crate::web::return_url::ReturnUrl;

/// What every login protocol hands over.
pub struct Login<'a> {
    pub partner: &'a Arc<Partner>,
    pub verified: Verified,
    pub logout_ref: Option<LogoutRef>,
    /// A fingerprint of what the browser presented.
    pub message: String,
    pub return_to: ReturnUrl<'a>,
}

/// A login whose assertions have been used up. Only [`check_replay`] makes one.
pub struct FirstUse<'a>(Login<'a>);

impl FirstUse<'_> {
    /// For adding what an attribute query has found.
    pub fn verified_mut(&mut self) -> &mut Verified {
        &mut self.0.verified
    }
}

pub async fn finish_login(
    services: &Services,
    login: Login<'_>,
    context: &RequestContext<'_>,
) -> Answer {
    let consumed = check_replay(services, login, context).await?;
    open(services, consumed, context).await
}

pub async fn check_replay<'a>(
    services: &Services,
    login: Login<'a>,
    context: &RequestContext<'_>,
) -> Result<FirstUse<'a>, Refusal> {
    let issuer = login.partner.issuers.first().unwrap_or(&login.partner.name);
    for used in login.verified.replay_ids() {
        replay::check(services, issuer, used, context.now).await?;
    }
    Ok(FirstUse(login))
}

pub async fn open(
    services: &Services,
    consumed: FirstUse<'_>,
    context: &RequestContext<'_>,
) -> Answer {
    let Login { partner, verified, logout_ref, message, return_to } = consumed.0;
    let subject = verified.subject().clone();
    let ends = verified.session_ends;
    let user = find_account(services, partner, verified, context.now).await?;
    if subject.is_transient() && user.identity().account() == subject.name {
        tracing::warn!(
            partner = partner.name,
            "the account is a name that changes at every login; set `account` to an attribute"
        );
    }
    if let Some(warning) = missing_groups(&user.identity().claims().attributes)
        && partner.as_source()?.lookup.is_none()
    {
        tracing::warn!(partner = partner.name, account = user.identity().account(), "{warning}");
    }
    let session = NewSession { user, opened_by: message, logout_ref, ends };
    open_session(services, session, &return_to, context).await
}
