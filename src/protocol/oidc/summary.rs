//! What a token says, for people to read. Nothing here is verified.

use super::claims;
use crate::protocol::summary::Summary;
use crate::refusal::Refusal;

pub fn summarise_token(token: &str) -> Result<Summary, Refusal> {
    let parsed = claims::parse(token)?;
    let claims = &parsed.claims;
    let owned = |name| claims::text(claims, name).map(str::to_owned);
    let is_for_access = parsed.header_text("typ").is_some_and(|kind| kind.ends_with("at+jwt"))
        || claims.contains_key("scp");
    let mut summary = Summary {
        kind: if claims.contains_key("events") {
            "oidc-logout-token"
        } else if is_for_access {
            "oauth-access-token"
        } else {
            "oidc-id-token"
        },
        issuer: owned("iss"),
        subject: owned("sub"),
        audience: claims::audiences(claims),
        issued: claims::time(claims, "iat").unwrap_or_default(),
        not_before: claims::time(claims, "nbf").unwrap_or_default(),
        not_on_or_after: claims::time(claims, "exp").unwrap_or_default(),
        ..Summary::default()
    };
    summary.note_attributes(claims::as_attributes(claims));
    Ok(summary)
}
