//! Where our own login looks people up: the users file, then LDAP. Knows nothing of SAML.

mod password;

mod ldap;

use jiff::Timestamp;

use crate::config::{Login, User};
use crate::identity::{Attributes, Claims};
use crate::refusal::{Code, Refusal};

pub use ldap::{look_up, probe};
pub use password::hash_password;

pub const PASSWORD_METHOD: &str = "urn:oasis:names:tc:SAML:1.0:am:password";

/// Someone who gave the right password. Only [`Found::authenticate`] makes one.
pub struct PasswordChecked(Claims);

impl PasswordChecked {
    pub fn into_claims(self) -> Claims {
        self.0
    }
}

/// What a name turned out to mean.
pub struct Found<'a> {
    login: &'a Login,
    /// The account's own name if there is one, else the name that was asked for.
    pub name: String,
    record: Record<'a>,
}

enum Record<'a> {
    File(&'a User),
    Ldap(ldap::Person),
    Nobody,
}

pub async fn find<'a>(login: &'a Login, name: &str) -> Result<Found<'a>, Refusal> {
    let record = match (login.user(name), &login.ldap) {
        (Some((name, user)), _) => {
            return Ok(Found { login, name: name.clone(), record: Record::File(user) });
        }
        (None, Some(config)) if !name.is_empty() => {
            // Whoever can add an entry to the directory must not thereby become a user in the file.
            ldap::find(config, name)
                .await?
                .filter(|entry| !login.has_namesake(&entry.account))
                .map_or(Record::Nobody, Record::Ldap)
        }
        _ => Record::Nobody,
    };
    let name = if let Record::Ldap(entry) = &record { &entry.account } else { name };
    Ok(Found { login, name: name.to_owned(), record })
}

impl Found<'_> {
    pub async fn authenticate(
        self,
        password: &str,
        issuer: &str,
        now: Timestamp,
    ) -> Result<PasswordChecked, Refusal> {
        match (&self.record, &self.login.ldap) {
            _ if password.is_empty() => {
                return Err(Code::BadPassword.because("the password is empty"));
            }
            (Record::File(user), _) => {
                if !password::verify(Some(user.password.clone()), password.to_owned()).await? {
                    return Err(password::wrong_password(&self.name));
                }
            }
            (Record::Ldap(entry), Some(config)) => {
                ldap::check_password(config, &entry.dn, &self.name, password).await?;
            }
            _ => {
                // An unknown name costs a hash as well, so that timing does not tell who exists.
                let decoy = self.login.users.values().next().map(|user| user.password.clone());
                password::verify(decoy, password.to_owned()).await?;
                return Err(no_such_user());
            }
        }
        let claims = self.describe(issuer).ok_or_else(no_such_user)?;
        Ok(PasswordChecked(Claims {
            auth_method: PASSWORD_METHOD.to_owned(),
            auth_time: now,
            ..claims
        }))
    }

    /// The person's attributes, with no authentication: for answering queries.
    pub fn describe(self, issuer: &str) -> Option<Claims> {
        let is_from_users_file = matches!(self.record, Record::File(_));
        let attributes: Attributes = match self.record {
            Record::File(user) => user.attributes.clone(),
            Record::Ldap(entry) => entry.attributes,
            Record::Nobody => return None,
        };
        Some(Claims {
            issuer: issuer.to_owned(),
            subject: self.name,
            is_from_users_file,
            attributes,
            ..Claims::default()
        })
    }
}

/// The name is left out, since people type their password there by mistake.
fn no_such_user() -> Refusal {
    Code::BadPassword.because("there is no such user")
}
