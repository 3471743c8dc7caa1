//! People and groups in an LDAP directory.

mod query;

use ldap3::{LdapConnAsync, LdapConnSettings, LdapError};

use crate::config::Ldap;
use crate::identity::Attributes;
use crate::refusal::{Code, Refusal};
use query::{search, values};

/// The result codes with which servers turn down a wrong password or a locked account.
const BIND_REFUSED: [u32; 4] = [19, 48, 49, 53];

pub struct Entry {
    pub dn: String,
    pub account: String,
    pub attributes: Attributes,
}

pub async fn find(config: &Ldap, username: &str) -> Result<Option<Entry>, Refusal> {
    in_time(config, async {
        let mut ldap = connect(config).await?;
        if let Some((dn, password)) = &config.service {
            ldap.simple_bind(dn, password)
                .await
                .and_then(ldap3::LdapResult::success)
                .map_err(|error| format!("bind_dn: {error}"))?;
        }
        let wanted: Vec<_> = config.attributes.iter().chain([&config.account_attribute]).collect();
        let found = search(
            &mut ldap,
            &config.base_dn,
            &config.filter.fill(&[("username", username)]),
            &wanted,
        )
        .await?;
        let user = match found.as_slice() {
            [] => return Ok(None),
            [user] => user,
            several => {
                return Err(format!(
                    "`filter` matches {} entries for one user name",
                    several.len()
                ));
            }
        };
        // The directory's spelling, not the typed one: " ALICE" must not be another account.
        let [account] = values(user, &config.account_attribute) else {
            return Err(format!(
                "{} does not have exactly one {}",
                user.dn, config.account_attribute
            ));
        };
        let mut attributes: Attributes =
            wanted.iter().map(|name| ((*name).clone(), values(user, name).to_vec())).collect();
        attributes.insert("dn".to_owned(), vec![user.dn.clone()]);
        if let Some(groups) = &config.groups {
            let filter = groups.filter.fill(&[("dn", &user.dn), ("account", account)]);
            let found = search(&mut ldap, &groups.base_dn, &filter, &[&groups.attribute]).await?;
            attributes.insert(
                "groups".to_owned(),
                found.iter().flat_map(|group| values(group, &groups.attribute)).cloned().collect(),
            );
        }
        attributes.retain(|_, values| !values.is_empty());
        Ok(Some(Entry { dn: user.dn.clone(), account: account.clone(), attributes }))
    })
    .await
}

pub async fn is_password(config: &Ldap, dn: &str, password: &str) -> Result<bool, Refusal> {
    // With either empty, a bind is anonymous and many servers let it succeed. C servers may stop
    // reading at a NUL.
    if dn.is_empty() || password.is_empty() || password.contains('\0') {
        return Ok(false);
    }
    in_time(config, async {
        let result = connect(config).await?.simple_bind(dn, password).await.map_err(describe)?;
        if BIND_REFUSED.contains(&result.rc) {
            Ok(false)
        } else {
            result.success().map(|_| true).map_err(describe)
        }
    })
    .await
}

async fn connect(config: &Ldap) -> Result<ldap3::Ldap, String> {
    let settings =
        LdapConnSettings::new().set_starttls(config.start_tls).set_config(config.tls.clone());
    let (connection, ldap) = LdapConnAsync::from_url_with_settings(settings, &config.url)
        .await
        .map_err(|error| match error {
            LdapError::LdapResult { .. } => format!(
                "StartTLS failed: {error}; to send passwords unencrypted, set allow_plain = true"
            ),
            other if other.to_string().contains("certificate") => format!(
                "{other}; to trust this server, set `ca` in `tls`, or `pin` if it is self-signed"
            ),
            other => describe(other),
        })?;
    // It ends when the last handle is dropped.
    tokio::spawn(connection.drive());
    Ok(ldap)
}

async fn in_time<T>(
    config: &Ldap,
    work: impl Future<Output = Result<T, String>>,
) -> Result<T, Refusal> {
    let outcome = tokio::time::timeout(config.timeout, work)
        .await
        .unwrap_or_else(|_| Err(format!("no answer within {:?}", config.timeout)));
    outcome.map_err(|problem| Code::DirectoryFailed.because(format!("{}: {problem}", config.url)))
}

fn describe(error: LdapError) -> String {
    error.to_string()
}
