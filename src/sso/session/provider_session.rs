//! What a logout must tell the provider. It outlasts our session by a moment, since a double click
//! throws away the answer to the request that ended it.

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};

use super::cookies::session_tokens;
use crate::identity::Subject;
use crate::sso::Services;
use crate::sso::sealed::{get_sealed, put_sealed};
use crate::store::{SessionData, Token};
use crate::web::context::RequestContext;

const PURPOSE: &str = "provider session 1";
const LIFETIME: SignedDuration = SignedDuration::from_mins(2);

#[derive(Serialize, Deserialize)]
pub struct ProviderSession {
    pub partner: String,
    /// The NameID and SessionIndex.
    pub idp_session: Option<(Subject, Option<String>)>,
    pub provider_tokens: Option<String>,
}

impl ProviderSession {
    /// Call it before the session ends, which it must do even if this fails.
    pub async fn keep(services: &Services, context: &RequestContext<'_>) {
        let Some(user) = &context.user else { return };
        let name = name_of(user.token, context);
        let until = context.now + LIFETIME;
        if let Err(refusal) =
            put_sealed(services, PURPOSE, &name, &Self::of(&user.data), until).await
        {
            tracing::warn!(cause = refusal.cause, "a logout could not be repeated");
        }
    }

    /// A logout's answer removes the cookie, so a browser that still has it never got that answer.
    pub async fn find(services: &Services, context: &RequestContext<'_>) -> Option<Self> {
        if let Some(user) = &context.user {
            return Some(Self::of(&user.data));
        }
        let token = session_tokens(services, context).next()?;
        get_sealed(services, PURPOSE, &name_of(token, context)).await.ok()?
    }

    /// SAML 2.0 and OpenID providers confirm a logout. From the others, coming back proves nothing.
    pub fn is_logout_confirmed(&self) -> bool {
        self.idp_session.is_some() || self.provider_tokens.is_some()
    }

    fn of(data: &SessionData) -> Self {
        Self {
            partner: data.identity.partner().to_owned(),
            idp_session: data.idp_session.clone(),
            provider_tokens: data.provider_tokens.clone(),
        }
    }
}

/// By host, since the answer removes only that host's cookie.
fn name_of(token: Token, context: &RequestContext) -> String {
    format!("{} {}", context.host.origin, token.family.handle().to_text())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read_whole() {
        let fixture = include_str!("../../../tests/fixtures/provider-session-1.json").trim();
        let session: ProviderSession = serde_json::from_str(fixture).unwrap();
        assert_eq!(serde_json::to_string(&session).unwrap(), fixture);
    }
}
