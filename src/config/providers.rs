//! A `login` list: whose people an app or a destination takes, and under which names.

use toml::Spanned;

use super::load::file::{File, Result, suggest};
use crate::identity::{Identity, LOCAL, Namespace};
use crate::refusal::{Code, Refusal};

/// Every login that there is, with the account names that it can give.
pub struct Logins(pub Vec<(String, Namespace)>);

pub struct AllowedProviders {
    pub names: Vec<String>,
    /// The account names that belong to one partner alone.
    scopes: Vec<(String, Namespace)>,
}

impl AllowedProviders {
    pub fn allows(&self, partner: &str) -> bool {
        self.names.iter().any(|name| name == partner)
    }

    /// `user`, if their login is one of those listed.
    pub fn allowed_user<'u, U: AsRef<Identity>>(&self, user: Option<&'u U>) -> Option<&'u U> {
        user.filter(|user| self.allows(user.as_ref().partner()))
    }

    /// Refuses a person whose account name belongs to another partner here.
    pub fn check_account(&self, identity: &Identity) -> std::result::Result<(), Refusal> {
        let mut others = self.scopes.iter().filter(|(partner, _)| partner != identity.partner());
        match others.find(|(_, scope)| scope.contains(identity.account())) {
            Some((owner, _)) => Err(Code::NoAccount.because(format!(
                "`{}` gave the account {:?}, which is in the scope of `{owner}`",
                identity.partner(),
                identity.account()
            ))),
            None => Ok(()),
        }
    }
}

impl Logins {
    /// Proves that no two of `listed` can yield the same account. One of them may go without a
    /// scope: its people are turned away if their name falls within another's.
    pub fn allowed_providers(
        &self,
        listed: &[Spanned<String>],
        shared_accounts: bool,
        file: &File,
    ) -> Result<AllowedProviders> {
        let mut scopes: Vec<(String, Namespace)> = Vec::new();
        for at in listed {
            let (name, own) = self.find(at, file)?;
            let clashes = |other: &Namespace| {
                !shared_accounts
                    && other.is_everything() == own.is_everything()
                    && other.overlaps(own)
            };
            match scopes.iter().find(|(other, scope)| other == name || clashes(scope)) {
                Some((other, _)) if other == name => {}
                Some((other, _)) => {
                    return Err(file.error(
                        at,
                        format!(
                            "`{other}` and `{name}` could both log someone in as the same \
                             account; give each partner its own `scope` in [partner.source], or \
                             set shared_accounts = true if they name the same people"
                        ),
                    ));
                }
                None => scopes.push((name.clone(), own.clone())),
            }
        }
        let names = scopes.iter().map(|(name, _)| name.clone()).collect();
        scopes.retain(|(_, scope)| !shared_accounts && !scope.is_everything());
        Ok(AllowedProviders { names, scopes })
    }

    fn find(&self, at: &Spanned<String>, file: &File) -> Result<&(String, Namespace)> {
        let name = at.get_ref();
        self.0.iter().find(|(known, _)| known == name).ok_or_else(|| {
            let known = self.0.iter().map(|(known, _)| known.as_str());
            file.error(
                at,
                match name.as_str() {
                    LOCAL => {
                        "there is no local login; add a [login] table, or name a partner in `login`"
                            .to_owned()
                    }
                    _ => format!(
                        "no partner called `{name}` has a [partner.source]; {}",
                        suggest(name, known)
                    ),
                },
            )
        })
    }
}
