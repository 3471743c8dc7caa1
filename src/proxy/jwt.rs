//! Identity as a signed JWT, for apps that can check that a request came through us.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::{SignedDuration, Timestamp};
use openssl::bn::{BigNum, BigNumContext};
use openssl::ec::{EcGroup, EcKey, EcPoint};
use openssl::ecdsa::EcdsaSig;
use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::pkey::Private;
use openssl::sha::sha256;
use serde_json::{Value, json};

use crate::config::App;
use crate::crypto::seal::Seal;
use crate::identity::Identity;

const LIFETIME: SignedDuration = SignedDuration::from_mins(5);

pub struct JwtSigner {
    issuer: String,
    key: EcKey<Private>,
    key_id: String,
    /// The public key, as a JWK Set.
    pub key_set: Value,
}

impl JwtSigner {
    /// The key follows from the gateway's secret, so it is the same after a restart and on every node.
    pub fn new(issuer: &str, seal: &Seal) -> Result<Self, ErrorStack> {
        let (group, mut context) =
            (EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?, BigNumContext::new()?);
        let [mut order, mut scalar, mut x, mut y] =
            [BigNum::new()?, BigNum::new()?, BigNum::new()?, BigNum::new()?];
        group.order(&mut order, &mut context)?;
        let wide = [seal.tag(&[b"jwt key", b"1"]), seal.tag(&[b"jwt key", b"2"])].concat();
        scalar.nnmod(&*BigNum::from_slice(&wide)?, &order, &mut context)?;
        let mut point = EcPoint::new(&group)?;
        point.mul_generator2(&group, &scalar, &mut context)?;
        point.affine_coordinates(&group, &mut x, &mut y, &mut context)?;

        let (x, y) = (
            URL_SAFE_NO_PAD.encode(x.to_vec_padded(32)?),
            URL_SAFE_NO_PAD.encode(y.to_vec_padded(32)?),
        );
        let key_id = URL_SAFE_NO_PAD.encode(sha256(
            format!(r#"{{"crv":"P-256","kty":"EC","x":"{x}","y":"{y}"}}"#).as_bytes(),
        ));
        Ok(Self {
            issuer: issuer.to_owned(),
            key: EcKey::from_private_components(&group, &scalar, &point)?,
            key_set: json!({ "keys": [{ "kty": "EC", "crv": "P-256", "use": "sig", "alg": "ES256", "kid": key_id, "x": x, "y": y }] }),
            key_id,
        })
    }

    pub(super) fn sign(
        &self,
        app: &App,
        person: &Identity,
        now: Timestamp,
    ) -> Result<String, ErrorStack> {
        let mut claims = serde_json::Map::new();
        for (name, template) in &app.jwt_claims {
            let values = template.expand(person);
            // Libraries expect these two to be arrays, however few their values.
            let is_list = values.len() > 1 || name == "groups" || name == "roles";
            if let Some(first) = values.first() {
                claims.insert(name.clone(), if is_list { json!(values) } else { json!(first) });
            }
        }
        claims.extend(
            [
                ("iss", json!(self.issuer)),
                ("aud", json!(app.jwt_audience)),
                ("sub", json!(person.account())),
                ("partner", json!(person.partner())),
                ("auth_time", json!(person.claims().auth_time.as_second())),
                ("iat", json!(now.as_second())),
                ("exp", json!((now + LIFETIME).as_second())),
            ]
            .map(|(name, value)| (name.to_owned(), value)),
        );
        let header = json!({ "alg": "ES256", "typ": "JWT", "kid": self.key_id });
        let signed =
            [header, claims.into()].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let signature = EcdsaSig::sign(&sha256(signed.as_bytes()), &self.key)?;
        let signature =
            [signature.r().to_vec_padded(32)?, signature.s().to_vec_padded(32)?].concat();
        Ok(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }
}
