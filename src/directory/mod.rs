//! Where our own login looks people up. Knows nothing of SAML.

mod password;

use jiff::Timestamp;

pub use password::hash_password;

use crate::config::Login;
use crate::identity::{Attributes, Claims, Proof};
use crate::refusal::{Code, Refusal};

const PASSWORD_METHOD: &str = "urn:oasis:names:tc:SAML:1.0:am:password";

/// Someone who gave the right password.
pub struct Authenticated(Claims);

impl Proof for Authenticated {
    fn into_claims(self) -> Claims {
        self.0
    }
}

pub struct Directory<'a> {
    pub login: &'a Login,
    pub issuer: &'a str,
}

impl Directory<'_> {
    pub async fn authenticate(
        &self,
        name: &str,
        password: &str,
        now: Timestamp,
    ) -> Result<Authenticated, Refusal> {
        if password.is_empty() {
            return Err(Code::BadPassword.because("the password is empty"));
        }
        let user = self.login.users.get(name);
        // An unknown name costs a hash as well, so that timing does not tell who exists.
        let hash = user.or(self.login.users.values().next()).map(|user| user.password.clone());
        let is_right = password::verify(hash, password.to_owned()).await?;
        match user {
            Some(user) if is_right => Ok(self.vouch_for(name, user.attributes.clone(), now)),
            Some(_) => Err(Code::BadPassword.because(format!("the password of {name:?} is wrong"))),
            // The name is left out, since people type their password there by mistake.
            None => Err(Code::BadPassword.because("there is no such user")),
        }
    }

    fn vouch_for(&self, name: &str, attributes: Attributes, now: Timestamp) -> Authenticated {
        Authenticated(Claims {
            issuer: self.issuer.to_owned(),
            subject: name.to_owned(),
            auth_method: PASSWORD_METHOD.to_owned(),
            auth_time: now,
            attributes,
            ..Claims::default()
        })
    }
}
