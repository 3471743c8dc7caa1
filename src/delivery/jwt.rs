//! Identity as a signed JWT, for apps that can check that a request came through us.

use jiff::SignedDuration;
use jiff::Timestamp;
use serde_json::json;

use crate::config::App;
use crate::crypto::jwt::JwtSigner;
use crate::identity::Identity;
use crate::refusal::Code;
use crate::refusal::Refusal;

const LIFETIME: SignedDuration = SignedDuration::from_mins(5);
/// Some libraries refuse an `iat` in the future, and the app's clock may be behind ours.
const BACKDATED_BY: SignedDuration = SignedDuration::from_secs(30);

pub fn jwt_for(
    app: &App,
    identity: &Identity,
    signer: &JwtSigner,
    now: Timestamp,
) -> Result<String, Refusal> {
    let mut claims = serde_json::Map::new();
    for (name, template) in &app.jwt_claims {
        let values = template.expand(identity);
        // Libraries expect these two to be arrays, however few their values.
        let is_list = values.len() > 1 || name == "groups" || name == "roles";
        if let Some(first) = values.first() {
            claims.insert(name.clone(), if is_list { json!(values) } else { json!(first) });
        }
    }
    claims.extend(
        [
            ("iss", json!(signer.issuer)),
            ("aud", json!(app.jwt_audience)),
            ("sub", json!(identity.account())),
            ("partner", json!(identity.partner())),
            ("auth_time", json!(identity.claims().auth_time.as_second())),
            ("iat", json!((now - BACKDATED_BY).as_second())),
            ("exp", json!((now + LIFETIME).as_second())),
        ]
        .map(|(name, value)| (name.to_owned(), value)),
    );
    signer.sign(claims).map_err(|error| Code::Internal.because(error))
}
