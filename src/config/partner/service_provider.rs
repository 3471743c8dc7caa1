//! The keys and URLs of a partner to which we vouch by SAML 2.0.

use url::Url;

use crate::crypto::x509::Certificate;
use crate::protocol::metadata::{Entity, Role, Service};
use crate::protocol::saml2::Binding;
use crate::refusal::{Code, Refusal};
use crate::xml::{EncryptionKey, PublicKey, Verifier};

pub struct ServiceProvider {
    pub verifier: Verifier,
    pub must_sign_requests: bool,
    pub name_formats: Vec<String>,
    pub encryption: Option<EncryptionKey>,
    pub logout: Option<Service>,
    pub soap_logout: Option<Url>,
    /// Those of the POST binding, the default first.
    consumers: Vec<Service>,
}

/// What the configuration states, over what the metadata says.
pub struct ServiceProviderOverrides {
    pub reply_urls: Vec<Url>,
    pub encrypt: bool,
}

impl ServiceProviderOverrides {
    pub fn merge(
        &self,
        entity: Option<&Entity>,
        configured: &Verifier,
    ) -> Result<ServiceProvider, String> {
        let none = Role::default();
        let role = match entity {
            Some(entity) => entity
                .service_provider
                .as_ref()
                .ok_or("it describes no SAML 2.0 service provider")?,
            None => &none,
        };
        let listed = self.reply_urls.iter().map(|url| Service {
            binding: Binding::Post,
            url: url.clone(),
            response_url: None,
            index: None,
        });
        let described =
            role.login.iter().filter(|service| service.binding == Binding::Post).cloned();
        let consumers: Vec<_> = listed.chain(described).collect();
        if consumers.is_empty() {
            return Err("there is no consumer with the HTTP-POST binding; give metadata that has \
                one, or reply_url"
                .to_owned());
        }
        let mut verifier = configured.clone();
        for der in &role.certificates {
            verifier.keys.push(key_in(der)?);
        }
        if role.wants_signed_requests && verifier.keys.is_empty() {
            return Err("it has AuthnRequestsSigned, but no signing certificate".to_owned());
        }
        let logout_by = |binding| role.logout.iter().find(|service| service.binding == binding);
        Ok(ServiceProvider {
            verifier,
            must_sign_requests: role.wants_signed_requests,
            name_formats: role.name_formats.clone(),
            encryption: if self.encrypt { encryption_key(role)? } else { None },
            logout: logout_by(Binding::Redirect).or(logout_by(Binding::Post)).cloned(),
            soap_logout: logout_by(Binding::Soap).map(|service| service.url.clone()),
            consumers,
        })
    }
}

impl ServiceProvider {
    /// The request's word only chooses among those that are registered, even if it is signed.
    pub fn consumer(&self, url: Option<&str>, index: Option<u16>) -> Result<&Service, Refusal> {
        let is_meant = |service: &&Service| match url {
            Some(url) => Url::parse(url).is_ok_and(|url| url == service.url),
            None => index.is_none() || index == service.index,
        };
        self.consumers.iter().find(is_meant).ok_or_else(|| {
            let asked = url
                .map(str::to_owned)
                .or(index.map(|index| format!("index {index}")))
                .unwrap_or_default();
            Code::ForeignTarget
                .because(format!("{asked:?} is none of the partner's HTTP-POST consumers"))
        })
    }
}

pub fn key_in(der: &[u8]) -> Result<PublicKey, String> {
    let certificate =
        Certificate::from_der(der).map_err(|_| "one of its certificates is damaged")?;
    PublicKey::new(&certificate).map_err(|problem| format!("of one of its certificates, {problem}"))
}

fn encryption_key(role: &Role) -> Result<Option<EncryptionKey>, String> {
    let offered = &role.encryption_certificates;
    let usable =
        offered.iter().find_map(|(der, methods)| EncryptionKey::new(&key_in(der).ok()?, methods));
    if usable.is_none() && !offered.is_empty() {
        return Err("its encryption key is not an RSA key of 2048 bits or more; to do without, \
            set encrypt = false"
            .to_owned());
    }
    Ok(usable)
}
