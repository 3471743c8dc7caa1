//! `/_sso/metadata`.

use http::StatusCode;

use crate::config::DestinationProtocol;
use crate::protocol::Protocol;
use crate::protocol::metadata::Description;
use crate::protocol::metadata::describe;
use crate::refusal::Code;
use crate::sso::Services;
use crate::web::Answer;
use crate::web::form::Form;
use crate::web::pages::respond;

pub const METADATA_PATH: &str = "/_sso/metadata";

/// With `protocol`, it describes only our role as an identity provider by that one, whether or not
/// a partner uses it yet.
pub fn own_metadata(services: &Services, query: &Form) -> Answer {
    let site = &services.config.site;
    let partners = &services.config.partners;
    let mut soap_url = site.soap_url.clone();
    if let Some((address, _)) = &services.config.server.soap_listener {
        let _ = soap_url.set_scheme("https").and_then(|()| soap_url.set_port(Some(address.port())));
    }
    let mut accepted: Vec<_> =
        partners.sources().map(|(_, source)| source.protocol.name()).collect();
    let mut offered: Vec<_> = partners
        .destinations()
        .map(|(_, destination)| match destination.protocol {
            DestinationProtocol::Saml1 => Protocol::Saml1,
            DestinationProtocol::Saml2 => Protocol::Saml2,
            DestinationProtocol::Wsfed => Protocol::Wsfed,
        })
        .collect();
    if let Some(name) = query.optional("protocol")? {
        let only = [Protocol::Saml1, Protocol::Saml2, Protocol::Wsfed]
            .into_iter()
            .find(|protocol| protocol.to_string() == name);
        offered =
            vec![only.ok_or_else(|| {
                Code::BadRequest.because("`protocol` must be saml1, saml2 or wsfed")
            })?];
        accepted.clear();
    }
    let metadata = describe(&Description {
        entity_id: &site.issuer,
        source_id: site.source_id,
        certificates: site.keys.iter().map(|key| key.certificate_base64.as_str()).collect(),
        accepted,
        offered,
        sso_url: &site.sso_url,
        idp_slo_url: &site.idp_slo_url,
        wsfed_login_url: &site.wsfed_login_url,
        artifact_url: &site.artifact_url,
        post_url: &site.post_url,
        soap_url: &soap_url,
        acs_url: &site.acs_url,
        slo_url: &site.slo_url,
        wsfed_url: &site.wsfed_url,
    });
    Ok(respond(StatusCode::OK, "application/samlmetadata+xml", metadata))
}
