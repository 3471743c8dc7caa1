//! Writes our own metadata.

use url::Url;

use super::{
    FED, MD, SAML1_ARTIFACT, SAML1_POST, SAML1_PROTOCOLS, SAML1_SOAP, SHIBBOLETH,
    SHIBBOLETH_REQUEST, WS_FEDERATION,
};
use crate::protocol::saml1::SourceId;
use crate::protocol::saml2::{self, Binding};
use crate::protocol::{Protocol, wsfed};
use crate::xml::{DSIG, Element};

pub struct Description<'a> {
    pub entity_id: &'a str,
    pub source_id: SourceId,
    /// In base64, the one in use first.
    pub certificates: Vec<&'a str>,
    /// The protocols by which we take logins.
    pub accepted: Vec<Protocol>,
    /// Those by which we vouch for people.
    pub offered: Vec<Protocol>,
    pub sso_url: &'a Url,
    pub idp_slo_url: &'a Url,
    pub wsfed_login_url: &'a Url,
    pub artifact_url: &'a Url,
    pub post_url: &'a Url,
    pub soap_url: &'a Url,
    pub acs_url: &'a Url,
    pub slo_url: &'a Url,
    pub wsfed_url: &'a Url,
}

pub fn describe(us: &Description) -> String {
    let mut entity = Element::new("md:EntityDescriptor")
        .attr("xmlns:md", MD)
        .attr("xmlns:ds", DSIG)
        .attr("entityID", us.entity_id);
    // An entity must have some role, and this is the one that a new gateway is about to need.
    let accepted: Vec<_> =
        us.accepted.iter().copied().filter(|protocol| protocol.is_in_saml_metadata()).collect();
    if !accepted.is_empty() || us.offered.is_empty() {
        entity = entity.child(service_provider(
            us,
            if accepted.is_empty() { &[Protocol::Saml2] } else { &accepted },
        ));
    }
    if us.offered.contains(&Protocol::Wsfed) {
        entity = entity.child(token_service(us));
    }
    // Before the SAML 1.x role, since some partners read only the first IDPSSODescriptor.
    if us.offered.contains(&Protocol::Saml2) {
        entity = entity.child(identity_provider(us));
    }
    if us.offered.contains(&Protocol::Saml1) {
        entity = entity.children(source_roles(us));
    }
    format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{}\n", entity.finish())
}

fn service_provider(us: &Description, accepted: &[Protocol]) -> Element {
    let mut protocols = Vec::new();
    let mut consumers = Vec::new();
    let mut logout = Vec::new();
    if accepted.contains(&Protocol::Saml2) {
        protocols.push(saml2::SAMLP);
        consumers
            .extend([Binding::Post, Binding::Artifact].map(|binding| (binding.uri(), us.acs_url)));
        logout.extend(
            [Binding::Redirect, Binding::Post, Binding::Soap]
                .map(|binding| service("md:SingleLogoutService", binding.uri(), us.slo_url)),
        );
    }
    if accepted.contains(&Protocol::Saml1) {
        protocols.extend(SAML1_PROTOCOLS);
        consumers.extend([(SAML1_POST, us.post_url), (SAML1_ARTIFACT, us.artifact_url)]);
    }
    if accepted.contains(&Protocol::Wsfed) {
        protocols.push(WS_FEDERATION);
        consumers.push((WS_FEDERATION, us.wsfed_url));
    }
    let consumer = |(index, (binding, url))| {
        service("md:AssertionConsumerService", binding, url).attr("index", index)
    };
    let encryption_keys = accepted.contains(&Protocol::Saml2).then(|| keys(us, "encryption"));
    role("md:SPSSODescriptor", &protocols)
        .children(keys(us, "signing"))
        .children(encryption_keys.into_iter().flatten())
        .children(logout)
        .children(consumers.into_iter().enumerate().map(consumer))
}

fn identity_provider(us: &Description) -> Element {
    let logout = [Binding::Redirect, Binding::Post, Binding::Soap]
        .map(|binding| service("md:SingleLogoutService", binding.uri(), us.idp_slo_url));
    let formats = [saml2::TRANSIENT, saml2::PERSISTENT, saml2::EMAIL, saml2::UNSPECIFIED_FORMAT]
        .map(|format| Element::new("md:NameIDFormat").text(format));
    let login = [Binding::Redirect, Binding::Post]
        .map(|binding| service("md:SingleSignOnService", binding.uri(), us.sso_url));
    role("md:IDPSSODescriptor", &[saml2::SAMLP])
        .children(keys(us, "signing"))
        .children(logout)
        .children(formats)
        .children(login)
}

/// WS-Federation 1.2, section 3.1.2.2.
fn token_service(us: &Description) -> Element {
    let endpoint =
        |name| Element::new(name).child(wsfed::endpoint_reference(us.wsfed_login_url.as_str()));
    let token_type = Element::new("fed:TokenType").attr("Uri", wsfed::TOKEN_TYPE);
    role("md:RoleDescriptor", &[FED])
        .attr("xmlns:fed", FED)
        .attr("xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance")
        .attr("xsi:type", "fed:SecurityTokenServiceType")
        .children(keys(us, "signing"))
        .child(Element::new("fed:TokenTypesOffered").child(token_type))
        .child(endpoint("fed:SecurityTokenServiceEndpoint"))
        .child(endpoint("fed:PassiveRequestorEndpoint"))
}

fn source_roles(us: &Description) -> [Element; 2] {
    let protocols = [SAML1_PROTOCOLS.as_slice(), &[SHIBBOLETH]].concat();
    let source_id = Element::new("SourceID")
        .attr("xmlns", "urn:oasis:names:tc:SAML:profiles:v1metadata")
        .text(&us.source_id.hex());
    [
        role("md:IDPSSODescriptor", &protocols)
            .child(Element::new("md:Extensions").child(source_id))
            .children(keys(us, "signing"))
            .child(
                service("md:ArtifactResolutionService", SAML1_SOAP, us.soap_url).attr("index", 0),
            )
            .child(service("md:SingleSignOnService", SHIBBOLETH_REQUEST, us.post_url)),
        role("md:AttributeAuthorityDescriptor", &SAML1_PROTOCOLS)
            .children(keys(us, "signing"))
            .child(service("md:AttributeService", SAML1_SOAP, us.soap_url)),
    ]
}

fn role(name: &'static str, protocols: &[&str]) -> Element {
    Element::new(name).attr("protocolSupportEnumeration", protocols.join(" "))
}

fn service(name: &'static str, binding: &str, url: &Url) -> Element {
    Element::new(name).attr("Binding", binding).attr("Location", url)
}

fn keys(us: &Description, purpose: &str) -> impl Iterator<Item = Element> {
    us.certificates.iter().map(move |certificate| {
        let data =
            Element::new("ds:X509Data").child(Element::new("ds:X509Certificate").text(certificate));
        // Partners that are told of GCM prefer it to CBC.
        let methods: &[_] =
            if purpose == "encryption" { &["aes256-gcm", "aes128-gcm"] } else { &[] };
        Element::new("md:KeyDescriptor")
            .attr("use", purpose)
            .child(Element::new("ds:KeyInfo").child(data))
            .children(methods.iter().map(|name| {
                Element::new("md:EncryptionMethod")
                    .attr("Algorithm", format!("http://www.w3.org/2009/xmlenc11#{name}"))
            }))
    })
}
