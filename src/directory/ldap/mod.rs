//! People and groups in an LDAP directory.

mod binary;
mod connection;

mod bind;
mod query;

mod probe;

use crate::config::Ldap;
use crate::identity::Attributes;
use crate::refusal::Refusal;
use connection::{Connection, Failure, at_any_server, bind_for_searching};
use query::{Entry, search};

pub use bind::check_password;
pub use probe::probe;

pub struct Person {
    pub dn: String,
    pub account: String,
    pub attributes: Attributes,
}

pub async fn find(config: &Ldap, username: &str) -> Result<Option<Person>, Refusal> {
    at_any_server(config, |mut connection| async move {
        bind_for_searching(config, &mut connection).await?;
        let found = search_by_name(config, &mut connection, username).await?;
        match found.as_slice() {
            [] => Ok(None),
            [entry] => describe(config, &mut connection, entry).await.map(Some),
            several => Err(Failure::Answer(format!(
                "`filter` matches {} entries for one user name",
                several.len()
            ))),
        }
    })
    .await
}

async fn search_by_name(
    config: &Ldap,
    connection: &mut Connection,
    username: &str,
) -> Result<Vec<Entry>, Failure> {
    let wanted: Vec<_> = wanted_attributes(config).collect();
    search(connection, &config.base_dn, &config.filter.fill(&[("username", username)]), &wanted)
        .await
}

fn wanted_attributes(config: &Ldap) -> impl Iterator<Item = &str> {
    config.attributes.iter().chain([&config.account_attribute]).map(String::as_str)
}

async fn describe(
    config: &Ldap,
    connection: &mut Connection,
    entry: &Entry,
) -> Result<Person, Failure> {
    // The directory's spelling, not the typed one: " ALICE" must not be another account.
    let [account] = entry.values(&config.account_attribute) else {
        return Err(Failure::Answer(format!(
            "{} does not have exactly one {}; it has {:?}",
            entry.dn,
            config.account_attribute,
            entry.attributes.keys()
        )));
    };
    let mut attributes: Attributes = wanted_attributes(config)
        .map(|name| (name.to_owned(), entry.values(name).to_vec()))
        .collect();
    attributes.insert("dn".to_owned(), vec![entry.dn.clone()]);
    if let Some(groups) = &config.groups {
        let filter = groups.filter.fill(&[("dn", &entry.dn), ("account", account)]);
        let found = search(connection, &groups.base_dn, &filter, &[&groups.attribute]).await?;
        let names = found.iter().flat_map(|group| group.values(&groups.attribute));
        attributes.insert("groups".to_owned(), names.cloned().collect());
    }
    attributes.retain(|_, values| !values.is_empty());
    Ok(Person { dn: entry.dn.clone(), account: account.clone(), attributes })
}
