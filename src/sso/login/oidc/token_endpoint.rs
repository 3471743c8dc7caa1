//! Our calls to a provider.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, StatusCode};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};
use serde_json::{Map, Value};
use url::Url;

use super::provider::settings_of;
use crate::config::{AssertionAudience, ClientCredentials, Partner};
use crate::crypto::base64;
use crate::net::{Request, full};
use crate::protocol::oidc::Discovery;
use crate::protocol::oidc::request::{ASSERTION_TYPE, client_assertion};
use crate::refusal::{Code, Refusal};
use crate::sso::services::Services;
use crate::sso::transport::back_channel::{PartnerCall, call_partner};
use crate::sso::transport::verify::offload_for;

pub type JsonObject = Map<String, Value>;

pub enum CallFailure {
    /// The code or the refresh token is no longer good (RFC 6749, section 5.2).
    InvalidGrant(Refusal),
    Other(Refusal),
}

impl From<Refusal> for CallFailure {
    fn from(refusal: Refusal) -> Self {
        Self::Other(refusal)
    }
}

impl From<CallFailure> for Refusal {
    fn from(failure: CallFailure) -> Self {
        let (CallFailure::InvalidGrant(refusal) | CallFailure::Other(refusal)) = failure;
        refusal
    }
}

pub fn text_in<'a>(answer: &'a JsonObject, name: &str) -> Option<&'a str> {
    answer.get(name)?.as_str().filter(|text| !text.is_empty())
}

/// Posts a form with our client credentials. Its first field is a secret, which no error repeats.
pub async fn post_as_client(
    services: &Services,
    partner: &Arc<Partner>,
    discovery: &Discovery,
    url: &Url,
    fields: &[(&str, &str)],
) -> Result<JsonObject, CallFailure> {
    let source = settings_of(partner)?;
    let mut request = Request::default();
    let credentials = add_credentials(services, partner, discovery, &mut request).await?;
    let form = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(fields)
        .extend_pairs(&credentials)
        .finish();
    *request.method_mut() = Method::POST;
    *request.body_mut() = full(form);
    request
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
    let response = send(services, partner, url, request).await?;
    let status = response.status();
    let Ok(answer) = serde_json::from_slice::<JsonObject>(response.body()) else {
        return Err(Code::PartnerFault
            .because(format!("{url} answered HTTP {status}, without JSON"))
            .into());
    };
    let error = text_in(&answer, "error").unwrap_or_default();
    if status == StatusCode::OK && error.is_empty() {
        return Ok(answer);
    }
    let mut description = text_in(&answer, "error_description").unwrap_or_default().to_owned();
    for secret in
        fields.first().map(|(_, value)| *value).into_iter().chain(source.credentials.secret())
    {
        description = description.replace(secret, "[secret]");
    }
    let cause = format!("{url} answered HTTP {status} with the error {error:?}, {description:?}");
    Err(match error {
        "invalid_grant" | "access_denied" | "login_required" | "interaction_required"
            if !status.is_server_error() =>
        {
            CallFailure::InvalidGrant(Code::PartnerRefused.because(cause))
        }
        "invalid_client" => Code::PartnerFault
            .because(format!(
                "{cause}; check client_id and its secret or key, or try client_auth = \
                 \"client_secret_post\""
            ))
            .into(),
        _ => Code::PartnerFault.because(cause).into(),
    })
}

/// Returns those that go into the form.
async fn add_credentials(
    services: &Services,
    partner: &Arc<Partner>,
    discovery: &Discovery,
    request: &mut Request,
) -> Result<Vec<(&'static str, String)>, Refusal> {
    let source = settings_of(partner)?;
    let id = source.registration.client_id.clone();
    let in_form =
        |secret: &String| vec![("client_id", id.clone()), ("client_secret", secret.clone())];
    match &source.credentials {
        ClientCredentials::SecretInForm(secret) => Ok(in_form(secret)),
        ClientCredentials::Secret(secret) if discovery.wants_secret_in_form => Ok(in_form(secret)),
        ClientCredentials::Secret(secret) | ClientCredentials::SecretByBasic(secret) => {
            let pair = format!("{}:{}", escape(&id), escape(secret));
            authorize(request, &format!("Basic {}", base64::encode(pair)))?;
            Ok(Vec::new())
        }
        ClientCredentials::PrivateKeyJwt(audience) => {
            let audience = match audience {
                AssertionAudience::TokenEndpoint => discovery.token_endpoint.to_string(),
                AssertionAudience::Issuer => discovery.issuer.clone(),
            };
            offload_for(services, partner, move |config, partner| {
                let assertion = client_assertion(
                    &id,
                    &audience,
                    partner.mandatory_signer(&config.site)?,
                    Timestamp::now(),
                )?;
                Ok(vec![
                    ("client_id", id),
                    ("client_assertion_type", ASSERTION_TYPE.to_owned()),
                    ("client_assertion", assertion),
                ])
            })
            .await
        }
    }
}

/// RFC 6749, section 2.3.1. As little as will decode right, since some providers do not decode.
fn escape(text: &str) -> impl std::fmt::Display {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    percent_encoding::utf8_percent_encode(text, RESERVED)
}

pub async fn fetch_userinfo(
    services: &Services,
    partner: &Partner,
    url: &Url,
    access_token: &str,
) -> Result<Bytes, Refusal> {
    let mut request = Request::default();
    authorize(&mut request, &format!("Bearer {access_token}"))?;
    let response = send(services, partner, url, request).await?;
    match response.status() {
        StatusCode::OK => Ok(response.into_body()),
        status => Err(Code::PartnerFault.because(format!(
            "{url} answered HTTP {status}; if the ID token has all that you need, set userinfo \
             = false"
        ))),
    }
}

fn authorize(request: &mut Request, credentials: &str) -> Result<(), Refusal> {
    let value = credentials
        .try_into()
        .map_err(|_| Code::PartnerFault.because("the access token does not fit in a header"))?;
    request.headers_mut().insert(AUTHORIZATION, value);
    Ok(())
}

async fn send(
    services: &Services,
    partner: &Partner,
    url: &Url,
    mut request: Request,
) -> Result<http::Response<Bytes>, Refusal> {
    let provider = &settings_of(partner)?.provider;
    let endpoint =
        provider.endpoint(url).map_err(|cause| Code::PartnerUnreachable.because(cause))?;
    request.headers_mut().insert(ACCEPT, HeaderValue::from_static("application/json"));
    let call =
        PartnerCall { endpoint: &endpoint, timeout: provider.timeout, timeout_key: "timeout" };
    call_partner(services, partner, call, request).await
}
