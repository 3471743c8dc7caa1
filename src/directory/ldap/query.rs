//! Searches, and the values in their results.

use ldap3::adapters::{Adapter, EntriesOnly, PagedResults};
use ldap3::{Scope, SearchEntry};

use super::describe;

/// Every matching entry with every value, or an error: a list that was cut short is never used.
pub async fn search(
    ldap: &mut ldap3::Ldap,
    base: &str,
    filter: &str,
    attributes: &[&String],
) -> Result<Vec<SearchEntry>, String> {
    let attributes: Vec<String> = attributes.iter().map(|name| (*name).clone()).collect();
    let adapters: Vec<Box<dyn Adapter<_, _>>> =
        vec![Box::new(EntriesOnly::new()), Box::new(PagedResults::new(PAGE_SIZE))];
    let mut stream = ldap
        .streaming_search_with(adapters, base, Scope::Subtree, filter, attributes)
        .await
        .map_err(describe)?;
    let mut entries = Vec::new();
    while let Some(entry) = stream.next().await.map_err(describe)? {
        let entry = SearchEntry::construct(entry);
        if let Some(partial) = entry.attrs.keys().find(|name| name.contains(";range=")) {
            return Err(format!(
                "the server sent only part of {partial}; search for `groups` instead"
            ));
        }
        entries.push(entry);
    }
    stream.finish().await.success().map_err(|error| format!("searching {base}: {error}"))?;
    Ok(entries)
}

pub const PAGE_SIZE: i32 = 500;

pub fn values<'a>(entry: &'a SearchEntry, name: &str) -> &'a [String] {
    entry
        .attrs
        .iter()
        .find(|(key, _)| key.eq_ignore_ascii_case(name))
        .map_or(&[], |(_, values)| values)
}
