//! Carries a logout on to the identity provider.

use url::Url;

use super::saml2::logout::PURPOSE;
use crate::config::{Config, Message, Partner};
use crate::protocol::saml2::{self, Logout};
use crate::protocol::{Protocol, new_id, wsfed};
use crate::refusal::Refusal;
use crate::sso::Services;
use crate::sso::issue::cas::LOGOUT_PATH;
use crate::sso::session::pages::after_logout;
use crate::sso::transport::browser::{Outgoing, new_message, send_by_browser};
use crate::sso::transport::soap::converse;
use crate::store::{Key, Kind};
use crate::web::context::{LoggedIn, Visit};
use crate::web::pages::redirect;
use crate::web::state::FLOW_LIFETIME;

/// The way on through the partner's own logout, if it has one. Our session has ended already.
pub async fn log_out_at_partner(
    services: &Services,
    user: &LoggedIn,
    target: Option<&Url>,
    visit: &Visit<'_>,
) -> Result<Option<crate::net::Response>, Refusal> {
    let Ok(partner) = services.config.partners.require(user.person().partner()) else {
        return Ok(None);
    };
    let (remote, main) = (partner.remote(), &services.config.hosts.main);
    let back = target.cloned().unwrap_or_else(|| main.url_of(LOGOUT_PATH));
    let answer = match (partner.as_source()?.protocol, &remote.logout, user.data.at_partner.clone())
    {
        (Protocol::Saml2, Some(service), Some((subject, index))) => {
            let id = new_id();
            services
                .store
                .put(
                    Key::new(Kind::Sent, &[PURPOSE, &partner.name, &id]),
                    &target.map(Url::as_str),
                    visit.now + FLOW_LIFETIME,
                )
                .await?;
            let outgoing =
                Outgoing { id, service: service.clone(), is_request: true, relay_state: None };
            send_by_browser(services, partner, outgoing, move |_, _, draft| {
                Ok(draft.logout_request(&subject, index.as_deref()))
            })
            .await
        }
        (Protocol::Saml2, None, Some((subject, index))) => {
            let Some(channel) = &remote.soap_logout else { return Ok(None) };
            let url = channel.endpoint.url.clone();
            let ask = move |config: &Config, partner: &Partner, id: &str| {
                let draft = new_message(config, partner, id, Some(&url), Message::Request);
                draft.enveloped(draft.logout_request(&subject, index.as_deref()))
            };
            let answer =
                converse(services, partner, channel, None, ask, |config, answer, _, checks| {
                    saml2::read_logout(answer, false, &config.site.slo_url, checks)
                });
            let is_done = matches!(
                answer.await.inspect_err(|refusal| visit.log_refusal(refusal)),
                Ok(Logout::Response { is_done: true, .. })
            );
            after_logout(services, target.map(Url::as_str), is_done)
        }
        (Protocol::Wsfed, logout, _) => match logout.as_ref().or(remote.login.as_ref()) {
            Some(service) => {
                redirect(&wsfed::sign_out_url(&service.url, &services.config.site.issuer, &back))
            }
            None => return Ok(None),
        },
        (Protocol::Cas | Protocol::Saml1, Some(service), _) => {
            let mut url = service.url.clone();
            url.query_pairs_mut()
                .extend_pairs(partner.speaks(Protocol::Cas).then_some(("service", back)));
            redirect(&url)
        }
        _ => return Ok(None),
    };
    answer.map(Some)
}
