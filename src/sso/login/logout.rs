//! Carries a logout on to the identity provider.

use url::Url;

use super::{cas, oidc, saml1, saml2, wsfed};
use crate::config::SourceProtocol;
use crate::sso::Services;
use crate::sso::session::provider_session::ProviderSession;
use crate::web::Answer;
use crate::web::context::RequestContext;
use crate::web::paths::LOGOUT_PATH;

/// The way on through the partner's own logout, if it has one. Our session has ended already.
pub async fn log_out_at_partner(
    services: &Services,
    session: &ProviderSession,
    target: Option<&Url>,
    context: &RequestContext<'_>,
) -> Option<Answer> {
    let config = &services.config;
    let partner = config.partners.named(&session.partner)?;
    let back = target.cloned().unwrap_or_else(|| config.hosts.main.url_of(LOGOUT_PATH));
    match &partner.source.as_ref()?.protocol {
        SourceProtocol::Saml1(_) => saml1::request::logout(partner),
        SourceProtocol::Saml2(_) => {
            saml2::logout::logout(services, partner, session, target, context).await
        }
        SourceProtocol::Cas(_) => cas::logout(partner, &back),
        SourceProtocol::Wsfed(_) => wsfed::logout(&config.site, partner, &back),
        SourceProtocol::Oidc(source) => {
            oidc::logout::logout(services, partner, source, session, target, context.now).await
        }
    }
}
