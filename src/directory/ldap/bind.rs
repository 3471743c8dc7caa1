//! Checks a password by binding with it, and reads why a server turns it down.

use ldap3::LdapResult;
use ldap3::asn1::{TagClass, parse_tag};
use ldap3::controls::RawControl;

use super::connection::{Failure, at_any_server};
use crate::config::Ldap;
use crate::directory::password::wrong_password;
use crate::refusal::{Code, Refusal};

/// The result codes with which servers turn down a wrong password or a locked account.
const BIND_REFUSED: [u32; 3] = [19, 48, 49];
/// draft-behera-ldap-password-policy, section 6.
const PASSWORD_POLICY: &str = "1.3.6.1.4.1.42.2.27.8.5.1";
/// draft-vchu-ldap-pwd-policy, which 389 Directory Server follows.
const PASSWORD_EXPIRED: &str = "2.16.840.1.113730.3.4.4";

/// The reasons that Active Directory, and last 389 Directory Server, give as text. The last two
/// come for any password, so they are not shown.
const STATED_REASONS: [(&str, Code, &str); 8] = [
    ("data 530,", Code::AccountDisabled, "the account may not log in at this hour"),
    ("data 531,", Code::AccountDisabled, "the account may log in only at certain workstations"),
    ("data 532,", Code::PasswordExpired, "the password has expired"),
    ("data 533,", Code::AccountDisabled, "the account is disabled"),
    ("data 701,", Code::AccountDisabled, "the account has expired"),
    ("data 773,", Code::PasswordExpired, "the password must be changed"),
    ("data 775,", Code::BadPassword, "the account is locked"),
    ("Account inactivated", Code::BadPassword, "the account is disabled"),
];

pub async fn check_password(
    config: &Ldap,
    dn: &str,
    account: &str,
    password: &str,
) -> Result<(), Refusal> {
    // With either empty, a bind is anonymous and many servers let it succeed. C servers may stop
    // reading at a NUL.
    if dn.is_empty() || password.is_empty() || password.contains('\0') {
        return Err(wrong_password(account));
    }
    let result = at_any_server(config, |mut connection| async move {
        let failed = |error| Failure::of("binding", &error);
        let control = RawControl { ctype: PASSWORD_POLICY.to_owned(), crit: false, val: None };
        let result =
            connection.with_controls(control).simple_bind(dn, password).await.map_err(failed)?;
        if BIND_REFUSED.contains(&result.rc) || reason_in(&result).is_some() {
            Ok(result)
        } else {
            result.success().map_err(failed)
        }
    })
    .await?;
    let mut refusal = match reason_in(&result) {
        Some((code, reason)) => code.because(format!("{account:?} cannot log in: {reason}")),
        None if result.rc == 0 => return Ok(()),
        None => wrong_password(account),
    };
    if !result.text.is_empty() {
        refusal.cause += &format!("; the server says {:?}", result.text.trim_end_matches('\0'));
    }
    Err(refusal)
}

/// It may come with a bind that succeeded.
fn reason_in(result: &LdapResult) -> Option<(Code, &'static str)> {
    let control = |oid| result.ctrls.iter().map(|control| &control.1).find(|raw| raw.ctype == oid);
    let by_policy = || policy_error(control(PASSWORD_POLICY)?.val.as_deref()?);
    let by_expiry =
        || control(PASSWORD_EXPIRED).map(|_| (Code::PasswordExpired, "the password has expired"));
    let by_text = || {
        let known = STATED_REASONS.iter().find(|(sign, ..)| result.text.contains(sign));
        known.map(|&(_, code, reason)| (code, reason))
    };
    by_policy().or_else(by_expiry).or_else(by_text)
}

/// The value is a sequence of an optional warning, tagged 0, and an optional error, tagged 1.
fn policy_error(value: &[u8]) -> Option<(Code, &'static str)> {
    let Some(fields) = parse_tag(value).ok().and_then(|(_, tag)| tag.expect_constructed()) else {
        return Some((Code::DirectoryFailed, "the password policy response cannot be read"));
    };
    let error =
        fields.into_iter().find(|field| field.class == TagClass::Context && field.id == 1)?;
    Some(match error.expect_primitive().as_deref() {
        Some([0]) => (Code::PasswordExpired, "the password has expired"),
        Some([1]) => (Code::BadPassword, "the account is locked"),
        Some([2]) => (Code::PasswordExpired, "the password must be changed"),
        _ => (Code::BadPassword, "the password policy forbids it"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_response_refuses_unless_it_has_no_error() {
        let cases: [(&[u8], Option<Code>); 7] = [
            (&[0x30, 0], None),
            (&[0x30, 5, 0xA0, 3, 0x81, 1, 2], None),
            (&[0x30, 3, 0x81, 1, 0], Some(Code::PasswordExpired)),
            (&[0x30, 3, 0x81, 1, 1], Some(Code::BadPassword)),
            (&[0x30, 8, 0xA0, 3, 0x80, 1, 9, 0x81, 1, 2], Some(Code::PasswordExpired)),
            (&[0x30, 3, 0x81, 1, 7], Some(Code::BadPassword)),
            (&[0x30, 9], Some(Code::DirectoryFailed)),
        ];
        for (value, code) in cases {
            assert_eq!(policy_error(value).map(|(code, _)| code), code, "{value:?}");
        }
    }
}
