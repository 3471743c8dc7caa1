//! What we ask of a source site: a login, an artifact's assertion, and attributes.

use std::sync::Arc;

use jiff::Timestamp;
use url::Url;

use crate::config::{BackChannel, Config, LoginStyle, Message, Partner};
use crate::protocol::Verified;
use crate::protocol::saml1::{self, RequestDraft};
use crate::protocol::saml2::Binding;
use crate::refusal::Refusal;
use crate::sso::Services;
use crate::sso::transport::soap::converse;
use crate::web::Answer;
use crate::web::context::Visit;
use crate::web::pages::redirect;

pub fn request_saml1_login(
    services: &Services,
    partner: &Arc<Partner>,
    mut url: Url,
    target: &str,
    visit: &Visit,
) -> Answer {
    let (site, source) = (&services.config.site, partner.as_source()?);
    let shire =
        if source.binding == Binding::Artifact { &site.artifact_url } else { &site.post_url };
    let time = visit.now.as_second().to_string();
    url.query_pairs_mut().extend_pairs(match source.login_style {
        LoginStyle::Shibboleth => vec![
            ("providerId", site.issuer.as_str()),
            ("shire", shire.as_str()),
            ("target", target),
            ("time", &time),
        ],
        // Only the artifact profile's parameter can be renamed.
        LoginStyle::Target if partner.remote().responder(None).is_none() => {
            vec![("TARGET", target)]
        }
        LoginStyle::Target => vec![(site.target_parameter.as_str(), target)],
    });
    redirect(&url)
}

pub async fn resolve_artifacts(
    services: &Services,
    partner: &Arc<Partner>,
    artifacts: Vec<String>,
) -> Result<Verified, Refusal> {
    let remote = partner.remote();
    let responder = remote.required_responder(None)?;
    let (count, channel) = (artifacts.len(), responder.channel);
    let ask = move |config: &Config, partner: &Partner, id: &str| {
        saml1_request(config, partner, id)?.resolve(&artifacts)
    };
    converse(services, partner, responder, None, ask, move |_, answer, id, checks| {
        saml1::accept_artifact_response(answer, id, count, channel, checks)
    })
    .await
}

pub async fn fetch_attributes(
    services: &Services,
    partner: &Arc<Partner>,
    authority: &BackChannel,
    login: Verified,
) -> Result<Verified, Refusal> {
    let (subject, channel) = (login.subject().clone(), authority.channel);
    let ask = move |config: &Config, partner: &Partner, id: &str| {
        saml1_request(config, partner, id)?.attributes_of(&subject, &config.site.issuer)
    };
    let answer = converse(services, partner, authority, None, ask, move |_, answer, id, checks| {
        saml1::accept_attributes(answer, id, channel, login.clone(), checks)
    });
    answer
        .await
        .map_err(|Refusal { code, cause }| code.because(format!("the attribute query: {cause}")))
}

pub fn saml1_request<'a>(
    config: &'a Config,
    partner: &Partner,
    id: &'a str,
) -> Result<RequestDraft<'a>, Refusal> {
    let signer = partner.signer(Message::Request, &config.site);
    Ok(RequestDraft { id, version: partner.as_source()?.version, issued: Timestamp::now(), signer })
}
