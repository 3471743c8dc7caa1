//! `[app.kerberos]`.

use serde::Deserialize;
use toml::Spanned;

use crate::config::load::file::{File, Result};
use crate::config::load::values::Parsed;
use crate::identity::{Identity, Part, Template};
use crate::refusal::{Code, Refusal};

pub struct Kerberos {
    pub spn: String,
    pub user: Template,
    /// Whose people may be delegated.
    pub partners: Vec<String>,
    pub realms: Realms,
}

/// What may follow the `@` of a name.
#[derive(Clone)]
pub enum Realms {
    /// The template ends in it, and gives a principal name.
    Fixed,
    /// The template gives a user principal name, with one of these suffixes.
    Listed(Vec<String>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    pub spn: Spanned<String>,
    user: Spanned<Parsed<Template>>,
    partners: Option<Vec<Spanned<String>>>,
    realms: Option<Vec<String>>,
}

impl Raw {
    pub fn check(self, login: &[Spanned<String>], file: &File) -> Result<Kerberos> {
        if !self
            .spn
            .get_ref()
            .split_once('@')
            .is_some_and(|(service, realm)| service.contains('/') && !realm.is_empty())
        {
            return Err(
                file.error(&self.spn, "write this as in \"HTTP/app.example.org@EXAMPLE.ORG\"")
            );
        }
        let last_part = self.user.get_ref().0.parts().last();
        let has_fixed_realm = matches!(last_part, Some(Part::Text(text)) if text.contains('@'));
        let realms = match self.realms {
            Some(listed) => Realms::Listed(listed),
            None if has_fixed_realm => Realms::Fixed,
            None => {
                return Err(file.error(
                    &self.user,
                    "end this in a realm, as in \"{account}@EXAMPLE.ORG\", or list in `realms` \
                     those that it may give",
                ));
            }
        };
        let partners = match (&self.partners, login) {
            (Some(listed), _) => listed.as_slice(),
            (None, [_]) => login,
            (None, _) => {
                return Err(file.error(
                    &self.spn,
                    "the app has several logins; list in `partners` those that may name a \
                     Kerberos user",
                ));
            }
        };
        if let Some(unknown) = partners.iter().find(|name| !login.contains(name)) {
            return Err(file.error(unknown, "this is not in the app's `login`"));
        }
        let partners = partners.iter().map(|name| name.get_ref().clone()).collect();
        Ok(Kerberos {
            spn: self.spn.into_inner(),
            user: self.user.into_inner().0,
            partners,
            realms,
        })
    }
}

impl Kerberos {
    /// The keytab can become anyone, so no provider's text may change the realm or name a service.
    pub fn name_of(&self, identity: &Identity) -> std::result::Result<String, Refusal> {
        let refuse = |cause: String| Code::DelegationRefused.because(cause);
        if !self.partners.iter().any(|name| name == identity.partner()) {
            return Err(refuse(format!(
                "`{}` is not in the `partners` of [app.kerberos]",
                identity.partner()
            )));
        }
        let [name] = <[String; 1]>::try_from(self.user.expand(identity))
            .map_err(|names| refuse(format!("`user` gives {} values, not one", names.len())))?;
        let is_plain = |text: &str| {
            !text.is_empty()
                && !text.contains(['@', '/', '\\', '$'])
                && !text.contains(char::is_control)
        };
        let is_allowed = |realm: &str| match &self.realms {
            Realms::Fixed => true,
            Realms::Listed(listed) => {
                listed.iter().any(|allowed| allowed.eq_ignore_ascii_case(realm))
            }
        };
        match name.split_once('@') {
            Some((user, realm)) if is_plain(user) && is_plain(realm) && is_allowed(realm) => {
                Ok(name)
            }
            _ => Err(refuse(format!(
                "{name:?} is not the plain name of a person in an allowed realm"
            ))),
        }
    }
}
