//! A login that we asked a partner for, bound to the browser that was sent there.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use url::Url;

use super::finish::{Login, finish_login};
use crate::config::Partner;
use crate::identity::AuthnRequirements;
use crate::protocol::{Protocol, Verified};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::next::LoginRequest;
use crate::sso::session::open::{LogoutRef, go_to};
use crate::store::{Error, Key, Kind};
use crate::web::Answer;
use crate::web::context::RequestContext;
use crate::web::paths::{LOGIN_PATH, WHOAMI_PATH, passive_target, wants_passive_login};
use crate::web::return_url::{ReturnUrl, absolute, is_url};
use crate::web::state::{FLOW_LIFETIME, begin_flow, end_flow, fits_in_flow, flow_state};

const PURPOSE: &str = "login";

/// The partner, the target if it fits, and the microsecond of our request. A tuple keeps it short.
#[derive(Serialize, Deserialize)]
struct PendingLoginCookie(String, Option<String>, #[serde(default)] Option<i64>);

/// A login on its way in.
pub struct Pending<'a> {
    pub partner: &'a Arc<Partner>,
    /// `None` if it began at the partner.
    pub flow: Option<String>,
    /// When we asked for it.
    pub asked: Option<Timestamp>,
    pub target: ReturnUrl<'a>,
}

/// Returns the ID that the partner must bring back, and what to ask of it.
pub async fn expect_login(
    services: &Services,
    partner: &Arc<Partner>,
    target: &str,
    context: &RequestContext<'_>,
) -> Result<(String, AuthnRequirements), Refusal> {
    let requirements = ReturnUrl::validate(&services.config, target, Some(partner))?.requirements();
    // A bare path is taken to be on public_url.
    let path = target
        .strip_prefix(&services.config.hosts.main.origin)
        .filter(|path| path.starts_with('/') && !path.starts_with("//"));
    let mut state = PendingLoginCookie(
        partner.name.clone(),
        Some(path.unwrap_or(target).to_owned()),
        Some(context.now.as_microsecond()),
    );
    // A long target waits in the store, so that many tabs do not make the cookies too large.
    let is_short = fits_in_flow(&services.seal, &state, context);
    if !is_short {
        state.1 = None;
    }
    let id = begin_flow(&services.seal, PURPOSE, &state, context)?;
    // A login that was itself a restart gets none, or a browser without cookies would go round.
    if context.foreign_flow.get().is_none() {
        let restart = (&partner.name, &state.1);
        let _ = services.store.put(restart_key(&id), &restart, context.now + FLOW_LIFETIME).await;
    }
    if !is_short {
        match services
            .store
            .put(Key::new(Kind::Pending, &[PURPOSE, &id]), &target, context.now + FLOW_LIFETIME)
            .await
        {
            // Anyone can fill this quota, so the login goes on, and ends at the app's first page.
            Err(Error::Full(what)) => {
                tracing::warn!(request = %context.id, "a long target was not kept: the store holds {what}")
            }
            outcome => outcome?,
        }
    }
    Ok((id, requirements))
}

pub fn has_pending(services: &Services, id: &str, context: &RequestContext) -> bool {
    flow_state::<PendingLoginCookie>(&services.seal, PURPOSE, id, context).is_some()
}

/// The login that this browser began as `id`.
pub async fn find_pending<'a>(
    services: &'a Services,
    protocol: Protocol,
    id: &str,
    context: &RequestContext<'_>,
) -> Result<Pending<'a>, Refusal> {
    let Some(PendingLoginCookie(name, target, asked)) =
        flow_state(&services.seal, PURPOSE, id, context)
    else {
        context.foreign_flow.get_or_init(|| id.to_owned());
        context.set_retry_url(services.config.hosts.main.url_of(LOGIN_PATH).as_str());
        return Err(if context.cookies.is_empty() {
            Code::NoCookie.because(
                "the browser sent none of our cookies; it blocks them, or the login was begun in \
                 another",
            )
        } else {
            Code::NotBegun.because(
                "this browser has no such login under way: it is finished, over 30 minutes old, \
                 or another browser's",
            )
        });
    };
    let partner =
        services.config.partners.require(&name).ok().filter(|partner| partner.speaks(protocol));
    let partner = partner.ok_or_else(|| {
        Code::UnknownPartner
            .because(format!("the login was begun with `{name}`, which does not speak {protocol}"))
    })?;
    context.set_partner(&name);
    let target = match target {
        Some(target) => target,
        None => services
            .store
            .get(Key::new(Kind::Pending, &[PURPOSE, id]), context.now)
            .await?
            .unwrap_or_else(|| default_app_url(services, partner)),
    };
    let target = ReturnUrl::validate(&services.config, &target, Some(partner))?;
    context.set_retry_url(target.url.as_str());
    // It gets one answer, and a site may ask at every page.
    if wants_passive_login(&target.url) {
        end_flow(id, context);
    }

    Ok(Pending {
        partner,
        flow: Some(id.to_owned()),
        asked: asked.and_then(|asked| Timestamp::from_microsecond(asked).ok()),
        target,
    })
}

/// Where the partner's request waits, if this request is part of a passive login. However that has
/// failed, the partner gets an answer and the person sees no page.
pub fn after_passive_login(context: &RequestContext) -> Option<Url> {
    passive_target(context.retry_url()?)
}

/// The login to begin in place of one that another browser began, if its page is known. It is
/// given once.
pub async fn login_to_restart(
    services: &Services,
    context: &RequestContext<'_>,
) -> Option<LoginRequest> {
    let id = context.foreign_flow.get()?;
    let (partner, target): (String, Option<String>) =
        services.store.take(restart_key(id), context.now).await.ok()??;
    let target = match target {
        Some(target) => target,
        None => services
            .store
            .get(Key::new(Kind::Pending, &[PURPOSE, id]), context.now)
            .await
            .ok()??,
    };
    Some(LoginRequest {
        return_to: absolute(&target, &services.config.hosts.main),
        providers: vec![partner],
    })
}

fn restart_key(id: &str) -> Key {
    Key::new(Kind::Restart, &[id])
}

/// A login that began at the partner. `relay_state` may say where it is going.
pub fn unsolicited<'a>(
    services: &'a Services,
    partner: &'a Arc<Partner>,
    relay_state: Option<&str>,
    context: &RequestContext,
) -> Result<Pending<'a>, Refusal> {
    context.set_partner(&partner.name);
    let home = default_app_url(services, partner);
    if !partner.as_source()?.protocol.allows_unsolicited() {
        context.set_retry_url(&home);
        return Err(Code::NotBegun.because(
            "this browser did not ask for this login; to take logins that begin at the partner, \
             set allow_unsolicited = true",
        ));
    }
    let target = ReturnUrl::validate(
        &services.config,
        relay_state.filter(|state| is_url(state)).unwrap_or(&home),
        Some(partner),
    )?;
    Ok(Pending { partner, flow: None, asked: None, target })
}

/// Back and reload present a message again, after its flow and so its target are gone.
pub fn resume_at_default_app(
    services: &Services,
    message: &str,
    context: &RequestContext,
) -> Option<Answer> {
    let partner = services.config.partners.require(context.identity()?.partner()).ok()?;
    let user = context.user.as_ref().filter(|user| user.data.opened_by == message)?;
    Some(
        ReturnUrl::validate(&services.config, &default_app_url(services, partner), None)
            .and_then(|target| go_to(services, &target, user.identity(), context)),
    )
}

/// One request is answered once, however many assertions the partner makes for it.
pub async fn finish_pending(
    services: &Services,
    pending: Pending<'_>,
    verified: Verified,
    logout_ref: Option<LogoutRef>,
    message: String,
    context: &RequestContext<'_>,
) -> Answer {
    if let Some(id) = &pending.flow {
        if !services
            .store
            .use_once(&[PURPOSE, id], context.now, context.now + FLOW_LIFETIME)
            .await?
        {
            return Err(Code::Replayed.because("this login request was answered before"));
        }
        end_flow(id, context);
        services.store.take::<(String, Option<String>)>(restart_key(id), context.now).await?;
    }
    let login = Login {
        partner: pending.partner,
        verified,
        logout_ref,
        message,
        return_to: pending.target,
    };
    finish_login(services, login, context).await
}

/// The first app that takes the partner's people.
fn default_app_url(services: &Services, partner: &Arc<Partner>) -> String {
    let app = services.config.apps.iter().find(|app| app.login.allows(&partner.name));
    app.map_or(WHOAMI_PATH.to_owned(), |app| app.url.to_string())
}
