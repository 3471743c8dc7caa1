//! What one entity's metadata says.

use jiff::Timestamp;
use regex::Regex;
use url::Url;

use super::{
    FED, MD, SAML1_ARTIFACT, SAML1_POST, SAML1_PROTOCOLS, SAML1_SOAP, SHIBBOLETH_REQUEST,
    WS_FEDERATION,
};
use crate::crypto::base64;
use crate::protocol::saml2::{self, Binding};
use crate::protocol::{Protocol, read_time};
use crate::refusal::{Code, Refusal};
use crate::xml::{self, DSIG, Limits, Node, Read};

const SCOPE: xml::Name = ("urn:mace:shibboleth:metadata:1.0", "Scope");

pub struct Entity {
    pub id: String,
    pub valid_until: Option<Timestamp>,
    /// Its roles as a source, in the order in which they are preferred by default.
    pub sources: Vec<(Protocol, Role)>,
    /// Its role as a SAML 1 destination. The consumers are in `login`.
    pub destination: Option<Role>,
    /// The same for SAML 2.0, with the default consumer first.
    pub service_provider: Option<Role>,
}

#[derive(Default)]
pub struct Role {
    /// In DER.
    pub certificates: Vec<Vec<u8>>,
    /// Each with the algorithms that it lists.
    pub encryption_certificates: Vec<(Vec<u8>, Vec<String>)>,
    pub login: Vec<Service>,
    pub logout: Vec<Service>,
    pub artifact_resolution: Vec<Service>,
    pub wants_signed_requests: bool,
    pub name_formats: Vec<String>,
    pub scopes: Vec<Regex>,
}

#[derive(Clone)]
pub struct Service {
    pub binding: Binding,
    pub url: Url,
    pub response_url: Option<Url>,
    pub index: Option<u16>,
}

impl Entity {
    /// Reads what [`super::select`] left.
    pub fn read(text: &str) -> Result<Self, Refusal> {
        let none = || {
            Code::BadXml.because(
                "no EntityDescriptor matches; check the address, and that `issuer` is an \
                 entityID in it",
            )
        };
        if text.is_empty() {
            return Err(none());
        }
        let document = xml::parse_within(text, &Limits::METADATA)?;
        let entities: Vec<_> =
            document.descendants().filter(|node| node.is((MD, "EntityDescriptor"))).collect();
        let entity = match entities.as_slice() {
            [] => return Err(none()),
            [entity] => *entity,
            [first, ..] => {
                let example = first.attr("entityID").unwrap_or_default();
                return Err(Code::BadXml.because(format!(
                    "it describes several entities; set `issuer` to the entityID of one, such as \
                     {example:?}"
                )));
            }
        };
        let dated =
            entity.ancestors().chain(entity.elements()).map(|node| read_time(node, "validUntil"));
        let sources = [Protocol::Saml1, Protocol::Saml2, Protocol::Wsfed].into_iter().filter_map(
            |protocol| {
                let role = entity.elements().find(|role| is_source(*role, protocol))?;
                Some(read_role(role, protocol).map(|role| (protocol, role)))
            },
        );
        let destination =
            entity.all((MD, "SPSSODescriptor")).find(|role| supports(*role, &SAML1_PROTOCOLS));
        let service_provider =
            entity.all((MD, "SPSSODescriptor")).find(|role| supports(*role, &[saml2::SAMLP]));
        Ok(Self {
            id: entity.required("entityID")?.to_owned(),
            valid_until: dated.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().min(),
            sources: sources.collect::<Result<_, _>>()?,
            service_provider: service_provider
                .map(|role| read_role(role, Protocol::Saml2))
                .transpose()?,
            destination: destination.map(|role| read_role(role, Protocol::Saml1)).transpose()?,
        })
    }

    pub fn source(&self, protocol: Protocol) -> Option<&Role> {
        self.sources.iter().find(|(own, _)| *own == protocol).map(|(_, role)| role)
    }
}

fn supports(role: Node, protocols: &[&str]) -> bool {
    role.attr("protocolSupportEnumeration")
        .unwrap_or_default()
        .split_whitespace()
        .any(|listed| protocols.contains(&listed))
}

fn is_source(role: Node, protocol: Protocol) -> bool {
    let provides = |protocols| role.is((MD, "IDPSSODescriptor")) && supports(role, protocols);
    // The prefix may not have survived canonicalisation.
    let is_token_service = role.attributes().any(|attribute| {
        attribute.name() == "type" && attribute.value().ends_with("SecurityTokenServiceType")
    });
    match protocol {
        Protocol::Saml1 => provides(&SAML1_PROTOCOLS),
        Protocol::Saml2 => provides(&[saml2::SAMLP]),
        Protocol::Wsfed => {
            (role.is((MD, "RoleDescriptor")) && is_token_service) || provides(&[WS_FEDERATION])
        }
        Protocol::Cas | Protocol::Oidc => false,
    }
}

fn read_role(role: Node, protocol: Protocol) -> Result<Role, Refusal> {
    let signing =
        role.all((MD, "KeyDescriptor")).filter(|key| key.attr("use") != Some("encryption"));
    // Any after the first in one KeyDescriptor are its issuers, whose keys are not the entity's.
    let certificate_in = |key: Node| {
        base64::decode(
            &key.descendants().find(|node| node.is((DSIG, "X509Certificate")))?.content(),
        )
    };
    let encrypting =
        role.all((MD, "KeyDescriptor")).filter(|key| key.attr("use") != Some("signing"));
    let with_methods = |key: Node| {
        let methods =
            key.all((MD, "EncryptionMethod")).filter_map(|method| method.attr("Algorithm"));
        Some((certificate_in(key)?, methods.map(str::to_owned).collect()))
    };
    let mut consumers: Vec<_> = role.all((MD, "AssertionConsumerService")).collect();
    if protocol == Protocol::Saml2 {
        // SAML 2.0 Metadata, section 2.2.3.
        consumers
            .sort_by_key(|node| (!is_true(*node, "isDefault"), node.attr("isDefault").is_some()));
    }
    let consumers = consumers.into_iter().filter_map(|node| read_service(node, protocol));
    let services = |name| role.all((MD, name)).filter_map(move |node| read_service(node, protocol));
    let passive = role
        .all((FED, "PassiveRequestorEndpoint"))
        .flat_map(|node| node.descendants())
        .filter(|node| node.local_name() == "Address");
    let passive = passive.filter_map(|address| {
        Some(Service {
            binding: Binding::Redirect,
            url: web_url(&address.content())?,
            response_url: None,
            index: None,
        })
    });
    let extensions = role.ancestors().take(2).flat_map(|owner| owner.all((MD, "Extensions")));
    Ok(Role {
        certificates: signing.filter_map(certificate_in).collect(),
        encryption_certificates: encrypting.filter_map(with_methods).collect(),
        login: services("SingleSignOnService").chain(consumers).chain(passive).collect(),
        logout: services("SingleLogoutService").collect(),
        artifact_resolution: services("ArtifactResolutionService").collect(),
        name_formats: role.all((MD, "NameIDFormat")).map(Read::content).collect(),
        wants_signed_requests: is_true(role, "WantAuthnRequestsSigned")
            || is_true(role, "AuthnRequestsSigned"),
        scopes: extensions
            .flat_map(|node| node.all(SCOPE))
            .map(read_scope)
            .collect::<Result<_, _>>()?,
    })
}

fn read_service(node: Node, protocol: Protocol) -> Option<Service> {
    let binding = match (protocol, node.attr("Binding")?) {
        (Protocol::Saml1, SHIBBOLETH_REQUEST) | (Protocol::Wsfed, WS_FEDERATION) => {
            Binding::Redirect
        }
        (Protocol::Saml1, SAML1_POST) => Binding::Post,
        (Protocol::Saml1, SAML1_ARTIFACT) => Binding::Artifact,
        (Protocol::Saml1, SAML1_SOAP) => Binding::Soap,
        (Protocol::Saml2, uri) => [Binding::Redirect, Binding::Post, Binding::Soap]
            .into_iter()
            .find(|binding| binding.uri() == uri)?,
        (Protocol::Saml1 | Protocol::Cas | Protocol::Wsfed | Protocol::Oidc, _) => return None,
    };
    Some(Service {
        binding,
        url: web_url(node.attr("Location")?)?,
        response_url: node.attr("ResponseLocation").and_then(web_url),
        index: node.attr("index").and_then(|index| index.trim().parse().ok()),
    })
}

/// A `javascript:` URL in a form's action would run on our origin.
fn web_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

fn read_scope(scope: Node) -> Result<Regex, Refusal> {
    let pattern =
        if is_true(scope, "regexp") { scope.content() } else { regex::escape(&scope.content()) };
    Regex::new(&format!("(?i)^(?:{pattern})$"))
        .map_err(|error| Code::BadXml.because(format!("a Scope cannot be used: {error}")))
}

fn is_true(node: Node, attribute: &str) -> bool {
    matches!(node.attr(attribute).map(str::trim), Some("true" | "1"))
}
