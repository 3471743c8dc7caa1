//! What we send to a provider.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use url::Url;

use crate::crypto::base64;
use crate::crypto::digest::{sha1, sha256};
use crate::identity::AuthnRequirements;
use crate::protocol::new_id;
use crate::refusal::Refusal;
use crate::xml::{Digest, Keys, Signer, SigningKey};

/// The configuration may not set these.
pub const OWN_PARAMETERS: [&str; 11] = [
    "client_id",
    "code_challenge",
    "code_challenge_method",
    "nonce",
    "redirect_uri",
    "request",
    "request_uri",
    "response_mode",
    "response_type",
    "scope",
    "state",
];
pub const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const ASSERTION_LIFETIME: SignedDuration = SignedDuration::from_secs(60);

/// OpenID Connect Core, section 3.1.2.1, with PKCE (RFC 7636).
pub struct AuthenticationRequest<'a> {
    pub client_id: &'a str,
    pub redirect_uri: &'a Url,
    pub scopes: &'a [String],
    pub wants_form_post: bool,
    pub state: &'a str,
    pub nonce: &'a str,
    pub code_verifier: &'a str,
    pub requirements: &'a AuthnRequirements,
    /// The operator's own. What a rule requires replaces them.
    pub parameters: &'a BTreeMap<String, String>,
    pub asks_for_auth_time: bool,
}

impl AuthenticationRequest<'_> {
    pub fn url(&self, endpoint: &Url) -> Url {
        let mut url = endpoint.clone();
        url.query_pairs_mut()
            .extend_pairs([
                ("response_type", "code"),
                ("client_id", self.client_id),
                ("redirect_uri", self.redirect_uri.as_str()),
                ("scope", &self.scopes.join(" ")),
                ("state", self.state),
                ("nonce", self.nonce),
                ("code_challenge", &base64::encode_url(sha256(self.code_verifier.as_bytes()))),
                ("code_challenge_method", "S256"),
            ])
            .extend_pairs(self.wants_form_post.then_some(("response_mode", "form_post")))
            .extend_pairs(self.optional_parameters());
        url
    }

    fn optional_parameters(&self) -> BTreeMap<String, String> {
        let mut all = self.parameters.clone();
        if self.asks_for_auth_time {
            let claims = json!({ "id_token": { "auth_time": { "essential": true } } });
            all.entry("claims".to_owned()).or_insert_with(|| claims.to_string());
        }
        if let Some(max_age) = self.requirements.max_age {
            // Only `max_age` obliges the provider to state `auth_time`.
            all.insert("max_age".to_owned(), max_age.as_secs().to_string());
            let prompts = all.get("prompt").into_iter().flat_map(|prompts| prompts.split(' '));
            let prompts: Vec<_> =
                prompts.filter(|prompt| *prompt != "login").chain(["login"]).collect();
            all.insert("prompt".to_owned(), prompts.join(" "));
        }
        if self.requirements.is_passive {
            all.insert("prompt".to_owned(), "none".to_owned());
        }
        if !self.requirements.methods.is_empty() {
            all.insert("acr_values".to_owned(), self.requirements.methods.join(" "));
        }
        all
    }
}

/// For `private_key_jwt` (OpenID Connect Core, section 9).
pub fn client_assertion(
    client_id: &str,
    audience: &str,
    signer: Signer,
    now: Timestamp,
) -> Result<String, Refusal> {
    let thumbprint = thumbprint(signer.key);
    let header = json!({ "alg": "RS256", "typ": "JWT", "kid": thumbprint, "x5t": thumbprint });
    let claims = json!({
        "iss": client_id,
        "sub": client_id,
        "aud": audience,
        "jti": new_id(),
        "iat": now.as_second(),
        "exp": (now + ASSERTION_LIFETIME).as_second(),
    });
    let signed = [header, claims].map(|part| base64::encode_url(part.to_string())).join(".");
    let signature = Signer { digest: Digest::Sha256, ..signer }.sign_bytes(signed.as_bytes())?;
    Ok(format!("{signed}.{}", base64::encode_url(signature)))
}

/// The keys that verify our client assertions, as a JWK Set.
pub fn client_keys(keys: &Keys) -> serde_json::Value {
    let describe = |key: &SigningKey| {
        let [n, e] = key.modulus_and_exponent()?.map(base64::encode_url);
        Some(
            json!({ "kty": "RSA", "use": "sig", "alg": "RS256", "kid": thumbprint(key), "n": n, "e": e }),
        )
    };
    json!({ "keys": keys.iter().filter_map(describe).collect::<Vec<_>>() })
}

/// Entra ID finds the certificate by it.
fn thumbprint(key: &SigningKey) -> String {
    base64::encode_url(sha1(&base64::decode(&key.certificate_base64).unwrap_or_default()))
}
