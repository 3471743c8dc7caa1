//! Takes a partner's request to the instance that can answer it.
//!
//! Instances tell each other who the caller is, under a shared key, and the one that holds the
//! assertion decides whether that caller may have it.

use std::time::Duration;

use http::{Method, StatusCode};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Services;
use super::cas_server::redeem_ticket;
use super::ending::{Ending, end_here, not_by_its_browser};
use super::issued::{Issued, recall, redeem};
use super::queries::answer_query;
use crate::config::{Instance, Instances};
use crate::crypto::random;
use crate::net::{Request, full, read_body};
use crate::protocol::Use;
use crate::protocol::saml1::{Artifact, Inquiry, Origin, Question, Version};
use crate::refusal::{Code, Refusal};
use crate::web::Answer;
use crate::web::context::Visit;
use crate::web::pages::respond;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_BYTES: usize = 16 << 20;
const ERRAND: &str = "errand 1";

#[derive(Serialize, Deserialize)]
struct Errand {
    /// The answer is sealed for this, so it fits no other errand.
    nonce: String,
    sent: Timestamp,
    task: Task,
}

#[derive(Serialize, Deserialize)]
enum Task {
    Answer {
        callers: Vec<String>,
        inquiry: Inquiry,
        version: Version,
    },
    /// Marks an assertion as used, and fails if it was.
    UseUp {
        issuer: String,
        id: String,
        until: Timestamp,
    },
    End(Ending),
}

/// The assertions, or why there are none.
type Outcome = Result<Vec<Issued>, String>;

pub async fn answer_inquiry(
    services: &Services,
    inquiry: &Inquiry,
    version: Version,
    callers: &[String],
    visit: &Visit<'_>,
) -> Result<Vec<Issued>, Refusal> {
    let (question, subject) = inquiry.question.for_the_log();
    tracing::info!(request = %visit.id, client = %visit.client.address, partner = callers.join(","), question, subject, "query");
    let instances = instances_to_ask(services);
    let mut assertions = Vec::new();
    for (holder, part) in split_by_holder(services, inquiry)? {
        let mut answer = match (holder, instances) {
            (Some(holder), Some(all)) => ask(all, holder, &part, version, callers, visit.now).await,
            _ => answer_here(services, &part, version, callers, visit).await,
        };
        // Nothing in a query says which instance the person came through.
        if let (Question::About(..), Some(all)) = (&part.question, instances) {
            for other in &all.others {
                if answer.as_ref().is_err_and(|refusal| {
                    matches!(refusal.code, Code::NothingToTell | Code::InstanceUnreachable)
                }) {
                    answer = ask(all, other, &part, version, callers, visit.now).await.or_else(
                        |refusal| match refusal.code {
                            Code::NothingToTell => answer,
                            _ => Err(refusal),
                        },
                    );
                }
            }
        }
        assertions.extend(answer?);
    }
    Ok(assertions)
}

/// With a shared store, each instance knows all that the others do.
fn instances_to_ask<'a>(services: &'a Services) -> Option<&'a Instances> {
    services.config.site.instances.as_ref().filter(|_| !services.store.is_shared())
}

/// Divides artifacts and IDs among the instances that issued them. `None` is this one.
fn split_by_holder<'a>(
    services: &'a Services,
    inquiry: &Inquiry,
) -> Result<Vec<(Option<&'a Instance>, Inquiry)>, Refusal> {
    let site = &services.config.site;
    let others = || site.instances.iter().flat_map(|all| &all.others);
    let issuer_of =
        |ending: &[u8]| others().position(|other| ending.ends_with(other.id.as_bytes()));
    let (items, make, holders): (_, fn(_) -> _, Vec<_>) = match &inquiry.question {
        Question::About(..) => return Ok(vec![(None, inquiry.clone())]),
        Question::Ticket { ticket, .. } => {
            return Ok(vec![(
                issuer_of(ticket.as_bytes()).and_then(|index| others().nth(index)),
                inquiry.clone(),
            )]);
        }
        Question::AssertionIds(ids) => {
            (ids, Question::AssertionIds, ids.iter().map(|id| issuer_of(id.as_bytes())).collect())
        }
        Question::Artifacts(texts) => {
            let holder = |text: &String| {
                let artifact = Artifact::parse(text)?;
                let mut ours = others().map(|other| other.source_id).chain([site.source_id]);
                match ours.any(|id| artifact.origin == Origin::Source(id)) {
                    true => Ok(issuer_of(&artifact.handle)),
                    false => {
                        Err(Code::BadArtifact.because("the artifact's SourceID is not this site's"))
                    }
                }
            };
            (texts, Question::Artifacts, texts.iter().map(holder).collect::<Result<_, _>>()?)
        }
    };
    let mut groups = std::collections::BTreeMap::<_, Vec<String>>::new();
    for (item, holder) in items.iter().zip(holders) {
        groups.entry(holder).or_default().push(item.clone());
    }
    Ok(groups
        .into_iter()
        .map(|(holder, items)| {
            (holder.and_then(|index| others().nth(index)), inquiry.with_question(make(items)))
        })
        .collect())
}

async fn answer_here(
    services: &Services,
    inquiry: &Inquiry,
    version: Version,
    callers: &[String],
    visit: &Visit<'_>,
) -> Result<Vec<Issued>, Refusal> {
    match &inquiry.question {
        Question::Artifacts(artifacts) => {
            redeem(services, artifacts, inquiry, callers, visit.now).await
        }
        Question::Ticket { ticket, service, renew } => {
            Ok(vec![redeem_ticket(services, ticket, service, *renew, visit.now).await?])
        }
        Question::AssertionIds(ids) => recall(services, ids, inquiry, callers, visit.now).await,
        Question::About(subject, query) => Ok(vec![
            answer_query(services, (subject, query), inquiry, version, callers, visit).await?,
        ]),
    }
}

/// Every instance is told, so that one which is down takes no knowledge with it.
pub async fn use_up(
    services: &Services,
    issuer: &str,
    used: &Use,
    now: Timestamp,
) -> Result<(), Refusal> {
    use_up_here(services, issuer, &used.id, used.remembered_until(), now).await?;
    let Some(all) = instances_to_ask(services) else {
        return Ok(());
    };
    for other in &all.others {
        match send(
            all,
            other,
            Task::UseUp {
                issuer: issuer.to_owned(),
                id: used.id.clone(),
                until: used.remembered_until(),
            },
            now,
        )
        .await
        {
            Ok(outcome) => drop(outcome.map_err(|cause| {
                Code::Replayed.because(format!("instance {}: {cause}", other.id))
            })?),
            Err(refusal) => tracing::warn!(
                cause = refusal.cause,
                "an instance was not told that an assertion is used"
            ),
        }
    }
    Ok(())
}

pub async fn end_at_other_instances(
    services: &Services,
    ending: Ending,
    now: Timestamp,
) -> Result<(), Refusal> {
    let Some(all) = instances_to_ask(services) else { return Ok(()) };
    // All at once, so that one which is down keeps no other from ending its sessions.
    let calls = all.others.iter().map(|other| send(all, other, Task::End(ending.clone()), now));
    for outcome in futures_util::future::join_all(calls).await {
        outcome?.map_err(|_| not_by_its_browser())?;
    }
    Ok(())
}

async fn use_up_here(
    services: &Services,
    issuer: &str,
    id: &str,
    until: Timestamp,
    now: Timestamp,
) -> Result<(), Refusal> {
    match services.store.use_once(&["assertion", issuer, id], now, until).await? {
        true => Ok(()),
        false => Err(Code::Replayed.because(format!("the assertion {id:?} was used before"))),
    }
}

/// The other end of [`send`].
pub async fn run_errand(services: &Services, request: Request, visit: &Visit<'_>) -> Answer {
    let site = &services.config.site;
    let seal = &site
        .instances
        .as_ref()
        .ok_or_else(|| Code::NotFound.because("there is no [[site.instance]]"))?
        .seal;
    let errand: Errand = seal
        .open(ERRAND, &read_body(request.into_body(), crate::xml::MAX_BYTES).await?)
        .ok_or_else(|| {
            Code::UnknownCaller.because("the call was not sealed with our instance_secret")
        })?;
    if visit.now.duration_since(errand.sent).abs() > site.clock_skew + site.assertion_timeout {
        return Err(Code::Expired.because(format!(
            "the other instance's clock says {:.0}; ours, {:.0}",
            errand.sent, visit.now
        )));
    }
    let answer = match &errand.task {
        Task::Answer { callers, inquiry, version } => {
            answer_here(services, inquiry, *version, callers, visit).await
        }
        Task::UseUp { issuer, id, until } => {
            let outcome = use_up_here(services, issuer, id, *until, visit.now).await;
            services.store.flush().await?;
            outcome.map(|()| Vec::new())
        }
        Task::End(ending) => end_here(services, ending, visit).await.map(|()| Vec::new()),
    };
    let outcome: Outcome = match answer {
        Err(refusal)
            if !matches!(
                refusal.code,
                Code::ArtifactUnresolved | Code::NothingToTell | Code::Replayed | Code::Unsigned
            ) =>
        {
            return Err(refusal);
        }
        answer => answer.map_err(|refusal| refusal.cause),
    };
    Ok(respond(StatusCode::OK, "application/octet-stream", seal.close(&errand.nonce, &outcome)?))
}

async fn ask(
    all: &Instances,
    other: &Instance,
    inquiry: &Inquiry,
    version: Version,
    callers: &[String],
    sent: Timestamp,
) -> Result<Vec<Issued>, Refusal> {
    let code = if matches!(inquiry.question, Question::Artifacts(_)) {
        Code::ArtifactUnresolved
    } else {
        Code::NothingToTell
    };
    let task = Task::Answer { callers: callers.to_vec(), inquiry: inquiry.clone(), version };
    send(all, other, task, sent)
        .await?
        .map_err(|cause| code.because(format!("instance {}: {cause}", other.id)))
}

async fn send(
    all: &Instances,
    other: &Instance,
    task: Task,
    sent: Timestamp,
) -> Result<Outcome, Refusal> {
    let errand = Errand { nonce: random::hex::<16>(), sent, task };
    let mut request = Request::new(full(all.seal.close(ERRAND, &errand)?));
    *request.method_mut() = Method::POST;
    let failed = |problem: String| {
        Code::InstanceUnreachable
            .because(format!("instance {} at {}: {problem}", other.id, other.endpoint.url))
    };
    let response = other
        .endpoint
        .call(request, TIMEOUT, MAX_BYTES)
        .await
        .map_err(|error| failed(error.to_string()))?;
    let outcome = all.seal.open(&errand.nonce, response.body());
    outcome.ok_or_else(|| {
        failed(format!(
            "HTTP {} and no sealed answer; see its log, and compare instance_secret",
            response.status()
        ))
    })
}
