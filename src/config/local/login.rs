//! `[login]` and its file of users.

use std::collections::{BTreeMap, HashMap};

use argon2::password_hash::phc::PasswordHash;
use serde::Deserialize;
use toml::Spanned;

use super::ldap;
use crate::config::Ldap;
use crate::config::load::file::{File, Result};
use crate::identity::Attributes;
use crate::text::composed;

pub struct Login {
    pub users: HashMap<String, User>,
    pub ldap: Option<Ldap>,
    /// From each name in Normalization Form C to the name as the file has it.
    spellings: HashMap<String, String>,
}

impl Login {
    pub fn user(&self, typed: &str) -> Option<(&String, &User)> {
        // Normalising is slow for long runs of accents, and no name is this long.
        let respelled =
            || self.spellings.get(&*composed(Some(typed).filter(|name| name.len() < 1024)?));
        self.users.get_key_value(typed).or_else(|| self.users.get_key_value(respelled()?))
    }

    /// Whether the file has this name in any letter case or Unicode form.
    pub fn has_namesake(&self, name: &str) -> bool {
        let name = composed(name).to_lowercase();
        self.spellings.keys().any(|known| known.to_lowercase() == name)
    }
}

pub struct User {
    pub password: PasswordHash,
    pub attributes: Attributes,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Raw {
    users: Option<Spanned<String>>,
    ldap: Option<ldap::Raw>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawUsers {
    #[serde(default)]
    user: Vec<RawUser>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawUser {
    name: Spanned<String>,
    password: Spanned<String>,
    #[serde(default)]
    attributes: BTreeMap<String, Vec<String>>,
}

pub fn check(raw: Spanned<Raw>, file: &File) -> Result<Login> {
    if matches!(raw.get_ref(), Raw { users: None, ldap: None }) {
        return Err(file.error(&raw, "nobody could log in; add `users`, or a [login.ldap] table"));
    }
    let Raw { users, ldap } = raw.into_inner();
    let users = users.map(|name| read_users(&name, file)).transpose()?.unwrap_or_default();
    Ok(Login {
        spellings: users.keys().map(|name| (composed(name).into_owned(), name.clone())).collect(),
        users,
        ldap: ldap.map(|raw| raw.check(file)).transpose()?,
    })
}

fn read_users(name: &Spanned<String>, config: &File) -> Result<HashMap<String, User>> {
    let file = config.include(name)?;
    let mut users = HashMap::new();
    for RawUser { name, password, attributes } in file.parse::<RawUsers>()?.user {
        let hash = PasswordHash::new(password.get_ref().trim()).ok();
        let hash = hash
            .filter(|hash| hash.algorithm.as_str().starts_with("argon2") && hash.hash.is_some());
        let password = hash.ok_or_else(|| {
            file.error(
                &password,
                "this is not an argon2 hash; put here what `samlgate hash-password` prints",
            )
        })?;
        let account = name.get_ref().trim();
        if account.is_empty()
            || users.insert(account.to_owned(), User { password, attributes }).is_some()
        {
            return Err(file.error(
                &name,
                format!("the user name {account:?} is empty or already taken; choose another"),
            ));
        }
    }
    if users.is_empty() {
        config
            .warn(name, "this file has no [[user]]; a reload with it ends all its users' sessions");
    }
    Ok(users)
}
