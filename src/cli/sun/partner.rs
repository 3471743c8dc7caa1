//! Trusted Partner Sites, as `[[partner]]` tables.

use std::collections::HashSet;

use url::Url;

use super::Import;
use super::entries::{ASSERTION_VERSION, Entry, Input, PROTOCOL_VERSION};
use crate::protocol::saml1::SourceId;

const SOURCE_MAPPERS: [(&str, &str); 2] =
    [("AccountMapper", ACCOUNT), ("PartnerAccountMapper", ACCOUNT)];
const DESTINATION_MAPPERS: [(&str, &str); 5] = [
    ("SiteAttributeMapper", ATTRIBUTES),
    ("PartnerSiteAttributeMapper", ATTRIBUTES),
    ("AttributeMapper", "`query_attributes` or `query_attributes_script`"),
    ("ActionMapper", "[[app.rule]] with `actions`, or `action_script`"),
    ("NameIdentifierMapper", "`subject`"),
];
const ACCOUNT: &str = "`account` or `account_script` (by default, the first value of the \
                       subject's DN is the account)";
const ATTRIBUTES: &str = "`attributes` or `attributes_script`; until then no attribute is sent";

/// What no two partners may share.
#[derive(Default)]
struct Taken {
    names: HashSet<String>,
    source_ids: HashSet<SourceId>,
    targets: HashSet<String>,
}

/// For an entry that has no version of its own.
pub struct DefaultVersions {
    of_requests: Option<&'static str>,
    of_assertions: Option<&'static str>,
}

impl DefaultVersions {
    pub fn take(settings: &mut Entry) -> Self {
        let protocol = settings.take_version(PROTOCOL_VERSION);
        let assertion = settings.take_version(ASSERTION_VERSION);
        Self { of_requests: protocol.or(assertion), of_assertions: assertion.or(protocol) }
    }
}

pub fn write_all(input: &mut Input, versions: &DefaultVersions, out: &mut Import) {
    let mut taken = Taken::default();
    let mut sources = Vec::new();
    for entry in &mut input.partners {
        sources.extend(write(entry, &input.post_to_target, versions, &mut taken, out));
    }
    out.toml.push('\n');
    if sources.is_empty() {
        for url in &input.post_to_target {
            out.todo(format!(
                "the Post to Target URL {url} was not carried over, since no partner logs people \
                 in to this site. List it in an app's post_to_target."
            ));
        }
        return;
    }
    out.todo(
        "the old server's sessions were read by agents or its SDK. Put each application behind \
         this gateway instead, and move its Post to Target URL from the partners to the app, \
         where the form cannot be edited.",
    );
    let example = [
        "[[app]]",
        "name = \"app\"",
        "url = \"PUBLIC_URL/app/\"",
        "upstream = \"http://127.0.0.1:8080\"",
        "headers = { X-Remote-User = \"{account}\" }",
    ];
    example.iter().for_each(|line| out.suggest(line));
    out.suggest(&format!("login = {sources:?}"));
}

/// Returns the partner's name if it is a source.
fn write(
    entry: &mut Entry,
    post_to_target: &[Url],
    versions: &DefaultVersions,
    taken: &mut Taken,
    out: &mut Import,
) -> Option<String> {
    let soap = entry.take_url("SOAPUrl");
    let issuer = entry.take("issuer");
    let alias = entry.take("certAlias");
    let is_destination =
        ["target", "SAMLUrl", "POSTUrl", "hostlist"].iter().any(|key| entry.has(key));
    let is_source = soap.is_some()
        || (issuer.is_some() && (alias.is_some() || !is_destination))
        || SOURCE_MAPPERS.iter().any(|(key, _)| entry.has(key));
    let hint = soap
        .as_ref()
        .and_then(Url::host_str)
        .map(str::to_owned)
        .or(entry.peek("target").or(issuer.as_deref()).map(str::to_owned));
    let name = unique_name(entry.take("PartnerName").or(hint), &mut taken.names);
    let owner = format!("partner {name} (line {})", entry.line);
    let source_id = entry
        .take_as("SourceID", |text| text.parse().ok().filter(|id| !taken.source_ids.contains(id)));
    taken.source_ids.extend(source_id);
    if !is_source && !is_destination {
        out.todo(format!(
            "{owner} was left out: it has no SOAPUrl, issuer, target or hostlist, so it had no \
             role."
        ));
        entry.report_leftovers(&owner, out);
        return None;
    }

    out.table("[[partner]]");
    out.set("name", name.as_str());
    source_id.into_iter().for_each(|id| out.set("source_id", id.to_string()));
    match issuer {
        Some(issuer) => out.set("issuer", issuer),
        None if is_source => {
            out.todo(format!(
                "{owner} had no issuer, which samlgate always checks. This is a guess from \
                 SOAPUrl; if it is wrong, the log of the first login shows the right one."
            ));
            let guess = soap.as_ref().and_then(|url| {
                Some(format!("{}:{}", url.host_str()?, url.port_or_known_default()?))
            });
            out.set("issuer", guess.unwrap_or_else(|| name.clone()));
        }
        None => {}
    }
    let must_sign = is_source && soap.is_none();
    if alias.is_some() || must_sign {
        let alias = alias.as_deref().unwrap_or("ALIAS");
        out.todo(format!(
            "{owner}: certAlias {alias} is in the old keystore. Export it with `keytool \
             -exportcert -rfc -keystore keystore.jks -alias {alias} -file certs/{name}.pem`. If \
             it signs with SHA-1 or a 1024-bit key, set allow_legacy_crypto = true."
        ));
        out.set("certs", vec![format!("certs/{name}.pem")]);
    }
    let version = entry.take_version("version");
    if version.or(versions.of_requests).is_none() {
        out.todo(format!(
        "{owner} has no version, and the input has no {ASSERTION_VERSION}. samlgate speaks 1.1; \
         if the old server's default was 1.0, set version = \"1.0\" below."
    ));
    }
    if is_source {
        out.table("[partner.source]");
        version
            .or(versions.of_requests)
            .into_iter()
            .for_each(|version| out.set("version", version));
        write_source(entry, soap.as_ref(), &owner, out);
        if !post_to_target.is_empty() {
            out.set("post_to_target", post_to_target.iter().map(Url::as_str).collect::<Vec<_>>());
        }
    }
    if is_destination {
        out.table("[partner.destination]");
        version
            .or(versions.of_assertions)
            .into_iter()
            .for_each(|version| out.set("version", version));
        write_destination(entry, &owner, &mut taken.targets, out);
    }
    entry.report_leftovers(&owner, out);
    is_source.then_some(name)
}

fn write_source(entry: &mut Entry, soap: Option<&Url>, owner: &str, out: &mut Import) {
    java_classes(entry, &SOURCE_MAPPERS, owner, out);
    out.comment(
        "The old server never sent visitors to a partner. To do that, set its transfer service:",
    );
    let transfer = soap.and_then(|url| url.join("SAMLAwareServlet").ok());
    out.suggest(&format!(
        "login_url = \"{}\"",
        transfer
            .as_ref()
            .map_or("https://partner.example.org/amserver/SAMLPOSTProfileServlet", Url::as_str)
    ));
    let Some(soap) = soap else { return };
    out.set("soap_url", soap.as_str());
    if soap.scheme() == "http" {
        out.todo(format!(
            "{owner}: SOAPUrl is plain http, so only signed answers are believed. If it does not \
             sign and you trust the network, switch this on:"
        ));
        out.suggest("allow_plain_backchannel = true");
    }
    let known = |text: &str| {
        ["NOAUTH", "BASICAUTH", "SSL", "SSLWITHBASICAUTH"]
            .into_iter()
            .find(|kind| kind.eq_ignore_ascii_case(text))
    };
    let kind = entry.take_as("AuthType", known).unwrap_or("NOAUTH");
    if kind.starts_with("SSL") {
        out.todo(format!(
            "{owner}: AuthType {kind} used the old server's client certificate and trust store. \
             Export them to these files:"
        ));
        out.suggest(
            "soap_tls = { pin = \"certs/partner-tls.pem\", cert = \"certs/client.pem\", key = \
             \"certs/client.key\" }",
        );
    }
    if !kind.ends_with("BASICAUTH") {
        return;
    }
    let user = entry.take("AuthUser").or_else(|| entry.take("User"));
    // The old server's ciphertexts all begin so.
    let is_encrypted = |password: &String| password.starts_with("AQ") && password.len() >= 16;
    match (user, entry.take("AuthPassword").filter(|password| !is_encrypted(password))) {
        (Some(user), Some(password)) => out.set(
            "soap_basic",
            toml::Table::from_iter([
                ("user".to_owned(), user.into()),
                ("password".to_owned(), password.into()),
            ]),
        ),
        (user, _) => {
            out.todo(format!(
                "{owner}: the Basic password (AuthPassword) is missing, or encrypted with the \
                 old server's key. Get it from the partner, put it in a file and switch this on:"
            ));
            out.suggest(&format!(
                "soap_basic = {{ user = {:?}, password = {{ file = \"partner.password\" }} }}",
                user.unwrap_or_default()
            ));
        }
    }
}

fn write_destination(
    entry: &mut Entry,
    owner: &str,
    taken: &mut HashSet<String>,
    out: &mut Import,
) {
    let list = |text: Option<String>| -> Vec<String> {
        text.iter()
            .flat_map(|text| text.split(','))
            .map(|item| item.trim().to_owned())
            .filter(|item| !item.is_empty())
            .collect()
    };
    let mut targets = list(entry.take("target"));
    if let Some(last) = targets.pop() {
        if !targets.is_empty() {
            out.todo(format!(
                "{owner}: the old server used only the last target. Add {} if they should work \
                 too.",
                targets.join(", ")
            ));
        }
        let host = Url::parse(&last)
            .ok()
            .filter(Url::has_host)
            .map_or(last, |url| url.authority().to_owned());
        if taken.insert(host.to_lowercase()) {
            out.comment(
                "A target now covers that host and its subdomains, not every host that contains \
                 the text.",
            );
            out.set("targets", vec![host]);
        } else {
            out.todo(format!(
                "{owner}: the target {host} belongs to an earlier partner too. Decide which one \
                 gets it."
            ));
        }
    }
    // A host name and a certificate's alias look alike; an alias seldom has a dot.
    let is_host = |item: &String| {
        item.parse::<std::net::IpAddr>().is_ok()
            || item == "localhost"
            || (item.contains('.') && url::Host::parse(item).is_ok())
    };
    let (hosts, aliases): (Vec<_>, Vec<_>) =
        list(entry.take("hostlist")).into_iter().partition(is_host);
    for name in hosts.iter().filter(|host| host.parse::<std::net::IpAddr>().is_err()) {
        out.todo(format!(
            "{owner}: {name} in hostlist was taken for a host name. If it is a certificate \
             alias, put the exported .pem file in its place and set server.soap_listen."
        ));
    }
    for alias in aliases {
        out.todo(format!(
            "{owner}: {alias} in hostlist looks like a certificate alias. Export it (`keytool \
             -exportcert -rfc -alias {alias}`), add the .pem file to hostlist and set \
             server.soap_listen. If it is a host name, add it as it is."
        ));
    }
    if let Some(url) = entry.take_url("SAMLUrl") {
        if hosts.is_empty() {
            out.todo(format!(
                "{owner}: nobody could resolve its artifacts. Fill in hostlist, then switch this \
                 on:"
            ));
            out.suggest(&format!("artifact_url = \"{url}\""));
        } else {
            out.set("artifact_url", url.as_str());
        }
    }
    entry.take_url("POSTUrl").into_iter().for_each(|url| out.set("post_url", url.as_str()));
    out.set("hostlist", hosts);
    java_classes(entry, &DESTINATION_MAPPERS, owner, out);
    out.todo(format!(
        "{owner}: add a [login.ldap] table for the old server's directory, then put \"local\" in \
         `login` and switch on the names that it sent:"
    ));
    out.set("login", Vec::<String>::new());
    out.suggest("subject = \"{attr.dn}\"");
    out.suggest("name_qualifier = \"dc=example,dc=org\"");
    out.suggest("attribute_namespace = \"urn:com:sun:identity:attrnamespace\"");
}

fn java_classes(entry: &mut Entry, mappers: &[(&str, &str)], owner: &str, out: &mut Import) {
    for (key, instead) in mappers {
        if let Some(class) = entry.take(key) {
            out.todo(format!(
                "{owner}: {key} is the Java class {class}, which cannot run here. Say the same \
                 with {instead}."
            ));
        }
    }
}

fn unique_name(hint: Option<String>, taken: &mut HashSet<String>) -> String {
    let hint = hint.unwrap_or_default().to_lowercase();
    let words = hint
        .rsplit(',')
        .next()
        .unwrap_or_default()
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '.');
    let base =
        words.filter(|word| !matches!(*word, "" | "http" | "https")).collect::<Vec<_>>().join("-");
    let base = if matches!(base.as_str(), "" | "local") { "partner".to_owned() } else { base };
    let mut candidates =
        std::iter::once(base.clone()).chain((2..).map(|number| format!("{base}-{number}")));
    candidates.find(|name| taken.insert(name.clone())).unwrap_or_default()
}
