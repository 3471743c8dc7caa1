//! Sends someone who has no session to where they can log in.

use url::Url;

use super::password::password_form;
use super::{cas, oidc, saml1, saml2, wsfed};
use crate::config::SourceProtocol;
use crate::identity::LOCAL;
use crate::refusal::Code;
use crate::sso::Services;
use crate::sso::next::LoginRequest;
use crate::sso::session::choice::{CHOICE, CHOICE_ON_TRIAL};
use crate::sso::session::cross_host::ask_main_host;
use crate::sso::session::loops::count_login_start;
use crate::web::Answer;
use crate::web::context::RequestContext;
use crate::web::form::Form;
use crate::web::pages::{Chooser, Link, redirect};
use crate::web::paths::{WHOAMI_PATH, login_url, passive_target};
use crate::web::return_url::{ReturnUrl, absolute};

/// `/_sso/login`, with an optional `target` and `partner`.
pub async fn login_page(services: &Services, form: &Form, context: &RequestContext<'_>) -> Answer {
    let chosen = form.optional("partner")?;
    let wanted = form.optional("target")?;
    let partner = chosen.and_then(|name| services.config.partners.named(name));
    let target = ReturnUrl::validate(
        &services.config,
        &absolute(wanted.unwrap_or(WHOAMI_PATH), context.host),
        partner,
    )?;
    if !context.host.shares_session {
        return begin_login(services, &target, chosen, context).await;
    }
    let logins = startable(services, &target.providers(&services.config));
    match chosen {
        Some(name) if logins.len() > 1 && logins.iter().any(|login| login == name) => {
            context.set_cookie(CHOICE, name, Some(CHOICE_ON_TRIAL))
        }
        None if wanted.is_none() && logins.len() > 1 => {
            return show_chooser(services, target.url.as_str(), &logins, context);
        }
        _ => {}
    }
    if chosen == Some(LOCAL) || (chosen.is_none() && logins == [LOCAL]) {
        target.check_provider(LOCAL)?;
        return password_form(services, &target, "", None, context);
    }
    begin_login(services, &target, chosen, context).await
}

pub async fn begin_login(
    services: &Services,
    target: &ReturnUrl<'_>,
    chosen: Option<&str>,
    context: &RequestContext<'_>,
) -> Answer {
    if !context.host.shares_session {
        return match target.host {
            Some(host) if std::ptr::eq(host, context.host) && chosen.is_none() => {
                count_login_start(services, target.url.as_str(), context).await?;
                ask_main_host(services, target, context)
            }
            _ => redirect(&login_url(&services.config.hosts.main, target.url.as_str(), chosen)),
        };
    }
    let logins = match chosen {
        Some(name) => target.check_provider(name).map(|()| vec![name.to_owned()])?,
        None => target.providers(&services.config),
    };
    ask_to_log_in(
        services,
        &LoginRequest { return_to: target.url.to_string(), providers: logins },
        context,
    )
    .await
}

pub async fn ask_to_log_in(
    services: &Services,
    request: &LoginRequest,
    context: &RequestContext<'_>,
) -> Answer {
    let LoginRequest { return_to: target, providers: logins } = request;
    let startable = startable(services, logins);
    let remembered =
        context.cookie(CHOICE).filter(|name| startable.iter().any(|login| login == name));
    let provider = match startable.as_slice() {
        [only] => Some(only.as_str()),
        _ => remembered,
    };
    if let Some(back) = passive_target(target) {
        return ask_passively(services, provider, &back, context).await;
    }
    match provider {
        Some(name) => send_to(services, name, target, context).await,
        None if startable.is_empty() => {
            Err(Code::LoginElsewhere.because(format!("none of {logins:?} has a login_url")))
        }
        None => show_chooser(services, target, &startable, context),
    }
}

/// Goes straight `back` where the person would have to be shown something.
async fn ask_passively(
    services: &Services,
    provider: Option<&str>,
    back: &Url,
    context: &RequestContext<'_>,
) -> Answer {
    let can_be_passive = |name: &&str| {
        let source =
            services.config.partners.named(name).and_then(|partner| partner.source.as_ref());
        source.is_some_and(|source| match source.protocol {
            SourceProtocol::Saml2(_) | SourceProtocol::Cas(_) | SourceProtocol::Oidc(_) => true,
            SourceProtocol::Saml1(_) | SourceProtocol::Wsfed(_) => false,
        })
    };
    let Some(name) = provider.filter(can_be_passive) else { return redirect(back) };
    send_to(services, name, back.as_str(), context).await.or_else(|refusal| {
        context.log_refusal(&refusal);
        redirect(back)
    })
}

/// Those of `logins` that can be begun from here.
fn startable(services: &Services, logins: &[String]) -> Vec<String> {
    let can_start = |name: &&String| match name.as_str() {
        LOCAL => services.config.login.is_some(),
        name => services.config.partners.require(name).is_ok_and(|partner| partner.can_be_asked()),
    };
    logins.iter().filter(can_start).cloned().collect()
}

fn show_chooser(
    services: &Services,
    target: &str,
    logins: &[String],
    context: &RequestContext,
) -> Answer {
    let link = |name: &String| {
        let label = services
            .config
            .partners
            .named(name)
            .map_or("An account on this site", |partner| &partner.label);
        let note = if context.cookie(CHOICE) == Some(name) { " (used last)" } else { "" };
        Link {
            text: format!("{label}{note}"),
            url: login_url(&services.config.hosts.main, target, Some(name)).into(),
        }
    };
    services
        .pages
        .ask("Choose where to log in", &Chooser { choices: logins.iter().map(link).collect() })
}

async fn send_to(
    services: &Services,
    name: &str,
    target: &str,
    context: &RequestContext<'_>,
) -> Answer {
    tracing::debug!(request = %context.id, partner = name, "login started");
    if name == LOCAL {
        return redirect(&login_url(&services.config.hosts.main, target, Some(LOCAL)));
    }
    let partner = services.config.partners.require(name)?;
    context.set_partner(name);
    count_login_start(services, target, context).await?;
    let service = || {
        partner
            .remote()
            .login
            .clone()
            .ok_or_else(|| Code::LoginElsewhere.because("the partner has no login_url"))
    };
    match &partner.as_source()?.protocol {
        SourceProtocol::Saml1(source) => saml1::request::start(
            &services.config.site,
            partner,
            source,
            service()?.url,
            target,
            context.now,
        ),
        SourceProtocol::Saml2(source) => {
            saml2::sso::start(services, partner, source, service()?, target, context).await
        }
        SourceProtocol::Cas(_) => {
            cas::start(services, partner, service()?.url, target, context).await
        }
        SourceProtocol::Wsfed(_) => {
            wsfed::start(services, partner, &service()?.url, target, context).await
        }
        SourceProtocol::Oidc(source) => {
            oidc::callback::start(services, partner, source, target, context).await
        }
    }
}
