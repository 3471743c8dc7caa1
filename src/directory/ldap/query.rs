//! Searches, and the entries in their results.

use ldap3::adapters::{Adapter, EntriesOnly, PagedResults};
use ldap3::{LdapError, LdapResult, ResultEntry, Scope, SearchEntry, SearchResult};

use super::binary::as_text;
use super::connection::{Connection, Failure};
use crate::identity::Attributes;

pub const SIZE_LIMIT_EXCEEDED: u32 = 4;
const PAGE_SIZE: i32 = 500;
/// Active Directory refers every search of a domain to these, which hold no people or groups.
const SYSTEM_PARTITIONS: [&str; 3] =
    ["/CN=Configuration,", "/DC=DomainDnsZones,", "/DC=ForestDnsZones,"];

pub struct Entry {
    pub dn: String,
    /// Under the names that the server gave them.
    pub attributes: Attributes,
}

impl Entry {
    pub fn values(&self, name: &str) -> &[String] {
        let found = self.attributes.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        found.map_or(&[], |(_, values)| values)
    }

    pub fn read(entry: ResultEntry) -> Self {
        let SearchEntry { dn, attrs, bin_attrs } = SearchEntry::construct(entry);
        let as_bytes = |(name, values): (_, Vec<_>)| {
            (name, values.into_iter().map(String::into_bytes).collect())
        };
        let attributes = attrs.into_iter().map(as_bytes).chain(bin_attrs).map(|(name, values)| {
            let values = values.iter().map(|value| as_text(&name, value)).collect();
            (name, values)
        });
        Self { dn, attributes: attributes.collect() }
    }
}

/// Every matching entry with every value, or an error: a list that was cut short is never used.
pub async fn search(
    connection: &mut Connection,
    base: &str,
    filter: &str,
    attributes: &[&str],
) -> Result<Vec<Entry>, Failure> {
    let failed = |error| Failure::of(&format!("searching {base}"), &error);
    let mut found =
        connection.search(base, Scope::Subtree, filter, attributes).await.map_err(failed)?;
    // Not at first, since some servers forbid paging.
    if found.1.rc == SIZE_LIMIT_EXCEEDED {
        found = search_in_pages(connection, base, filter, attributes).await.map_err(failed)?;
    }
    let (entries, result) = found.success().map_err(failed)?;
    for reference in unfollowed_references(&result) {
        tracing::warn!(base, reference, "LDAP refers to another server, which is not searched");
    }
    let entries: Vec<_> = entries.into_iter().map(Entry::read).collect();
    let mut names = entries.iter().flat_map(|entry| entry.attributes.keys());
    if let Some(partial) = names.find(|name| name.contains(";range=")) {
        return Err(Failure::Answer(format!(
            "the server sent only part of {partial}; search for `groups` instead"
        )));
    }
    Ok(entries)
}

/// The entry that has this DN.
pub async fn read(
    connection: &mut Connection,
    dn: &str,
    attributes: &[&str],
) -> Result<Entry, Failure> {
    let step = format!("reading {dn:?}");
    let found = connection.search(dn, Scope::Base, "(objectClass=*)", attributes).await;
    let (mut entries, _) =
        found.and_then(SearchResult::success).map_err(|error| Failure::of(&step, &error))?;
    entries
        .pop()
        .map(Entry::read)
        .ok_or_else(|| Failure::Answer(format!("{step}: it is not visible")))
}

pub fn unfollowed_references(result: &LdapResult) -> impl Iterator<Item = &str> {
    let references = result.refs.iter().map(String::as_str);
    references.filter(|url| !SYSTEM_PARTITIONS.iter().any(|partition| url.contains(partition)))
}

async fn search_in_pages(
    connection: &mut Connection,
    base: &str,
    filter: &str,
    attributes: &[&str],
) -> Result<SearchResult, LdapError> {
    let attributes: Vec<String> = attributes.iter().map(|name| (*name).to_owned()).collect();
    let adapters: Vec<Box<dyn Adapter<_, _>>> =
        vec![Box::new(EntriesOnly::new()), Box::new(PagedResults::new(PAGE_SIZE))];
    let mut stream = connection
        .streaming_search_with(adapters, base, Scope::Subtree, filter, attributes)
        .await?;
    let mut entries = Vec::new();
    while let Some(entry) = stream.next().await? {
        entries.push(entry);
    }
    Ok(SearchResult(entries, stream.finish().await))
}
