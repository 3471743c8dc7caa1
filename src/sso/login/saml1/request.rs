//! What we ask of a source site: a login, a logout, an artifact's assertion, and attributes.

use std::sync::Arc;

use jiff::Timestamp;
use url::Url;

use super::verify::{Profile, settings_of};
use crate::config::{BackChannel, Config, LoginStyle, Message, Partner, Saml1Source, Site};
use crate::protocol::saml1::{self, RequestDraft};
use crate::protocol::saml2::Binding;
use crate::protocol::{Verified, new_id};
use crate::refusal::Refusal;
use crate::sso::Services;
use crate::sso::transport::soap::{build_request, soap_call};
use crate::sso::transport::verify::verify;
use crate::web::Answer;
use crate::web::pages::redirect;

pub fn start(
    site: &Site,
    partner: &Partner,
    source: &Saml1Source,
    mut url: Url,
    target: &str,
    now: Timestamp,
) -> Answer {
    let shire =
        if source.binding == Binding::Artifact { &site.artifact_url } else { &site.post_url };
    let time = now.as_second().to_string();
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

/// SAML 1.x has no logout, so this only shows the site's own logout page.
pub fn logout(partner: &Partner) -> Option<Answer> {
    partner.remote().logout.as_ref().map(|service| redirect(&service.url))
}

pub async fn resolve_artifacts(
    services: &Services,
    partner: &Arc<Partner>,
    artifacts: Vec<String>,
) -> Result<Verified, Refusal> {
    let remote = partner.remote();
    let responder = remote.required_responder(None)?;
    let id = new_id();
    let profile = Profile::Artifact {
        request_id: id.clone(),
        artifacts: artifacts.len(),
        channel: responder.channel,
    };
    let request = build_request(services, partner, move |config, partner| {
        new_request(config, partner, &id)?.resolve(&artifacts)
    });
    let answer = soap_call(services, partner, responder, None, request.await?).await?;
    verify(services, partner, answer, move |site, message, checks| {
        profile.verify(site, message, checks)
    })
    .await
}

/// Returns `login` with the attributes that the authority has for its subject.
pub async fn fetch_attributes(
    services: &Services,
    partner: &Arc<Partner>,
    authority: &BackChannel,
    login: Verified,
) -> Result<Verified, Refusal> {
    let id = new_id();
    let request_id = id.clone();
    let subject = login.subject().clone();
    let request = build_request(services, partner, move |config, partner| {
        new_request(config, partner, &id)?.attributes_of(&subject, &config.site.issuer)
    });
    let answer = soap_call(services, partner, authority, None, request.await?).await?;
    let channel = authority.channel;
    verify(services, partner, answer, move |_, message, checks| {
        saml1::accept_attributes(message, &request_id, channel, login.clone(), checks)
    })
    .await
}

fn new_request<'a>(
    config: &'a Config,
    partner: &Partner,
    id: &'a str,
) -> Result<RequestDraft<'a>, Refusal> {
    let signer = partner.signer(Message::Request, &config.site);
    Ok(RequestDraft {
        id,
        version: settings_of(partner)?.version,
        issued: Timestamp::now(),
        signer,
    })
}
