//! Answers partners' questions about people.

use std::sync::Arc;

use jiff::Timestamp;
use url::Url;

use super::assertion::new_assertion;
use crate::config::{Config, Destination, Partner};
use crate::directory;
use crate::identity::{AccountMapper, Identity, LOCAL, Subject, first_dn_value};
use crate::protocol::saml1::{Action, Decision, Query, RequestContent, Statement, Version};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::sso::issue::grant::subject_for;
use crate::sso::issue::issued::{Issued, record_issued};
use crate::sso::transport::verify::offload_for;
use crate::store::{Key, Kind};
use crate::web::access::{self, Route};
use crate::web::context::RequestContext;

pub async fn answer_query(
    services: &Services,
    (subject, query): (&Subject, &Query),
    inquiry: &RequestContent,
    version: Version,
    callers: &[String],
    context: &RequestContext<'_>,
) -> Result<Issued, Refusal> {
    let mut partners: Vec<_> =
        callers.iter().filter_map(|name| services.config.partners.named(name)).collect();
    // Shibboleth names itself in Resource, which tells partners at one address apart.
    if let Query::Attributes { resource: Some(resource), .. } = query
        && let Some(&named) = partners.iter().find(|partner| partner.issuers.contains(resource))
    {
        partners = vec![named];
    }
    for partner in partners {
        if subject.qualifier.is_some()
            && subject.qualifier != partner.as_destination()?.name_qualifier
        {
            continue;
        }
        let Some(identity) =
            identity_known_to(services, partner, &subject.name, context.now).await?
        else {
            continue;
        };
        context.set_partner(&partner.name);
        let account = identity.account().to_owned();
        let subject = subject.clone();
        let query = query.clone();
        let now = context.now;
        let assertion = offload_for(services, partner, move |config, partner| {
            let site = &config.site;
            let destination = partner.as_destination()?;
            let mut draft =
                new_assertion(site, partner, destination, subject, now, site.assertion_timeout);
            draft.version = version;
            draft.statements = statements(config, destination, query, &identity, now)?;
            Issued::new(&draft, partner, site)
        });
        let assertion = assertion.await?;
        if !inquiry.can_take(&assertion.xml) {
            return Err(Code::NothingToTell
                .because("RespondWith leaves out the statement that answers this query"));
        }
        record_issued(services, &assertion, &account, context).await?;
        return Ok(assertion);
    }
    Err(Code::NothingToTell.because(format!(
        "nobody called {:?} has a session from which they went to one of {callers:?}",
        subject.name
    )))
}

async fn identity_known_to(
    services: &Services,
    partner: &Arc<Partner>,
    name: &str,
    now: Timestamp,
) -> Result<Option<Identity>, Refusal> {
    let destination = partner.as_destination()?;
    if let Some(id) = services.store.get(Key::new(Kind::Sent, &[&partner.name, name]), now).await?
        && let Some(session) = services.store.session(id, now).await?
    {
        return Ok(Some(session.peek()?.identity).filter(|identity| {
            destination.login.allows(identity.partner()) && services.config.still_trusts(identity)
        }));
    }
    if !destination.saml1.query_anyone || !destination.login.allows(LOCAL) {
        return Ok(None);
    }
    let Some(login) = &services.config.login else { return Ok(None) };
    let found = directory::find(login, first_dn_value(name).as_deref().unwrap_or(name)).await?;
    let identity = found
        .describe(&services.config.site.issuer)
        .map(|known| Identity::new(LOCAL, known, &AccountMapper::unchanged()))
        .transpose()?;
    // The name must be the very one under which this partner would have been sent the person.
    Ok(identity.filter(|identity| {
        subject_for(destination, identity).is_ok_and(|subject| subject.name == name)
    }))
}

fn statements(
    config: &Config,
    destination: &Destination,
    query: Query,
    identity: &Identity,
    now: Timestamp,
) -> Result<Vec<Statement>, Refusal> {
    match query {
        Query::Authentication { method } => {
            let actual = &identity.claims().auth_method;
            if actual.is_empty() || method.as_ref().is_some_and(|wanted| wanted != actual) {
                return Err(Code::NothingToTell.because(format!(
                    "the person's authentication method is {actual:?}; asked was {method:?}"
                )));
            }
            let claims = identity.claims();
            Ok(vec![Statement::authentication(&claims.auth_method, claims.auth_time)])
        }
        Query::Attributes { designators, .. } => {
            let namespace = destination.attribute_namespace.clone();
            let mut attributes = destination.saml1.query_attributes.apply(identity)?;
            attributes.retain(|name, _| {
                designators.is_empty() || designators.contains(&(name.clone(), namespace.clone()))
            });
            if attributes.is_empty() {
                return Err(Code::NothingToTell.because(format!(
                    "of {designators:?}, the person has nothing that is released in {namespace:?}"
                )));
            }
            Ok(vec![Statement::Attributes { namespace, attributes }])
        }
        Query::Decision { resource, actions } => {
            let mut decided = Vec::new();
            for action in actions {
                decided.push((
                    decide(config, destination, &resource, &action, identity, now)?,
                    action,
                ));
            }
            let statement = |decision| {
                let actions: Vec<_> = decided
                    .iter()
                    .filter(|(own, _)| *own == decision)
                    .map(|(_, action)| action.clone())
                    .collect();
                (!actions.is_empty()).then(|| Statement::Decision {
                    resource: resource.clone(),
                    decision,
                    actions,
                })
            };
            Ok(Decision::ALL.into_iter().filter_map(statement).collect())
        }
    }
}

fn decide(
    config: &Config,
    destination: &Destination,
    resource: &str,
    action: &Action,
    identity: &Identity,
    now: Timestamp,
) -> Result<Decision, Refusal> {
    let method =
        destination.saml1.actions.get(&action.name).map(String::as_str).or(action.method());
    let by_rules =
        match method.and_then(|method| is_allowed(config, resource, method, identity, now)) {
            Some(true) => Decision::Permit,
            Some(false) => Decision::Deny,
            None => Decision::Indeterminate,
        };
    match &destination.saml1.action_script {
        Some(script) => script.decide(
            identity,
            [
                resource,
                &action.name,
                action.namespace.as_deref().unwrap_or_default(),
                by_rules.name(),
            ],
        ),
        None => Ok(by_rules),
    }
}

/// What would happen if the person made this request. `None` if it is for no app of ours.
fn is_allowed(
    config: &Config,
    resource: &str,
    method: &str,
    identity: &Identity,
    now: Timestamp,
) -> Option<bool> {
    let url = Url::parse(resource).ok()?;
    let route = Route::find(config, config.hosts.of(&url)?, url.path()).ok()?;
    Some(access::decide(&route, &access::Action::plain(method), Some(identity), now).is_allowed())
}
