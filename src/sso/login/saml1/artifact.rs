//! Browser/Artifact, as the destination: trades artifacts for assertions, and those for a session.

use std::sync::Arc;

use http::Method;
use jiff::Timestamp;

use super::finish::finish;
use super::request::resolve_artifacts;
use crate::config::Partner;
use crate::crypto::digest::fingerprint;
use crate::net::Request;
use crate::protocol::saml1::{Artifact, Origin};
use crate::protocol::{MAX_ASSERTIONS, Protocol};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::login::finish::Login;
use crate::sso::session::open::resume;
use crate::store::{Key, Kind};
use crate::web::context::RequestContext;
use crate::web::form::Form;
use crate::web::pages::redirect;
use crate::web::return_url::ReturnUrl;
use crate::web::{Answer, fetch};

/// Whether a request for an app is really a login, arriving at the app's own URL.
pub fn carries_artifact(services: &Services, request: &Request) -> bool {
    let site = &services.config.site;
    request.uri().query().is_some_and(|query| query.contains(&site.artifact_parameter))
        && request.method() == Method::GET
        && artifact_form(services, request).is_ok_and(|form| {
            form.has(&site.artifact_parameter) && form.has(&site.target_parameter)
        })
}

fn artifact_form(services: &Services, request: &Request) -> Result<Form, Refusal> {
    let site = &services.config.site;
    Form::of_query_named(request.uri(), &[&site.artifact_parameter, &site.target_parameter])
}

pub async fn intercept_artifacts(
    services: &Services,
    request: Request,
    context: &RequestContext<'_>,
) -> Answer {
    fetch::refuse_prefetch(request.headers())?;
    if !context.host.shares_session {
        let mut consumer = services.config.site.artifact_url.clone();
        consumer.set_query(request.uri().query());
        return redirect(&consumer);
    }
    consume_artifacts(services, &artifact_form(services, &request)?, context).await
}

pub async fn consume_artifacts(
    services: &Services,
    form: &Form,
    context: &RequestContext<'_>,
) -> Answer {
    let site = &services.config.site;
    let artifacts =
        form.all(&site.artifact_parameter).map(Artifact::parse).collect::<Result<Vec<_>, _>>()?;
    let partner = issuer_of(services, &artifacts)?;
    context.set_partner(&partner.name);
    // Judged first, so that a bad link does not use the artifact up.
    let target = ReturnUrl::validate(
        &services.config,
        form.required(&site.target_parameter)?,
        Some(partner),
    )?;
    target.check_provider(&partner.name)?;

    let texts: Vec<_> = artifacts.iter().map(Artifact::encode).collect();
    let message = fingerprint(&texts.join(" "));
    if let Some(answer) = resume(services, &message, &target, context) {
        return answer;
    }
    let keys: Vec<_> = texts.iter().map(|text| Key::new(Kind::Used, &["artifact", text])).collect();
    let replayed = || Code::Replayed.because("the artifact was used before");
    for key in &keys {
        if services.store.get::<i64>(*key, context.now).await?.is_some() {
            return Err(replayed());
        }
    }
    let login = resolve_artifacts(services, partner, texts.clone()).await;
    let login = login
        .map_err(|refusal| texts.iter().fold(refusal, |refusal, text| refusal.without(text)))?;
    // Only now, so that made-up artifacts take no room.
    let until = login
        .replay_ids()
        .iter()
        .map(|used| used.lapses)
        .fold(context.now + site.artifact_timeout, Timestamp::max);
    for key in keys {
        if services.store.count(key, 1, context.now, until).await? != 1 {
            return Err(replayed());
        }
    }
    let login = Login { partner, verified: login, logout_ref: None, message, return_to: target };
    finish(services, login, context).await
}

fn issuer_of<'a>(
    services: &'a Services,
    artifacts: &[Artifact],
) -> Result<&'a Arc<Partner>, Refusal> {
    let origin = match artifacts {
        [first, rest @ ..]
            if rest.len() < MAX_ASSERTIONS
                && rest.iter().all(|other| other.origin == first.origin) =>
        {
            &first.origin
        }
        _ => {
            return Err(Code::BadArtifact.because(format!(
                "there may be up to {MAX_ASSERTIONS} artifacts, all from one source"
            )));
        }
    };
    services.config.partners.source_of(Protocol::Saml1, origin).ok_or_else(|| {
        Code::UnknownPartner.because(match origin {
            Origin::Source(id) => format!("no partner has source_id = \"{id}\""),
            Origin::Responder(url) => format!("no partner has soap_url = {url:?}"),
        })
    })
}
