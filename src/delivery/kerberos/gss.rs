//! The three steps of a delegation, in GSSAPI. Each blocks, and may call the KDC.

use std::time::Duration;

use libgssapi::context::{ClientCtx, CtxFlags};
use libgssapi::credential::{Cred, CredUsage};
use libgssapi::error::Error;
use libgssapi::name::Name;
use libgssapi::oid::{GSS_MECH_SPNEGO, GSS_NT_KRB5_ENTERPRISE_NAME, GSS_NT_KRB5_PRINCIPAL, OidSet};

use crate::config::Realms;
use crate::crypto::base64;
use crate::refusal::{Code, Refusal};

/// The right to act for one person.
#[derive(Clone)]
pub struct Impersonation(Cred);

pub struct OwnCredentials(Cred);

impl OwnCredentials {
    /// The library gets and renews our own ticket, for the first principal in the keytab.
    pub fn acquire() -> Result<Self, Refusal> {
        // Without SPNEGO in every call, the last finds no mechanism to negotiate.
        let own = OidSet::singleton(GSS_MECH_SPNEGO)
            .and_then(|spnego| Cred::acquire(None, None, CredUsage::Initiate, Some(&spnego)));
        own.map(Self).map_err(|error| {
            Code::KdcUnreachable.because(format!(
                "the gateway could not log in with its keytab: {error}; check that krb5.conf \
                 leads to a KDC, and that the keytab has the account's present AES keys"
            ))
        })
    }

    /// S4U2Self.
    pub fn impersonate(&self, user: &str, realms: &Realms) -> Result<Impersonation, Refusal> {
        let kind = match realms {
            Realms::Fixed => GSS_NT_KRB5_PRINCIPAL,
            Realms::Listed(_) => GSS_NT_KRB5_ENTERPRISE_NAME,
        };
        let ask = || {
            self.0.impersonate(
                &Name::new(user.as_bytes(), Some(kind))?,
                None,
                CredUsage::Initiate,
                Some(&OidSet::singleton(GSS_MECH_SPNEGO)?),
            )
        };
        ask().map(Impersonation).map_err(|error| {
            explain(
                &error,
                &format!("the KDC gave no ticket for {user:?}"),
                "check `user`, and that this account exists and is enabled",
            )
        })
    }
}

impl Impersonation {
    pub fn lifetime(&self) -> Option<Duration> {
        self.0.lifetime().ok()
    }

    /// A new value for `Authorization`. Only the first call, S4U2Proxy, needs the KDC.
    pub fn authorization(&self, spn: &str) -> Result<String, Refusal> {
        let ask = || {
            let service = Name::new(spn.as_bytes(), Some(GSS_NT_KRB5_PRINCIPAL))?;
            ClientCtx::new(Some(self.0.clone()), service, CtxFlags::empty(), Some(GSS_MECH_SPNEGO))
                .step(None, None)
        };
        let token = ask().map_err(|error| {
            let advice = if error.to_string().contains("not found in Kerberos database") {
                "check `spn`, and that exactly one account has it (setspn -Q)"
            } else {
                "list the SPN in the gateway account's msDS-AllowedToDelegateTo, with \"use any \
                 authentication protocol\" (MIT: krbAllowedToDelegateTo and \
                 ok_to_auth_as_delegate); and check that the person is not \"sensitive\" or in \
                 Protected Users (MIT: allow_forwardable)"
            };
            explain(&error, &format!("the KDC refused delegation to {spn}"), advice)
        })?;
        let token = token.ok_or_else(|| Code::Internal.because("GSSAPI gave no token"))?;
        Ok(format!("Negotiate {}", base64::encode(&*token)))
    }
}

fn explain(error: &Error, what: &str, advice: &str) -> Refusal {
    let message = error.to_string();
    if message.contains("Cannot contact any KDC") || message.contains("Cannot find KDC") {
        return Code::KdcUnreachable.because(message);
    }
    Code::DelegationRefused.because(format!("{what}: {message}; {advice}"))
}
