//! Logout tokens (OpenID Connect Back-Channel Logout 1.0, section 2.6).

use super::claims;
use super::verifier::TokenVerifier;
use crate::protocol::ReplayId;
use crate::protocol::checks::{Checks, later};
use crate::refusal::{Code, Refusal};
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};

const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
/// For a token that has no `exp`, which the first version of the standard allowed.
const DEFAULT_LIFETIME: SignedDuration = SignedDuration::from_mins(5);

/// The sessions that a provider wants ended. At least one of the two is present.
#[derive(Serialize, Deserialize)]
pub struct EndedSessions {
    pub subject: Option<String>,
    pub sid: Option<String>,
}

impl TokenVerifier<'_> {
    pub fn logout_token(
        self,
        text: &str,
        checks: &mut Checks,
    ) -> Result<(EndedSessions, ReplayId), Refusal> {
        let claims = self.open(text, &[], checks)?;
        self.addressed_to_us(&claims, checks)?;
        let flaw = |what: &str| Code::BadToken.because(format!("the logout token {what}"));
        let issued = claims::required_time(&claims, "iat")?;
        let end = claims::time(&claims, "exp")?.unwrap_or(later(issued, DEFAULT_LIFETIME));
        let id = claims::text(&claims, "jti").ok_or_else(|| flaw("has no `jti`"))?;
        let used = checks.lifetime(id, Some(issued), claims::time(&claims, "nbf")?, Some(end))?;
        if !claims
            .get("events")
            .and_then(|events| events.get(EVENT))
            .is_some_and(|event| event.is_object())
        {
            return Err(flaw("lacks the logout event in `events`"));
        }
        if claims.contains_key("nonce") {
            return Err(flaw("has a `nonce`, so it could pass for an ID token"));
        }
        let owned = |name| claims::text(&claims, name).map(str::to_owned);
        match (owned("sub"), owned("sid")) {
            (None, None) => Err(flaw("has neither `sub` nor `sid`")),
            (subject, sid) => Ok((EndedSessions { subject, sid }, used)),
        }
    }
}
