//! From what a provider says of a person to their account here.

use std::sync::Arc;

use jiff::Timestamp;

use crate::config::{Partner, Source};
use crate::directory::look_up;
use crate::identity::{AccountRule, Claims, Field, Template, fold_case};
use crate::protocol::Verified;
use crate::refusal::{Code, Refusal};
use crate::sso::services::Services;
use crate::sso::session::proof::{Authenticated, Proof};
use crate::sso::transport::verify::offload_for;
use crate::store::AccountPin;

/// Begins the account of a client that acts for itself, so that it is never taken for a person.
pub const MACHINE_PREFIX: &str = "client:";

pub async fn find_account(
    services: &Services,
    partner: &Arc<Partner>,
    verified: Verified,
    now: Timestamp,
) -> Result<Authenticated, Refusal> {
    let source = partner.as_source()?;
    if verified.subject().is_transient()
        && source.pin_by.as_ref().is_some_and(|id| id.uses(&Field::Subject))
    {
        return Err(Code::NoAccount.because(
            "the NameID is transient, so no account can be pinned to it; have the provider send \
             a persistent one, or name an attribute in `pin_account`",
        ));
    }
    let mut proof = Proof::from(verified);
    check_email(source, &proof)?;
    let ldap = services.config.login.as_ref().and_then(|login| login.ldap.as_ref());
    if let Some((lookup, ldap)) = source.lookup.as_ref().zip(ldap) {
        let filter = lookup.filter_for(&proof.unmapped(&partner.name))?;
        proof.add_from_directory(look_up(ldap, &filter).await?);
    }
    let identify = |partner: &Partner| proof.identify(&partner.name, &partner.as_source()?.account);
    let user = match source.account.rule {
        AccountRule::Script(_) => {
            offload_for(services, partner, |_, partner| identify(partner)).await?
        }
        AccountRule::Mapping(_) => identify(partner)?,
    };
    if partner.oidc().is_some() && fold_case(user.identity().account()).starts_with(MACHINE_PREFIX)
    {
        return Err(Code::NoAccount
            .because(format!("accounts that begin with {MACHINE_PREFIX:?} are for machines")));
    }
    match &source.pin_by {
        Some(permanent_id) => keep_pinned(services, partner, permanent_id, user, now).await,
        None => Ok(user),
    }
}

async fn keep_pinned(
    services: &Services,
    partner: &Partner,
    permanent_id: &Template,
    user: Authenticated,
    now: Timestamp,
) -> Result<Authenticated, Refusal> {
    let identity = user.identity();
    let [id] = <[String; 1]>::try_from(permanent_id.expand(identity)).map_err(|ids| {
        Code::NoAccount.because(format!("`pin_account` gives {} values, not one", ids.len()))
    })?;
    let source = partner.as_source()?;
    let id = tenant_prefix(partner, identity.claims()) + id.as_str();
    let new = AccountPin {
        partner: identity.partner().to_owned(),
        issuer: identity.claims().issuer.clone(),
        id,
        account: identity.account().to_owned(),
        since: now,
    };
    // After a change of `scope`, the old name may be another partner's to give.
    let earlier = services
        .store
        .pin_of(&new)
        .await?
        .filter(|pin| source.account.namespace().contains(&pin.account));
    if let Some(pin) = earlier {
        return Ok(user.with_pinned_account(pin));
    }
    match services.store.add_pin(&new).await? {
        None => Ok(user),
        Some(holder) => Err(Code::AccountTaken.because(format!(
            "the account {:?} has been pinned to {:?} since {:.0}, and this is {:?}; to hand it \
             over, run `samlgate accounts forget`",
            holder.account, holder.id, holder.since, new.id
        ))),
    }
}

/// Where people enter their own address, anyone could enter a colleague's.
pub fn check_email(source: &Source, proof: &Proof) -> Result<(), Refusal> {
    let is_unverified = proof.attributes().get("email_verified").is_some_and(|values| {
        values.iter().any(|value| !["true", "1"].contains(&value.to_ascii_lowercase().as_str()))
    });
    if is_unverified && source.identifies_by_email() && !source.allow_unverified_email {
        return Err(Code::NoAccount.because(
            "the account depends on the e-mail address, and email_verified is false; if people \
             cannot choose their address there, set allow_unverified_email = true",
        ));
    }
    Ok(())
}

/// Where one partner stands for many tenants, an ID is unique only within its own.
pub fn tenant_prefix(partner: &Partner, claims: &Claims) -> String {
    let provider = partner.oidc().and_then(|source| source.provider.current());
    let tenants = claims
        .attributes
        .get("tid")
        .filter(|_| provider.is_some_and(|provider| provider.discovery.is_for_many_tenants()));
    tenants.map(|tenants| format!("{}/", tenants.concat())).unwrap_or_default()
}
