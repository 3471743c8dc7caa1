//! What Active Directory does its own way: domains in user names, and the primary group.

use ldap3::ldap_escape;

use super::connection::{Connection, Failure};
use super::query::{Entry, read, search};
use crate::config::{Ldap, domain_dn};

/// What [`primary_group`] needs of a person's entry.
pub const PRIMARY_GROUP_ATTRIBUTES: [&str; 2] = ["objectSid", "primaryGroupID"];

/// The name and the domain in `DOMAIN\name` or `name@domain`.
pub fn split_user_name(typed: &str) -> Option<(&str, &str)> {
    let down_level = typed.split_once('\\').map(|(domain, name)| (name, domain));
    down_level
        .or_else(|| typed.rsplit_once('@'))
        .filter(|(name, domain)| !name.is_empty() && !domain.is_empty())
}

/// The DN of the domain that has this NetBIOS or DNS name.
pub async fn find_domain(
    connection: &mut Connection,
    name: &str,
) -> Result<Option<String>, Failure> {
    const CONFIGURATION: &str = "configurationNamingContext";
    let root = read(connection, "", &[CONFIGURATION]).await?;
    let Some(configuration) = root.values(CONFIGURATION).first() else {
        return Err(Failure::Answer(
            "the server is not Active Directory; take `preset` out".to_owned(),
        ));
    };
    let name = ldap_escape(name);
    let filter = format!("(&(nETBIOSName=*)(|(nETBIOSName={name})(dnsRoot={name})))");
    let found =
        search(connection, &format!("CN=Partitions,{configuration}"), &filter, &["nCName"]).await?;
    Ok(found.first().and_then(|partition| partition.values("nCName").first().cloned()))
}

pub fn is_in_domain(entry: &Entry, domain: &str) -> bool {
    let plain = |dn: &str| domain_dn(dn).replace(' ', "").to_ascii_lowercase();
    plain(&entry.dn) == plain(domain)
}

/// The global catalog also finds people of other domains, where the same name is someone else's.
pub fn check_account_is_unique(config: &Ldap, entry: &Entry) -> Result<(), Failure> {
    if is_in_domain(entry, &config.base_dn)
        || !config.account_attribute.eq_ignore_ascii_case("sAMAccountName")
    {
        return Ok(());
    }
    Err(Failure::Answer(format!(
        "{} is in another domain than base_dn; set account_attribute = \"userPrincipalName\"",
        entry.dn
    )))
}

/// The DN of the group, usually Domain Users, whose `member` attribute leaves this person out.
pub async fn primary_group(
    connection: &mut Connection,
    person: &Entry,
) -> Result<Option<String>, Failure> {
    let [[sid], [group]] = PRIMARY_GROUP_ATTRIBUTES.map(|name| person.values(name)) else {
        return Ok(None);
    };
    let Some((domain_sid, _)) = sid.rsplit_once('-') else { return Ok(None) };
    let filter = format!("(objectSid={}-{})", ldap_escape(domain_sid), ldap_escape(group));
    let mut found = search(connection, domain_dn(&person.dn), &filter, &["objectSid"]).await?;
    Ok(found.pop().map(|group| group.dn))
}
