//! `/_sso/metadata`.

use http::StatusCode;

use crate::net::Response;
use crate::protocol::metadata::Description;
use crate::protocol::metadata::describe;
use crate::sso::Services;
use crate::web::pages::respond;

pub const METADATA_PATH: &str = "/_sso/metadata";

pub fn own_metadata(services: &Services) -> Response {
    let site = &services.config.site;
    let partners = &services.config.partners;
    let mut soap_url = site.soap_url.clone();
    if let Some((address, _)) = &services.config.server.soap_listener {
        let _ = soap_url.set_scheme("https").and_then(|()| soap_url.set_port(Some(address.port())));
    }
    let metadata = describe(&Description {
        entity_id: &site.issuer,
        source_id: site.source_id,
        certificates: site.keys.iter().map(|key| key.certificate_base64.as_str()).collect(),
        accepted: partners.sources().map(|(_, source)| source.protocol.name()).collect(),
        is_source: partners.destinations().next().is_some(),
        artifact_url: &site.artifact_url,
        post_url: &site.post_url,
        soap_url: &soap_url,
        acs_url: &site.acs_url,
        slo_url: &site.slo_url,
        wsfed_url: &site.wsfed_url,
    });
    respond(StatusCode::OK, "application/samlmetadata+xml", metadata)
}
