//! Signs JWTs with ES256 (RFC 7515 and 7518).

#![allow(clippy::disallowed_types, reason = "this module may use OpenSSL")]

use openssl::bn::{BigNum, BigNumContext};
use openssl::ec::{EcGroup, EcKey, EcPoint};
use openssl::ecdsa::EcdsaSig;
use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::pkey::Private;
use serde_json::{Map, Value, json};

use super::base64;
use super::digest::sha256;
use super::seal::Sealer;

pub struct JwtSigner {
    pub issuer: String,
    key: EcKey<Private>,
    key_id: String,
    /// The public key, as a JWK Set.
    pub key_set: Value,
}

impl JwtSigner {
    /// The key follows from the gateway's secret, so it is the same after a restart and on every
    /// node.
    pub fn new(issuer: &str, seal: &Sealer) -> Result<Self, ErrorStack> {
        let group = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?;
        let mut context = BigNumContext::new()?;
        let [mut order, mut scalar, mut x, mut y] =
            [BigNum::new()?, BigNum::new()?, BigNum::new()?, BigNum::new()?];
        group.order(&mut order, &mut context)?;
        let wide = [seal.mac(&[b"jwt key", b"1"]), seal.mac(&[b"jwt key", b"2"])].concat();
        scalar.nnmod(&*BigNum::from_slice(&wide)?, &order, &mut context)?;
        let mut point = EcPoint::new(&group)?;
        point.mul_generator2(&group, &scalar, &mut context)?;
        point.affine_coordinates(&group, &mut x, &mut y, &mut context)?;

        let x = base64::encode_url(x.to_vec_padded(32)?);
        let y = base64::encode_url(y.to_vec_padded(32)?);
        let key_id = base64::encode_url(sha256(
            format!(r#"{{"crv":"P-256","kty":"EC","x":"{x}","y":"{y}"}}"#).as_bytes(),
        ));
        Ok(Self {
            issuer: issuer.to_owned(),
            key: EcKey::from_private_components(&group, &scalar, &point)?,
            key_set: json!({ "keys": [{
                "kty": "EC", "crv": "P-256", "use": "sig", "alg": "ES256",
                "kid": key_id, "x": x, "y": y,
            }] }),
            key_id,
        })
    }

    pub fn sign(&self, claims: Map<String, Value>) -> Result<String, ErrorStack> {
        let header = json!({ "alg": "ES256", "typ": "JWT", "kid": self.key_id });
        let signed =
            [header, claims.into()].map(|part| base64::encode_url(part.to_string())).join(".");
        let signature = EcdsaSig::sign(&sha256(signed.as_bytes()), &self.key)?;
        let signature =
            [signature.r().to_vec_padded(32)?, signature.s().to_vec_padded(32)?].concat();
        Ok(format!("{signed}.{}", base64::encode_url(signature)))
    }
}
