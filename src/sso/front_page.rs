//! The page at `/`, where no app is: the apps and partner sites that a person may open.

use std::sync::Arc;

use askama::Template;
use http::header::ACCEPT;
use url::Url;

use super::Services;
use super::issue::grant::check_allowed;
use super::session::whoami::whoami;
use crate::config::{App, Config, Destination, DestinationProtocol, Partner};
use crate::net::Request;
use crate::web::access::{self, Access, Action, LoginNeed, Route};
use crate::web::context::{RequestContext, UserSession};
use crate::web::pages::{Link, Notice, redirect};
use crate::web::paths::{LOGOUT_PATH, WHOAMI_PATH, login_url};
use crate::web::{Answer, fetch};

#[derive(Template)]
#[template(path = "front.html")]
struct FrontPage<'a> {
    account: &'a str,
    choices: Vec<Link>,
    whoami: &'a str,
    logout: &'a str,
}

pub fn front_page(services: &Services, request: &Request, context: &RequestContext) -> Answer {
    let config = &services.config;
    if fetch::text(request.headers(), ACCEPT).contains("application/json") {
        return whoami(services, request, context);
    }
    if !context.host.shares_session {
        return redirect(&config.hosts.main.url);
    }
    let Some(user) = &context.user else {
        let link =
            Link { text: "Log in".to_owned(), url: login_url(context.host, "/", None).into() };
        let notice = Notice {
            text: "Log in to see the apps and sites that you may open.",
            link: Some(link),
        };
        let mut page = services.pages.show("You are not logged in", &notice)?;
        *page.status_mut() = http::StatusCode::UNAUTHORIZED;
        return Ok(page);
    };
    let apps = config.apps.iter().filter(|app| may_open(config, app, user, context));
    let apps = apps.map(|app| Link { text: app.name.clone(), url: app.url.to_string() });
    let allowed = config
        .partners
        .destinations()
        .filter(|(_, destination)| check_allowed(destination, user.identity()).is_ok());
    let sites = allowed.filter_map(|(partner, destination)| {
        Some(Link {
            text: partner.label.clone(),
            url: way_to(config, partner, destination)?.into(),
        })
    });
    let page = FrontPage {
        account: user.identity().account(),
        choices: apps.chain(sites).collect(),
        whoami: WHOAMI_PATH,
        logout: LOGOUT_PATH,
    };
    services.pages.ask("You are logged in", &page)
}

/// An app that only wants a fresher login counts too.
fn may_open(config: &Config, app: &App, user: &UserSession, context: &RequestContext) -> bool {
    let route =
        config.hosts.of(&app.url).and_then(|host| Route::find(config, host, app.url.path()).ok());
    route.is_some_and(|route| {
        let access = access::decide(&route, &Action::plain("GET"), Some(user), context.now);
        matches!(access, Access::Allow(_) | Access::LogIn(LoginNeed::Fresh))
    })
}

/// `None` for a partner that only sends queries.
fn way_to(config: &Config, partner: &Arc<Partner>, destination: &Destination) -> Option<Url> {
    let site = &config.site;
    let with = |endpoint: &Url, pairs: &[(&str, &str)]| {
        Url::parse_with_params(endpoint.as_str(), pairs).ok()
    };
    let saml1 = &destination.saml1;
    let by_artifact = saml1
        .artifact_url
        .as_ref()
        .map(|url| (url, &site.artifact_url, site.target_parameter.as_str()));
    if let Some((consumer, transfer, parameter)) =
        by_artifact.or(saml1.post_url.as_ref().map(|url| (url, &site.post_url, "TARGET")))
    {
        let target = destination.start_url.clone().or_else(|| consumer.join("/").ok())?;
        if config
            .partners
            .destination_of(&target)
            .is_some_and(|(owner, _)| Arc::ptr_eq(owner, partner))
        {
            return with(transfer, &[(parameter, target.as_str())]);
        }
    }
    destination.start_url.clone().or_else(|| match destination.protocol {
        DestinationProtocol::Saml2 => with(&site.sso_url, &[("partner", &partner.name)]),
        DestinationProtocol::Wsfed => with(
            &site.wsfed_login_url,
            &[("wa", "wsignin1.0"), ("wtrealm", partner.issuers.first()?)],
        ),
        DestinationProtocol::Saml1 => destination.cas.services.first().cloned(),
    })
}
