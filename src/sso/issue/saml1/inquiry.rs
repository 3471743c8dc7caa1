//! Takes a partner's request to the instance that can answer it.
//!
//! Instances tell each other who the caller is, and the one that holds the assertion decides
//! whether that caller may have it.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::queries::answer_query;
use crate::config::{Instance, Instances, Site};
use crate::protocol::saml1::{Artifact, Origin, RequestContent, RequestKind, Version};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::issue::issued::{Issued, by_assertion_id};
use crate::sso::issue::tickets::{redeem, redeem_ticket};
use crate::sso::transport::instances::{self, CallKind, instances_to_ask};
use crate::web::context::RequestContext;

/// An inquiry, with the partners that its caller may speak for.
#[derive(Serialize, Deserialize)]
pub struct ForwardedRequest {
    pub callers: Vec<String>,
    pub inquiry: RequestContent,
    pub version: Version,
}

pub async fn answer_request(
    services: &Services,
    whole: &ForwardedRequest,
    context: &RequestContext<'_>,
) -> Result<Vec<Issued>, Refusal> {
    let (question, subject) = whole.inquiry.question.for_the_log();
    let partner = whole.callers.join(",");
    tracing::info!(request = %context.id, client = %context.client.address, partner, question, subject, "query");
    let mut assertions = Vec::new();
    for (holder, question) in group_by_holder(&services.config.site, &whole.inquiry.question)? {
        let part = ForwardedRequest {
            callers: whole.callers.clone(),
            inquiry: whole.inquiry.with_question(question),
            version: whole.version,
        };
        assertions.extend(answer_part(services, holder, &part, context).await?);
    }
    Ok(assertions)
}

async fn answer_part(
    services: &Services,
    holder: Option<&Instance>,
    part: &ForwardedRequest,
    context: &RequestContext<'_>,
) -> Result<Vec<Issued>, Refusal> {
    let Some(all) = instances_to_ask(services) else {
        return answer_here(services, part, context).await;
    };
    if let Some(holder) = holder {
        return ask(all, holder, part, context.now).await;
    }
    match answer_here(services, part, context).await {
        // Nothing in a query says which instance the person came through.
        Err(refusal)
            if refusal.code == Code::NothingToTell
                && matches!(part.inquiry.question, RequestKind::About(..)) =>
        {
            ask_others(all, part, refusal, context.now).await
        }
        answer => answer,
    }
}

pub async fn answer_here(
    services: &Services,
    asked: &ForwardedRequest,
    context: &RequestContext<'_>,
) -> Result<Vec<Issued>, Refusal> {
    let ForwardedRequest { callers, inquiry, version } = asked;
    match &inquiry.question {
        RequestKind::Artifacts(artifacts) => {
            redeem(services, artifacts, inquiry, callers, context.now).await
        }
        RequestKind::Ticket { ticket, service, renew } => {
            Ok(vec![redeem_ticket(services, ticket, service, *renew, context.now).await?])
        }
        RequestKind::AssertionIds(ids) => {
            by_assertion_id(services, ids, inquiry, callers, context.now).await
        }
        RequestKind::About(subject, query) => Ok(vec![
            answer_query(services, (subject, query), inquiry, *version, callers, context).await?,
        ]),
    }
}

/// Returns the first answer. If there is none, an instance that was not reached might have had it.
async fn ask_others(
    all: &Instances,
    part: &ForwardedRequest,
    mut refusal: Refusal,
    now: Timestamp,
) -> Result<Vec<Issued>, Refusal> {
    for other in &all.others {
        match ask(all, other, part, now).await {
            Ok(assertions) => return Ok(assertions),
            Err(theirs) if theirs.code == Code::NothingToTell => {}
            Err(theirs) => refusal = theirs,
        }
    }
    Err(refusal)
}

async fn ask(
    all: &Instances,
    other: &Instance,
    part: &ForwardedRequest,
    now: Timestamp,
) -> Result<Vec<Issued>, Refusal> {
    let is_for_artifacts = matches!(part.inquiry.question, RequestKind::Artifacts(_));
    let code = if is_for_artifacts { Code::ArtifactUnresolved } else { Code::NothingToTell };
    let outcome = instances::call(all, other, CallKind::Answer, part, now).await?;
    outcome.map_err(|cause| code.because(cause))
}

/// Divides a question among the instances that issued what it asks for. `None` is this one.
fn group_by_holder<'a>(
    site: &'a Site,
    question: &RequestKind,
) -> Result<Vec<(Option<&'a Instance>, RequestKind)>, Refusal> {
    let others = site.instances.as_ref().map(|all| all.others.as_slice()).unwrap_or_default();
    // An instance ends each artifact, ticket and assertion ID with its own ID.
    let holder_of =
        |name: &[u8]| others.iter().position(|other| name.ends_with(other.id.as_bytes()));
    let mut groups = BTreeMap::<Option<usize>, Vec<String>>::new();
    let rebuild: fn(Vec<String>) -> RequestKind = match question {
        RequestKind::About(..) => return Ok(vec![(None, question.clone())]),
        RequestKind::Ticket { ticket, .. } => {
            let holder = holder_of(ticket.as_bytes()).and_then(|index| others.get(index));
            return Ok(vec![(holder, question.clone())]);
        }
        RequestKind::AssertionIds(ids) => {
            for id in ids {
                groups.entry(holder_of(id.as_bytes())).or_default().push(id.clone());
            }
            RequestKind::AssertionIds
        }
        RequestKind::Artifacts(texts) => {
            for text in texts {
                let artifact = our_artifact(site, text)?;
                groups.entry(holder_of(&artifact.handle)).or_default().push(text.clone());
            }
            RequestKind::Artifacts
        }
    };
    let part = |(holder, items): (Option<usize>, _)| {
        (holder.and_then(|index| others.get(index)), rebuild(items))
    };
    Ok(groups.into_iter().map(part).collect())
}

fn our_artifact(site: &Site, text: &str) -> Result<Artifact, Refusal> {
    let artifact = Artifact::parse(text)?;
    let others = site.instances.iter().flat_map(|all| &all.others);
    let mut ours = others.map(|other| other.source_id).chain([site.source_id]);
    if ours.any(|id| artifact.origin == Origin::Source(id)) {
        Ok(artifact)
    } else {
        Err(Code::BadArtifact.because("the artifact's SourceID is not this site's"))
    }
}
