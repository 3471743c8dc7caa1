//! Takes a partner's request to the instance that can answer it.

use jiff::Timestamp;

use super::queries::answer_query;
use crate::config::{Instance, Instances};
use crate::protocol::saml1::{Artifact, Inquiry, Origin, Question, Version};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::issue::issued::{Issued, recall};
use crate::sso::issue::tickets::{redeem, redeem_ticket};
use crate::sso::transport::instances::{Task, instances_to_ask, send};
use crate::web::context::Visit;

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

/// Divides artifacts and IDs among the instances that issued them. `None` is this one.
pub fn split_by_holder<'a>(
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

pub async fn answer_here(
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

pub async fn ask(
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
