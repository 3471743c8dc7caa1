//! People and groups in an LDAP directory.

mod binary;
mod connection;

mod bind;
mod query;

mod active_directory;
mod probe;

use crate::config::{Ldap, Preset};
use crate::identity::Attributes;
use crate::refusal::{Code, Refusal};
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
        let mut found = search_by_name(config, &mut connection, username).await?;
        if found.is_empty() && config.preset == Some(Preset::ActiveDirectory) {
            found = search_in_named_domain(config, &mut connection, username).await?;
        }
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

/// The attributes of the one person whom `filter` matches.
pub async fn look_up(config: &Ldap, filter: &str) -> Result<Attributes, Refusal> {
    let found = at_any_server(config, |mut connection| async move {
        bind_for_searching(config, &mut connection).await?;
        Ok(match search_people(config, &mut connection, filter).await?.as_slice() {
            [entry] => Ok(describe(config, &mut connection, entry).await?.attributes),
            others => Err(others.len()),
        })
    });
    found.await?.map_err(|count| {
        Code::NoAccount.because(format!("`lookup` matches {count} entries with {filter}, not one"))
    })
}

async fn search_by_name(
    config: &Ldap,
    connection: &mut Connection,
    username: &str,
) -> Result<Vec<Entry>, Failure> {
    search_people(config, connection, &config.filter.fill(&[("username", username)])).await
}

async fn search_people(
    config: &Ldap,
    connection: &mut Connection,
    filter: &str,
) -> Result<Vec<Entry>, Failure> {
    let mut wanted: Vec<_> = wanted_attributes(config).collect();
    if config.preset == Some(Preset::ActiveDirectory) {
        wanted.extend(active_directory::PRIMARY_GROUP_ATTRIBUTES);
    }
    search(connection, &config.base_dn, filter, &wanted).await
}

async fn search_in_named_domain(
    config: &Ldap,
    connection: &mut Connection,
    typed: &str,
) -> Result<Vec<Entry>, Failure> {
    let Some((name, domain)) = active_directory::split_user_name(typed) else {
        return Ok(Vec::new());
    };
    let Some(domain) = active_directory::find_domain(connection, domain).await? else {
        return Ok(Vec::new());
    };
    let mut found = search_by_name(config, connection, name).await?;
    found.retain(|entry| active_directory::is_in_domain(entry, &domain));
    Ok(found)
}

fn wanted_attributes(config: &Ldap) -> impl Iterator<Item = &str> {
    config.attributes.iter().chain([&config.account_attribute]).map(String::as_str)
}

async fn describe(
    config: &Ldap,
    connection: &mut Connection,
    entry: &Entry,
) -> Result<Person, Failure> {
    if config.preset == Some(Preset::ActiveDirectory) {
        active_directory::check_account_is_unique(config, entry)?;
    }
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
        let has_member = |dn: &str| groups.filter.fill(&[("dn", dn), ("account", account)]);
        let mut filter = has_member(&entry.dn);
        if config.preset == Some(Preset::ActiveDirectory)
            && let Some(primary) = active_directory::primary_group(connection, entry).await?
        {
            filter = format!("(|{filter}{})", has_member(&primary));
            // No test of membership matches that group itself, so a configured filter cannot choose it.
            if groups.has_default_filter {
                filter = format!("(|{filter}(distinguishedName={}))", ldap3::ldap_escape(&primary));
            }
        }
        let found = search(connection, &groups.base_dn, &filter, &[&groups.attribute]).await?;
        let names = found.iter().flat_map(|group| group.values(&groups.attribute));
        attributes.insert("groups".to_owned(), names.cloned().collect());
    }
    attributes.retain(|_, values| !values.is_empty());
    Ok(Person { dn: entry.dn.clone(), account: account.clone(), attributes })
}
