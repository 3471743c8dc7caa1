//! A partner's keys and URLs: what the configuration states, over what its metadata says.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use regex::Regex;
use url::Url;

use super::caller::Basic;
use super::service_provider::{ServiceProvider, ServiceProviderOverrides, key_in};
use crate::net::{ClientTls, Endpoint, OutboundProxy};
use crate::protocol::metadata::{Entity, Role, Service};
use crate::protocol::saml2::Binding;
use crate::protocol::{Channel, Protocol};
use crate::refusal::{Code, Refusal};
use crate::xml::Verifier;

/// Replaced as a whole when the metadata is refreshed.
pub struct PartnerEndpoints {
    pub verifier: Verifier,
    /// Absent where logins only ever begin at the partner.
    pub login: Option<Service>,
    pub logout: Option<Service>,
    /// For a partner that takes logout requests by SOAP alone.
    pub soap_logout: Option<BackChannel>,
    pub wants_signed_requests: bool,
    pub scopes: Vec<Regex>,
    pub valid_until: Option<Timestamp>,
    /// For a destination with `protocol = "saml2"`.
    pub service_provider: Option<ServiceProvider>,
    responders: Vec<(Option<u16>, BackChannel)>,
}

impl PartnerEndpoints {
    /// Where artifacts are resolved. A SAML 2.0 artifact has an `index` to choose by.
    pub fn responder(&self, index: Option<u16>) -> Option<&BackChannel> {
        let chosen = self.responders.iter().find(|(own, _)| *own == index);
        chosen.or(self.responders.first()).map(|(_, responder)| responder)
    }

    pub fn check_valid(&self, now: Timestamp) -> Result<(), Refusal> {
        match self.valid_until.filter(|end| *end <= now) {
            Some(end) => {
                Err(Code::MetadataExpired
                    .because(format!("the metadata's validUntil was {end:.0}")))
            }
            None => Ok(()),
        }
    }

    pub fn required_service_provider(&self) -> Result<&ServiceProvider, Refusal> {
        self.service_provider.as_ref().ok_or_else(|| {
            Code::UnknownPartner.because("the destination does not have protocol = \"saml2\"")
        })
    }

    pub fn required_responder(&self, index: Option<u16>) -> Result<&BackChannel, Refusal> {
        self.responder(index)
            .ok_or_else(|| Code::UnknownPartner.because("the partner has no soap_url"))
    }
}

pub struct BackChannel {
    pub endpoint: Endpoint,
    pub timeout: Duration,
    pub channel: Channel,
    pub basic: Option<Basic>,
}

#[derive(Default)]
pub struct Overrides {
    pub verifier: Verifier,
    /// The first of the partner's.
    pub issuer: Option<String>,
    /// `None` for a partner that is only a destination.
    pub protocol: Option<Protocol>,
    pub login_url: Option<Url>,
    pub logout_url: Option<Url>,
    pub request_binding: Option<Binding>,
    pub soap_url: Option<Url>,
    pub soap_tls: ClientTls,
    pub soap_timeout: Duration,
    pub soap_basic: Option<Basic>,
    pub allow_plain_backchannel: bool,
    pub proxy: Option<Arc<OutboundProxy>>,
    pub service_provider: Option<ServiceProviderOverrides>,
}

impl Overrides {
    pub fn back_channel(&self, url: &Url) -> Result<BackChannel, String> {
        let endpoint = Endpoint::new(url.clone(), &self.soap_tls)
            .map_err(|error| format!("cannot call {url}: {error}"))?
            .through(self.proxy.as_ref());
        let channel = if endpoint.is_tls() || self.allow_plain_backchannel {
            Channel::Trusted
        } else {
            Channel::Untrusted
        };
        Ok(BackChannel {
            endpoint,
            timeout: self.soap_timeout,
            channel,
            basic: self.soap_basic.clone(),
        })
    }

    /// What the metadata says of the partner as an identity provider, if it is one.
    pub fn source_role<'e>(&self, entity: Option<&'e Entity>) -> Result<Option<&'e Role>, String> {
        let Some((entity, protocol)) = entity.zip(self.protocol) else { return Ok(None) };
        match entity.source(protocol) {
            Some(role) => Ok(Some(role)),
            None if entity.sources.is_empty() && entity.service_provider.is_some() => Err(format!(
                "it describes no identity provider that speaks {protocol}; for a service \
                 provider, write [partner.destination]"
            )),
            None => Err(format!("it describes no identity provider that speaks {protocol}")),
        }
    }

    pub fn merge(&self, entity: Option<&Entity>) -> Result<PartnerEndpoints, String> {
        let none = Role::default();
        let source_role = self.source_role(entity)?;
        let role = source_role.unwrap_or(&none);
        let signing_role = source_role.or(entity.and_then(|entity| entity.destination.as_ref()));
        let mut verifier = self.verifier.clone();
        for der in signing_role.iter().flat_map(|role| &role.certificates) {
            verifier.keys.push(key_in(der)?);
        }
        if source_role.is_some() && verifier.keys.is_empty() {
            return Err("it has no signing certificate".to_owned());
        }

        let by_browser = |configured: &Option<Url>, listed: &[Service]| {
            let configured = configured.clone().map(|url| Service {
                binding: self.request_binding.unwrap_or(Binding::Redirect),
                url,
                response_url: None,
                index: None,
            });
            let mut preferred =
                self.request_binding.into_iter().chain([Binding::Redirect, Binding::Post]);
            configured.or_else(|| {
                preferred.find_map(|binding| {
                    listed.iter().find(|service| service.binding == binding).cloned()
                })
            })
        };
        let responders = match &self.soap_url {
            Some(url) => vec![(None, self.back_channel(url)?)],
            None => role
                .artifact_resolution
                .iter()
                .map(|service| Ok((service.index, self.back_channel(&service.url)?)))
                .collect::<Result<_, String>>()?,
        };
        let soap_logout = role.logout.iter().find(|service| service.binding == Binding::Soap);
        let service_provider =
            self.service_provider.as_ref().map(|stated| stated.merge(entity, &self.verifier));
        Ok(PartnerEndpoints {
            verifier,
            service_provider: service_provider.transpose()?,
            login: by_browser(&self.login_url, &role.login),
            logout: by_browser(&self.logout_url, &role.logout),
            soap_logout: soap_logout.map(|service| self.back_channel(&service.url)).transpose()?,
            wants_signed_requests: role.wants_signed_requests,
            scopes: role.scopes.clone(),
            valid_until: entity.and_then(|entity| entity.valid_until),
            responders,
        })
    }
}
