//! SAML metadata: theirs and ours.

mod entity;
mod own;
mod select;

pub use entity::{Entity, Role, Service};
pub use own::{Description, describe};
pub use select::{MAX_BYTES, select};

pub(super) const MD: &str = "urn:oasis:names:tc:SAML:2.0:metadata";

const SAML1_PROTOCOLS: [&str; 2] =
    ["urn:oasis:names:tc:SAML:1.1:protocol", "urn:oasis:names:tc:SAML:1.0:protocol"];
const SHIBBOLETH: &str = "urn:mace:shibboleth:1.0";
const SHIBBOLETH_REQUEST: &str = "urn:mace:shibboleth:1.0:profiles:AuthnRequest";
const SAML1_POST: &str = "urn:oasis:names:tc:SAML:1.0:profiles:browser-post";
const SAML1_ARTIFACT: &str = "urn:oasis:names:tc:SAML:1.0:profiles:artifact-01";
const SAML1_SOAP: &str = "urn:oasis:names:tc:SAML:1.0:bindings:SOAP-binding";
/// WS-Federation, as a protocol and as a binding, within the plain SAML schema.
const WS_FEDERATION: &str = "http://schemas.xmlsoap.org/ws/2003/07/secext";
const FED: &str = "http://docs.oasis-open.org/wsfed/federation/200706";
