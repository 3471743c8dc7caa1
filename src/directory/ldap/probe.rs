//! For `check --online`: finds the settings that would make logins fail or lack attributes.

use ldap3::{Scope, SearchOptions, SearchResult};

use super::connection::{Connection, Failure, at_server, bind_for_searching};
use super::query::{Entry, SIZE_LIMIT_EXCEEDED, read, unfollowed_references};
use crate::config::{Ldap, LdapServer};

/// Returns warnings.
pub async fn probe(config: &Ldap, server: &LdapServer) -> Result<Vec<String>, String> {
    let outcome = at_server(config, server, |connection| try_settings(config, connection)).await;
    outcome.map_err(|failure| failure.to_string())
}

async fn try_settings(config: &Ldap, mut connection: Connection) -> Result<Vec<String>, Failure> {
    let connection = &mut connection;
    bind_for_searching(config, connection).await?;
    let mut warnings = Vec::new();
    let group_base = config.groups.as_ref().map(|groups| &groups.base_dn);
    for base in std::iter::once(&config.base_dn).chain(group_base) {
        read(connection, base, &["objectClass"]).await?;
        let SearchResult(_, result) =
            first_match(connection, base, "(cn=samlgate-check)", "cn").await?;
        let references = unfollowed_references(&result);
        warnings
            .extend(references.map(|url| format!("{base} refers to {url}, which is not searched")));
    }
    let account = &config.account_attribute;
    match spelling_of(connection, &config.base_dn, account).await? {
        Some(name) if name.eq_ignore_ascii_case(account) => {}
        Some(name) => {
            return Err(Failure::Answer(format!(
                "account_attribute: {}",
                misspelled(account, &name)
            )));
        }
        None => {
            return Err(Failure::Answer(format!(
                "no entry under base_dn shows {account}; set account_attribute, bind_dn, or \
                 preset = \"active-directory\""
            )));
        }
    }
    let of_people = config.attributes.iter().map(|name| (&config.base_dn, name));
    let of_groups = config.groups.iter().map(|groups| (&groups.base_dn, &groups.attribute));
    for (base, wanted) in of_people.chain(of_groups) {
        match spelling_of(connection, base, wanted).await? {
            Some(name) if name.eq_ignore_ascii_case(wanted) => {}
            Some(name) => warnings.push(misspelled(wanted, &name)),
            None if config.has_default_attributes => {}
            None => warnings.push(format!("no entry under {base} shows {wanted}")),
        }
    }
    warnings.dedup();
    Ok(warnings)
}

fn misspelled(alias: &str, name: &str) -> String {
    format!("the server answers {alias} under the name {name}; write that")
}

/// The name under which the server returns `attribute`, if any entry has it.
async fn spelling_of(
    connection: &mut Connection,
    base: &str,
    attribute: &str,
) -> Result<Option<String>, Failure> {
    let filter = format!("({attribute}=*)");
    let SearchResult(mut entries, _) = first_match(connection, base, &filter, attribute).await?;
    let names: Vec<_> = entries
        .pop()
        .into_iter()
        .flat_map(|entry| Entry::read(entry).attributes.into_keys())
        .collect();
    Ok(names.iter().find(|name| name.eq_ignore_ascii_case(attribute)).or(names.first()).cloned())
}

async fn first_match(
    connection: &mut Connection,
    base: &str,
    filter: &str,
    attribute: &str,
) -> Result<SearchResult, Failure> {
    let failed = |error| Failure::of(&format!("searching {base} for {filter}"), &error);
    let limited = connection.with_search_options(SearchOptions::new().sizelimit(1));
    let found = limited.search(base, Scope::Subtree, filter, [attribute]).await.map_err(failed)?;
    if found.1.rc != SIZE_LIMIT_EXCEEDED {
        found.1.clone().success().map_err(failed)?;
    }
    Ok(found)
}
