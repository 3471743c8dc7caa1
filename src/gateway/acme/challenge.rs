//! Answers the CA's challenges, whichever node placed the order.

use std::sync::Arc;

use http::StatusCode;
use rcgen::{CertificateParams, CustomExtension};

use super::stored::{AcmeStore, Challenge, Issued, Pem};
use crate::gateway::{Gateway, Running, authority_of};
use crate::net::{BoxError, ChallengeLookup, Connection, Handler, Request, Response};
use crate::web::pages::{redirect, respond};

const HTTP_PREFIX: &str = "/.well-known/acme-challenge/";

/// RFC 8737, section 3.
pub fn tls_alpn_certificate(name: &str, digest: &[u8]) -> Result<Pem, BoxError> {
    let mut parameters = CertificateParams::new([name.to_owned()])?;
    parameters.custom_extensions.push(CustomExtension::new_acme_identifier(digest));
    let key = rcgen::KeyPair::generate()?;
    Ok(Pem { chain: parameters.self_signed(&key)?.pem(), key: key.serialize_pem() })
}

pub fn tls_alpn_lookup(running: Arc<Running>) -> ChallengeLookup {
    Arc::new(move |name| {
        let gateway = running.current.load_full();
        Box::pin(async move {
            match open_challenge(&gateway, &name).await? {
                Challenge::TlsAlpn(pem) => Some(Issued::new(pem).ok()?.certificate),
                Challenge::Http { .. } => None,
            }
        })
    })
}

/// `acme.http_listen`. It sends every other request on to https.
pub struct HttpChallenges(pub Arc<Running>);

impl Handler for HttpChallenges {
    async fn handle(&self, request: Request, _: &Connection) -> Response {
        let gateway = self.0.current.load_full();
        let not_found = || respond(StatusCode::NOT_FOUND, "text/plain", "not found\n");
        let authority = authority_of(&request).to_ascii_lowercase();
        let name = authority.split(':').next().unwrap_or_default();
        let Some(asked) = request.uri().path().strip_prefix(HTTP_PREFIX) else {
            let mut url = gateway.config.hosts.named(name).url_of(request.uri().path());
            url.set_query(request.uri().query());
            return redirect(&url)
                .ok()
                .filter(|_| url.scheme() == "https")
                .unwrap_or_else(not_found);
        };
        match open_challenge(&gateway, name).await {
            Some(Challenge::Http { token, key_authorization }) if token == asked => {
                respond(StatusCode::OK, "application/octet-stream", key_authorization)
            }
            _ => not_found(),
        }
    }
}

async fn open_challenge(gateway: &Gateway, name: &str) -> Option<Challenge> {
    if !gateway.config.acme_names().contains(&name) {
        return None;
    }
    AcmeStore::of(gateway).get(&Challenge::entry_name(name)).await.ok()?
}
