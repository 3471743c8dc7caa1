//! From what a provider says of a person to their account here.

use std::sync::Arc;

use crate::config::{Partner, Source};
use crate::directory::look_up;
use crate::identity::AccountRule;
use crate::refusal::{Code, Refusal};
use crate::sso::services::Services;
use crate::sso::session::proof::{Authenticated, Proof};
use crate::sso::transport::verify::offload_for;

pub async fn find_account(
    services: &Services,
    partner: &Arc<Partner>,
    mut proof: Proof,
) -> Result<Authenticated, Refusal> {
    let source = partner.as_source()?;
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
    Ok(user)
}

/// Where people enter their own address, anyone could enter a colleague's.
pub fn check_email(source: &Source, proof: &Proof) -> Result<(), Refusal> {
    let is_unverified = proof
        .attributes()
        .get("email_verified")
        .is_some_and(|values| values.iter().any(|value| value.eq_ignore_ascii_case("false")));
    if is_unverified && source.identifies_by_email() && !source.allow_unverified_email {
        return Err(Code::NoAccount.because(
            "the account depends on the e-mail address, and email_verified is false; if people \
             cannot choose their address there, set allow_unverified_email = true",
        ));
    }
    Ok(())
}
