//! The step in which every login ends: open a session, go to the target.

use std::sync::Arc;

use jiff::Timestamp;

use super::back_channel::fetch_attributes;
use super::cookies::{session_tokens, set_session_cookie};
use super::entry::remember_choice;
use super::instances::use_up;
use super::logout::end_session;
use super::loops::{note_login, tries_so_far};
use super::post_to_target::post_to_target;
use super::refresh::offload_for;
use super::{Services, cas_login, single_logout};
use crate::config::{Config, Partner, Source};
use crate::identity::{AccountRule, Identity, Subject, split_dn};
use crate::protocol::{Checks, Expected, Protocol, Verified};
use crate::refusal::{Code, Refusal};
use crate::store::{Lineage, Session, SessionData, Token};
use crate::telemetry::metrics::METRICS;
use crate::web::Answer;
use crate::web::context::Visit;
use crate::web::pages::redirect;
use crate::web::paths::hand_off_url;
use crate::web::return_url::Target;

/// Uses up a verified login's assertions, finds its account and admits it. `message` is a
/// [`fingerprint`] of what the browser presented.
pub async fn finish_login(
    services: &Services,
    partner: &Arc<Partner>,
    mut login: Verified,
    message: String,
    target: &Target<'_>,
    visit: &Visit<'_>,
) -> Answer {
    let source = partner.as_source()?;
    for used in login.uses() {
        use_up(services, partner.issuers.first().unwrap_or(&partner.name), used, visit.now).await?;
    }
    if let Some(authority) = &source.attribute_authority {
        login = fetch_attributes(services, partner, authority, login).await?;
    }
    let (subject, index, ends) =
        (login.subject().clone(), login.session_index.clone(), login.session_ends);
    let identify =
        |partner: &Partner| Identity::new(&partner.name, login, &partner.as_source()?.account);
    let identity = match source.account.rule {
        AccountRule::Script(_) => {
            offload_for(services, partner, |_, partner| identify(partner)).await?
        }
        AccountRule::Mapping(_) => identify(partner)?,
    };
    warn_of_doubtful_account(partner, source, &subject, &identity);
    let mut data = SessionData::new(identity, message);
    match source.protocol {
        Protocol::Saml2 if !subject.name.is_empty() => {
            data.handle = Some(single_logout::handle_of(&partner.name, &subject.name));
            data.at_partner = Some((subject, index));
        }
        Protocol::Cas => data.handle = index.as_deref().map(cas_login::handle_of),
        _ => {}
    }
    admit(services, data, ends, target, visit).await
}

/// `ends` is when the partner wants the session to be over.
pub async fn admit(
    services: &Services,
    mut data: SessionData,
    ends: Option<Timestamp>,
    target: &Target<'_>,
    visit: &Visit<'_>,
) -> Answer {
    let identity = &data.identity;
    target.admits(identity.partner())?;
    if let Some(app) = target.app {
        app.login.check_account(identity)?;
    }
    // Sending the person round again would only bring the same answer.
    if target.needs_fresh_login(&services.config, identity, visit.now)
        && tries_so_far(target.url.as_str(), visit) > 0
    {
        let claims = identity.claims();
        return Err(Code::LoginTooWeak.because(format!(
            "the person authenticated at {:.0} by {:?}, which does not meet the rule's max_age or auth_method",
            claims.auth_time, claims.auth_method
        )));
    }
    let response = go_to(services, target, identity, visit)?;

    // The same person's earlier sessions live on for other tabs, and end along with this one.
    let mut lineage = session_tokens(services, visit)
        .map(|token| token.lineage)
        .find(|lineage| lineage.belongs_to(identity, &services.seal));
    if let Some(earlier) = lineage
        && services.store.is_closed(earlier.handle(), visit.now).await?
    {
        lineage = None;
    }
    if lineage.is_none() {
        end_session(services, visit).await?;
    }
    let token =
        Token::generate(lineage.unwrap_or_else(|| Lineage::begin(identity, &services.seal)));
    data.lineage = token.lineage.handle();
    let expires =
        (visit.now + services.config.sessions.lifetime).min(ends.unwrap_or(Timestamp::MAX));
    if !services.keeps_assertions {
        data.identity.forget_assertions();
    }
    services.store.open(Session::new(token.id(), &data, visit.now, expires)?).await?;
    note_login(services, token.id(), target.url.as_str(), visit).await?;
    METRICS.logins.with_label_values(&[data.identity.partner()]).inc();
    tracing::info!(
        request = %visit.id,
        client = %visit.client.address,
        partner = data.identity.partner(),
        account = data.identity.account(),
        subject = data.identity.claims().subject,
        "login"
    );
    set_session_cookie(services, token, visit)?;
    remember_choice(services, data.identity.partner(), visit);
    Ok(response)
}

/// Back and reload present a message again. In the session that it opened, that is no replay.
pub fn resume(
    services: &Services,
    message: &str,
    target: &Target,
    visit: &Visit,
) -> Option<Answer> {
    visit.offer(target.url.as_str());
    let person = visit.user.as_ref().filter(|user| user.data.opened_by == message)?.person();
    Some(target.admits(person.partner()).and_then(|()| go_to(services, target, person, visit)))
}

pub fn go_to(services: &Services, target: &Target, person: &Identity, visit: &Visit) -> Answer {
    match (target.host, person.claims().assertions.as_slice()) {
        (Some(host), _) if !host.shares_session && !std::ptr::eq(host, visit.host) => {
            redirect(&hand_off_url(host, &target.url))
        }
        (_, assertions @ [_, ..]) if target.is_posted_to => {
            post_to_target(services, &target.url, assertions)
        }
        _ => redirect(&target.url),
    }
}

fn warn_of_doubtful_account(
    partner: &Partner,
    source: &Source,
    subject: &Subject,
    identity: &Identity,
) {
    let is_transient = subject.format.as_ref().is_some_and(|format| format.ends_with(":transient"));
    if is_transient && identity.account() == subject.name {
        tracing::warn!(
            partner = partner.name,
            "the account is a name that changes at every login; set `account` to an attribute"
        );
    }
    if let Some(first_branch) = &source.first_branch
        && let Some((_, branch)) = split_dn(&subject.name)
        && let first = first_branch.get_or_init(|| branch.to_owned())
        && !first.eq_ignore_ascii_case(branch)
    {
        tracing::warn!(
            partner = partner.name,
            branches = ?[first, branch],
            "people of the same name in two branches would share an account; set `account`"
        );
    }
}

/// The checks for a login from `partner`.
pub fn checks_for<'a>(
    config: &'a Config,
    partner: &'a Partner,
    now: Timestamp,
) -> Result<Checks<'a>, Refusal> {
    let (site, source, remote) = (&config.site, partner.as_source()?, partner.remote());
    if let Some(end) = remote.valid_until.filter(|end| *end <= now) {
        return Err(
            Code::MetadataExpired.because(format!("the metadata's validUntil was {end:.0}"))
        );
    }
    let mut audiences = vec![site.issuer.clone()];
    if source.protocol == Protocol::Saml1 {
        audiences.extend([&site.artifact_url, &site.post_url].map(ToString::to_string));
    }
    audiences.extend(
        site.instances.iter().flat_map(|all| &all.others).map(|other| other.issuer.clone()),
    );
    audiences.extend(source.audiences.iter().cloned());
    Ok(Checks::new(Expected {
        protocol: source.protocol,
        issuers: &partner.issuers,
        verifier: remote.verifier.clone(),
        require_signature: partner.require_signature,
        keys: &site.keys,
        audiences,
        require_audience: source.require_audience,
        scopes: remote.scopes.clone(),
        now,
        clock_skew: site.clock_skew,
        default_lifetime: site.assertion_timeout,
    }))
}
