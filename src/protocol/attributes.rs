//! Received attributes: their short names, and the check on scoped values.

use regex::Regex;

use crate::identity::Attributes;

pub struct Attribute {
    pub name: String,
    /// Another name that the message gives it: a FriendlyName, or a claim's full URI.
    pub other_name: Option<String>,
    /// Each value's text, and Shibboleth's `Scope` if it has one.
    pub values: Vec<(String, Option<String>)>,
}

const BY_OID: &[(&str, &str)] = &[
    ("0.9.2342.19200300.100.1.1", "uid"),
    ("0.9.2342.19200300.100.1.3", "mail"),
    ("2.5.4.3", "cn"),
    ("2.5.4.4", "sn"),
    ("2.5.4.10", "o"),
    ("2.5.4.11", "ou"),
    ("2.5.4.12", "title"),
    ("2.5.4.20", "telephoneNumber"),
    ("2.5.4.42", "givenName"),
    ("2.16.840.1.113730.3.1.3", "employeeNumber"),
    ("2.16.840.1.113730.3.1.241", "displayName"),
    ("1.2.840.113549.1.9.1", "mail"),
    ("1.3.6.1.4.1.5923.1.1.1.1", "eduPersonAffiliation"),
    ("1.3.6.1.4.1.5923.1.1.1.6", "eduPersonPrincipalName"),
    ("1.3.6.1.4.1.5923.1.1.1.7", "eduPersonEntitlement"),
    ("1.3.6.1.4.1.5923.1.1.1.9", "eduPersonScopedAffiliation"),
    ("1.3.6.1.4.1.5923.1.1.1.10", "eduPersonTargetedID"),
    ("1.3.6.1.4.1.5923.1.1.1.13", "eduPersonUniqueId"),
    ("1.3.6.1.4.1.5923.1.5.1.1", "isMemberOf"),
];

/// Under these, the rest of the name is the short name.
const FAMILIES: &[&str] = &[
    "urn:mace:dir:attribute-def:",
    "urn:oasis:names:tc:SAML:attribute:",
    "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/",
    "http://schemas.xmlsoap.org/claims/",
    "http://schemas.microsoft.com/ws/2008/06/identity/claims/",
    "http://schemas.microsoft.com/identity/claims/",
];

/// So that one template works with most providers.
const SYNONYMS: &[&[&str]] = &[
    &["mail", "email", "emailaddress", "EmailAddress"],
    &["givenName", "givenname"],
    &["sn", "surname"],
    &["displayName", "displayname"],
    &["groups", "Group", "isMemberOf"],
    &["upn", "UPN"],
];

const SCOPED: &[&str] = &[
    "eduPersonPrincipalName",
    "eduPersonScopedAffiliation",
    "eduPersonUniqueId",
    "subject-id",
    "pairwise-id",
];

/// Each attribute under its own name and its aliases, and the scoped values that were dropped.
///
/// An alias never adds to or replaces an attribute that really has that name.
pub fn gather<'a>(
    stated: impl IntoIterator<Item = &'a Attribute>,
    scopes: &[Regex],
) -> (Attributes, Vec<String>) {
    let mut named = Attributes::new();
    let mut aliased = Attributes::new();
    let mut dropped = Vec::new();
    for attribute in stated {
        let aliases = aliases(attribute);
        let is_scoped =
            aliases.iter().chain([&attribute.name.as_str()]).any(|name| SCOPED.contains(name));
        let mut values = Vec::new();
        for (text, scope) in &attribute.values {
            let value = scope.as_ref().map_or(text.clone(), |scope| format!("{text}@{scope}"));
            // From the first `@`, so that a second cannot smuggle another scope past an app.
            let is_within = || {
                value.split_once('@').is_some_and(|(_, scope)| {
                    !scope.contains('@') && scopes.iter().any(|allowed| allowed.is_match(scope))
                })
            };
            if scopes.is_empty() || !(is_scoped || scope.is_some()) || is_within() {
                values.push(value);
            } else {
                dropped.push(format!("{}={value}", attribute.name));
            }
        }
        for alias in aliases {
            aliased.entry(alias.to_owned()).or_default().extend(values.iter().cloned());
        }
        named.entry(attribute.name.clone()).or_default().extend(values);
    }
    for values in aliased.values_mut() {
        let mut seen = std::collections::HashSet::new();
        values.retain(|value| seen.insert(value.clone()));
    }
    aliased.append(&mut named);
    (aliased, dropped)
}

fn aliases(attribute: &Attribute) -> Vec<&str> {
    let mut aliases: Vec<&str> = attribute.other_name.iter().map(String::as_str).collect();
    for name in [Some(&attribute.name), attribute.other_name.as_ref()].into_iter().flatten() {
        let by_oid = || {
            BY_OID
                .iter()
                .find(|(oid, _)| name.strip_prefix("urn:oid:") == Some(oid))
                .map(|(_, short)| *short)
        };
        if let Some(short) = by_oid()
            .or_else(|| FAMILIES.iter().find_map(|family| name.strip_prefix(family)))
            .or(Some(name.as_str()).filter(|name| *name == "email"))
        {
            aliases.push(short);
            // Only the first of each, and `email`, to keep sessions small.
            let synonyms = SYNONYMS
                .iter()
                .filter(|group| group.contains(&short))
                .flat_map(|group| group.iter().enumerate());
            aliases.extend(
                synonyms
                    .filter(|(index, name)| *index == 0 || **name == "email")
                    .map(|(_, name)| *name),
            );
        }
    }
    aliases.sort_unstable();
    aliases.dedup();
    aliases.retain(|alias| *alias != attribute.name);
    aliases
}

/// Entra ID sends a link in place of the groups of someone who has too many.
pub fn missing_groups(attributes: &Attributes) -> Option<&'static str> {
    let markers = ["http://schemas.microsoft.com/claims/groups.link", "_claim_names.groups"];
    markers.iter().any(|name| attributes.contains_key(*name)).then_some(
        "Entra ID sent groups.link or _claim_names in place of the groups, since this person has too \
         many; set `lookup`, or have it send only the groups assigned to the application",
    )
}
