//! Verifies signed JWTs with the keys of a JWK Set (RFC 7515, 7517 and 7518).
//!
//! A key never comes from the token: `jku`, `jwk`, `x5u` and `x5c` in its header are not read.

use aws_lc_rs::signature::{
    self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm,
};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::base64;

/// Room for the 200 groups that Entra ID sends at most, several times over.
const MAX_BYTES: usize = 64 * 1024;
const MAX_KEYS: usize = 100;
/// Bounds the work for a token that names no key.
const MAX_KEYS_TRIED: usize = 8;

/// `none` and the HMACs are left out on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub enum JwsAlgorithm {
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    ES512,
    #[serde(alias = "Ed25519")]
    EdDSA,
}

enum Scheme {
    Rsa(&'static RsaParameters),
    /// With the name of the curve that the key must have.
    Curve(&'static str, &'static dyn VerificationAlgorithm),
}

impl JwsAlgorithm {
    pub fn named(name: &str) -> Option<Self> {
        serde_json::from_value(name.into()).ok()
    }

    fn scheme(self) -> Scheme {
        match self {
            Self::RS256 => Scheme::Rsa(&signature::RSA_PKCS1_2048_8192_SHA256),
            Self::RS384 => Scheme::Rsa(&signature::RSA_PKCS1_2048_8192_SHA384),
            Self::RS512 => Scheme::Rsa(&signature::RSA_PKCS1_2048_8192_SHA512),
            Self::PS256 => Scheme::Rsa(&signature::RSA_PSS_2048_8192_SHA256),
            Self::PS384 => Scheme::Rsa(&signature::RSA_PSS_2048_8192_SHA384),
            Self::PS512 => Scheme::Rsa(&signature::RSA_PSS_2048_8192_SHA512),
            Self::ES256 => Scheme::Curve("P-256", &signature::ECDSA_P256_SHA256_FIXED),
            Self::ES384 => Scheme::Curve("P-384", &signature::ECDSA_P384_SHA384_FIXED),
            Self::ES512 => Scheme::Curve("P-521", &signature::ECDSA_P521_SHA512_FIXED),
            Self::EdDSA => Scheme::Curve("Ed25519", &signature::ED25519),
        }
    }
}

/// A token that has been taken apart. Nothing in it is verified.
pub struct Jws<'t> {
    pub header: Map<String, Value>,
    pub claims: Map<String, Value>,
    signed: &'t str,
    signature: Vec<u8>,
}

impl<'t> Jws<'t> {
    pub fn parse(text: &'t str) -> Result<Self, String> {
        if text.len() > MAX_BYTES {
            return Err(format!("it has more than {MAX_BYTES} bytes"));
        }
        if text.matches('.').count() == 4 {
            return Err("it is encrypted; turn token encryption off at the provider".to_owned());
        }
        let object = |part: &str| serde_json::from_slice(&base64::decode_url(part)?).ok();
        let parts = || {
            let (signed, signature) = text.rsplit_once('.')?;
            let (header, claims) = signed.split_once('.')?;
            Some(Self {
                header: object(header)?,
                claims: object(claims)?,
                signed,
                signature: base64::decode_url(signature)?,
            })
        };
        parts().ok_or_else(|| "it is not a signed JWT".to_owned())
    }

    pub fn header_text(&self, name: &str) -> Option<&str> {
        self.header.get(name)?.as_str()
    }
}

#[derive(Deserialize)]
pub struct Jwk {
    /// Entra ID states which of its issuers may use the key.
    pub issuer: Option<String>,
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

impl Jwk {
    fn fits(&self, algorithm: JwsAlgorithm) -> bool {
        let is_of_its_kind = match algorithm.scheme() {
            Scheme::Rsa(_) => self.kty == "RSA",
            Scheme::Curve(name, _) => self.crv.as_deref() == Some(name),
        };
        is_of_its_kind
            && self.alg.as_deref().is_none_or(|own| JwsAlgorithm::named(own) == Some(algorithm))
    }

    fn verify(&self, algorithm: JwsAlgorithm, token: &Jws) -> Option<()> {
        // Some providers pad these, or use the standard alphabet.
        let bytes = |field: &Option<String>| {
            base64::decode(&field.as_ref()?.replace('-', "+").replace('_', "/"))
        };
        let message = token.signed.as_bytes();
        match algorithm.scheme() {
            Scheme::Rsa(parameters) => {
                // Java writes a zero in front.
                let n: Vec<_> = bytes(&self.n)?.into_iter().skip_while(|byte| *byte == 0).collect();
                RsaPublicKeyComponents { n, e: bytes(&self.e)? }
                    .verify(parameters, message, &token.signature)
                    .ok()
            }
            Scheme::Curve(_, curve) => {
                let point = match bytes(&self.y) {
                    // Uncompressed (SEC 1, section 2.3.3).
                    Some(y) => [vec![4], bytes(&self.x)?, y].concat(),
                    None => bytes(&self.x)?,
                };
                UnparsedPublicKey::new(curve, point).verify(message, &token.signature).ok()
            }
        }
    }
}

pub struct KeySet(Vec<Jwk>);

impl KeySet {
    /// A key that cannot be read is passed over, so that it does not take the others with it.
    pub fn read(document: &Value) -> Result<Self, String> {
        let listed = document.get("keys").and_then(Value::as_array).into_iter().flatten();
        let keys = listed.filter_map(|key| Jwk::deserialize(key).ok());
        let for_signing =
            keys.filter(|key| key.purpose.as_deref().is_none_or(|purpose| purpose == "sig"));
        let keys: Vec<_> = for_signing.take(MAX_KEYS).collect();
        if keys.is_empty() { Err("it lists no signing key".to_owned()) } else { Ok(Self(keys)) }
    }

    /// The key that signed `token`.
    pub fn signer_of(&self, token: &Jws, algorithm: JwsAlgorithm) -> Result<&Jwk, String> {
        let id = token.header_text("kid");
        let is_named = |key: &&Jwk| id.is_none() || key.kid.is_none() || key.kid.as_deref() == id;
        let mut candidates =
            self.0.iter().filter(|key| key.fits(algorithm)).filter(is_named).take(MAX_KEYS_TRIED);
        candidates.find(|key| key.verify(algorithm, token).is_some()).ok_or_else(|| {
            let known: Vec<_> = self.0.iter().filter_map(|key| key.kid.as_deref()).collect();
            format!(
                "none of the provider's keys verifies it; its `kid` is {:?}, and theirs are \
                 {known:?}",
                id.unwrap_or("absent")
            )
        })
    }
}
