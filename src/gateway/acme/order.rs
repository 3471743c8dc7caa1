//! One order for one host name (RFC 8555, section 7).

use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, ExternalAccountKey, Identifier, NewAccount,
    NewOrder, Order, OrderStatus, RetryPolicy,
};

use super::challenge::tls_alpn_certificate;
use super::client::CaClient;
use super::stored::{AcmeStore, Challenge, Issued, Pem};
use crate::config::{Acme, Server};
use crate::net::BoxError;

const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(120));
const NO_SUCH_ACCOUNT: &str = "urn:ietf:params:acme:error:accountDoesNotExist";

pub async fn order(
    acme: &Acme,
    server: &Server,
    store: &AcmeStore,
    name: &str,
) -> Result<Issued, BoxError> {
    let mut order = place(acme, server, store, name).await?;
    let validated = validate(&mut order, acme, store, name).await;
    store.remove(&Challenge::entry_name(name)).await?;
    validated?;
    let key = order.finalize().await?;
    Issued::new(Pem { chain: order.poll_certificate(&POLLING).await?, key })
}

async fn place(
    acme: &Acme,
    server: &Server,
    store: &AcmeStore,
    name: &str,
) -> Result<Order, BoxError> {
    let builder = || Account::builder_with_http(Box::new(CaClient::new(acme, server)));
    let identifiers = [Identifier::Dns(name.to_owned())];
    let wanted = NewOrder::new(&identifiers);
    let entry = format!("account {}", acme.directory);
    if let Some(credentials) = store.get(&entry).await? {
        match builder().from_credentials(credentials).await?.new_order(&wanted).await {
            Err(instant_acme::Error::Api(problem))
                if problem.r#type.as_deref() == Some(NO_SUCH_ACCOUNT) => {}
            placed => return Ok(placed?),
        }
    }
    let contact = acme.email.as_ref().map(|email| format!("mailto:{email}"));
    let contact = contact.as_deref();
    let new = NewAccount {
        contact: contact.as_slice(),
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let binding =
        acme.account_binding.as_ref().map(|(id, key)| ExternalAccountKey::new(id.clone(), key));
    let (account, credentials) =
        builder().create(&new, acme.directory.to_string(), binding.as_ref()).await?;
    store.set(&entry, &credentials).await?;
    Ok(account.new_order(&wanted).await?)
}

async fn validate(
    order: &mut Order,
    acme: &Acme,
    store: &AcmeStore,
    name: &str,
) -> Result<(), BoxError> {
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        // The CA may remember an earlier validation.
        if authorization.status == AuthorizationStatus::Valid {
            continue;
        }
        let (kind, unoffered) = match acme.http_listen {
            Some(_) => (ChallengeType::Http01, "the CA offers no HTTP-01; take http_listen out"),
            None => (ChallengeType::TlsAlpn01, "the CA offers no TLS-ALPN-01; set http_listen"),
        };
        let mut offered = authorization.challenge(kind).ok_or(unoffered)?;
        let proof = offered.key_authorization();
        let challenge = match acme.http_listen {
            Some(_) => Challenge::Http {
                token: offered.token.clone(),
                key_authorization: proof.as_str().to_owned(),
            },
            None => Challenge::TlsAlpn(tls_alpn_certificate(name, proof.digest().as_ref())?),
        };
        store.set(&Challenge::entry_name(name), &challenge).await?;
        offered.set_ready().await?;
    }
    if order.poll_ready(&POLLING).await? == OrderStatus::Ready {
        return Ok(());
    }
    // The reason is in the challenge, not in the order.
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        let challenges = &authorization.refresh().await?.challenges;
        if let Some(problem) = challenges.iter().find_map(|challenge| challenge.error.clone()) {
            return Err(instant_acme::Error::Api(problem).into());
        }
    }
    Err("the CA has declared the order invalid".into())
}
