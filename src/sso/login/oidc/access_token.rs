//! Access tokens from an app's OpenID providers.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use super::provider::{Sender, claimed_sender, provider_of, settings_of, verify_token};
use super::token_endpoint::post_as_client;
use crate::config::{App, Partner};
use crate::identity::{AccountMapper, Identity};
use crate::protocol::Verified;
use crate::protocol::oidc::Holder;
use crate::refusal::{Code, Refusal};
use crate::sso::login::account::{MACHINE_PREFIX, find_account, tenant_prefix};
use crate::sso::services::Services;
use crate::sso::session::bearer::CheckedToken;
use crate::sso::transport::verify::checks_for;

/// How long a node trusts a token before it verifies it, or asks the provider, again.
const RECHECK_AFTER: SignedDuration = SignedDuration::from_secs(60);

pub async fn check_access_token(
    services: &Services,
    app: &App,
    token: &str,
    now: Timestamp,
) -> Result<CheckedToken, Refusal> {
    check(services, app, token, now).await.map_err(|refusal| match refusal.code.status() {
        500.. => refusal,
        _ => Code::InvalidToken.because(refusal),
    })
}

async fn check(
    services: &Services,
    app: &App,
    token: &str,
    now: Timestamp,
) -> Result<CheckedToken, Refusal> {
    let audience = app.bearer_audience.as_deref().unwrap_or_default();
    let partners: Vec<_> = services
        .config
        .partners
        .oidc_sources()
        .filter(|(partner, _)| app.login.allows(&partner.name))
        .collect();
    let is_jwt = token.starts_with("ey") && token.matches('.').count() == 2;
    let partner = match partners.as_slice() {
        [(only, _)] => only,
        _ if is_jwt => claimed_sender(partners.iter().copied(), token)?,
        // Asking each in turn would hand one provider's token to another.
        _ => {
            return Err(Code::BadToken
                .because("it is no JWT, and the app has several providers that it could be from"));
        }
    };
    let (verified, holder) = if is_jwt {
        verify_token(services, partner, Sender::Anyone, |verifier, checks| {
            verifier.access_token(token, audience, checks)
        })
        .await?
    } else {
        introspect(services, partner, token, audience).await?
    };
    let longest = now + services.config.sessions.lifetime;
    let expires = verified.session_ends.map_or(longest, |end| end.min(longest));
    let identity = identify(services, partner, verified, holder, now).await?;
    Ok(CheckedToken { identity, expires, recheck_after: RECHECK_AFTER, entry: None })
}

async fn introspect(
    services: &Services,
    partner: &Arc<Partner>,
    token: &str,
    audience: &str,
) -> Result<(Verified, Holder), Refusal> {
    let source = settings_of(partner)?;
    let provider = provider_of(source).await?;
    let url = provider.discovery.introspection_endpoint.as_ref().ok_or_else(|| {
        Code::BadToken.because("it is no JWT, and the provider has no introspection_endpoint")
    })?;
    let fields = [("token", token), ("token_type_hint", "access_token")];
    let answer = post_as_client(services, partner, &provider.discovery, url, &fields).await?;
    let mut checks = checks_for(&services.config, partner, Timestamp::now())?;
    source.verifier(&provider).introspected(answer, audience, &mut checks)
}

async fn identify(
    services: &Services,
    partner: &Arc<Partner>,
    verified: Verified,
    holder: Holder,
    now: Timestamp,
) -> Result<Identity, Refusal> {
    match holder {
        Holder::Person => Ok(find_account(services, partner, verified, now).await?.into_identity()),
        Holder::Machine(client) => {
            let mapper = AccountMapper {
                scope: partner.as_source()?.account.scope.clone(),
                ..AccountMapper::unchanged()
            };
            let mut claims = verified.into_claims();
            claims.subject = format!("{MACHINE_PREFIX}{}{client}", tenant_prefix(partner, &claims));
            Identity::new(&partner.name, claims, &mapper)
        }
    }
}
