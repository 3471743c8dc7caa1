//! What a service provider calls a person and their session (SAML 2.0 Core, section 8.3).

use jiff::Timestamp;

use crate::config::Partner;
use crate::crypto::random;
use crate::identity::{Attributes, Subject};
use crate::protocol::saml2::{AuthnRequest, EMAIL, PERSISTENT, TRANSIENT, UNSPECIFIED_FORMAT};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::store::{Key, Kind, LookupKey};
use crate::web::context::UserSession;

/// The names under which an address may be released.
const MAIL_ATTRIBUTES: [&str; 3] = ["mail", "email", "urn:oid:0.9.2342.19200300.100.1.3"];

pub struct Naming<'a> {
    pub services: &'a Services,
    pub partner: &'a Partner,
    pub user: &'a UserSession,
}

impl Naming<'_> {
    /// A NameIDPolicy only chooses among names that tell the partner nothing new. `mapped` is
    /// what its `subject` gives.
    pub fn name(
        &self,
        request: &AuthnRequest,
        mapped: Subject,
        released: &Attributes,
    ) -> Result<Subject, Refusal> {
        let cannot =
            |what: String| Code::WrongSubject.because(format!("the NameIDPolicy asks for {what}"));
        if let Some(other) =
            request.sp_qualifier.as_ref().filter(|other| !self.partner.issuers.contains(other))
        {
            return Err(cannot(format!("the name that {other:?} has for the person")));
        }
        let destination = self.partner.as_destination()?;
        let configured = destination.name_format.as_deref().unwrap_or(UNSPECIFIED_FORMAT);
        let asked =
            request.name_format.as_deref().filter(|format| !format.ends_with(":unspecified"));
        let site = &self.services.config.site;
        let remote = self.partner.remote();
        let listed = &remote.required_service_provider()?.name_formats;
        let is_open = destination.name_format.is_none()
            && !destination.has_own_subject
            && !listed.iter().any(|format| format == UNSPECIFIED_FORMAT);
        let described = listed
            .iter()
            .map(String::as_str)
            .find(|format| is_open && [TRANSIENT, PERSISTENT].contains(format));
        match asked.or(described).unwrap_or(configured) {
            // New at each login, since mod_auth_mellon ends only one session of a name.
            TRANSIENT => Ok(self.qualified(opaque(random::bytes()), TRANSIENT)),
            PERSISTENT if configured == TRANSIENT => {
                Err(cannot("a lasting name, and name_format is transient".to_owned()))
            }
            PERSISTENT if configured != PERSISTENT || !destination.has_own_subject => {
                let key = site.persistent_id_key.as_ref().unwrap_or(&self.services.seal);
                let name = key.mac(&[
                    b"persistent name",
                    self.audience().as_bytes(),
                    mapped.name.as_bytes(),
                ]);
                Ok(self.qualified(opaque(name), PERSISTENT))
            }
            EMAIL if configured != EMAIL || !mapped.name.contains('@') => {
                let addresses = MAIL_ATTRIBUTES.iter().find_map(|name| released.get(*name));
                match addresses.filter(|_| destination.has_one_namespace).map(Vec::as_slice) {
                    Some([address]) => Ok(Subject {
                        name: address.clone(),
                        format: Some(EMAIL.to_owned()),
                        ..mapped
                    }),
                    _ => Err(cannot(
                        "an e-mail address; set name_format to that, and `subject` to the address"
                            .to_owned(),
                    )),
                }
            }
            format if format == configured => {
                Ok(Subject { format: Some(format.to_owned()), ..mapped })
            }
            other => Err(cannot(format!("{other:?}, and name_format is {configured:?}"))),
        }
    }

    /// It differs for each partner, and only the person and that partner learn it.
    pub fn session_index(&self) -> String {
        opaque(self.services.seal.mac(&[
            b"session index",
            self.audience().as_bytes(),
            &self.user.token.family.0,
        ]))
    }

    /// Lets the partner's LogoutRequest find the session.
    pub async fn remember(&self, name: &str) -> Result<(), Refusal> {
        for index in [Some(self.session_index().as_str()), None] {
            let key = family_key(self.partner, name, index);
            self.services.store.put(key, &self.user.data.family, self.user.session.expires).await?;
        }
        Ok(())
    }

    fn qualified(&self, name: String, format: &str) -> Subject {
        Subject {
            name,
            qualifier: Some(self.services.config.site.issuer.clone()),
            sp_qualifier: Some(self.audience().to_owned()),
            format: Some(format.to_owned()),
        }
    }

    pub fn audience(&self) -> &str {
        self.partner.issuers.first().map(String::as_str).unwrap_or_default()
    }
}

/// With no `index`, the one that went there last.
pub async fn family_named(
    services: &Services,
    partner: &Partner,
    name: &str,
    index: Option<&str>,
) -> Result<Option<LookupKey>, Refusal> {
    Ok(services.store.get(family_key(partner, name, index), Timestamp::now()).await?)
}

fn family_key(partner: &Partner, name: &str, index: Option<&str>) -> Key {
    let parts: Vec<_> = ["named session", &partner.name, name].into_iter().chain(index).collect();
    Key::new(Kind::Sent, &parts)
}

/// In hex, since many apps compare names without regard to case.
fn opaque(mac: [u8; 32]) -> String {
    mac.iter().take(20).map(|byte| format!("{byte:02x}")).collect()
}
