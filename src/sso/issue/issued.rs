//! Assertions that we issue, and handing them over by artifact or by ID.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::config::{Partner, Site};
use crate::protocol::saml1::{AssertionDraft, RequestContent};
use crate::refusal::{Code, Refusal};
use crate::sso::Services;
use crate::store::{Key, Kind};
use crate::telemetry::metrics::METRICS;
use crate::web::context::RequestContext;

/// An assertion, and the only partner that may have it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Issued {
    pub partner: String,
    pub id: String,
    pub until: Timestamp,
    pub xml: String,
}

impl Issued {
    pub fn new(draft: &AssertionDraft, partner: &Partner, site: &Site) -> Result<Self, Refusal> {
        let xml = draft.write(partner.signer(crate::config::Message::Assertion, site))?;
        Ok(Self {
            partner: partner.name.clone(),
            id: draft.id.clone(),
            until: draft.not_on_or_after,
            xml,
        })
    }

    pub fn is_for(&self, inquiry: &RequestContent, callers: &[String]) -> Result<(), String> {
        if !callers.contains(&self.partner) {
            return Err(format!(
                "the assertion is for `{}`; the caller is one of {callers:?}",
                self.partner
            ));
        }
        if inquiry.can_take(&self.xml) {
            Ok(())
        } else {
            Err("the assertion has a statement that RespondWith leaves out".to_owned())
        }
    }
}

/// Logs an assertion, and keeps it for AssertionIDReference.
pub async fn record_issued(
    services: &Services,
    assertion: &Issued,
    account: &str,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    services
        .store
        .put(Key::new(Kind::Issued, &[&assertion.id]), assertion, assertion.until)
        .await?;
    log_issued(&assertion.partner, account, &assertion.id, context);
    Ok(())
}

pub fn log_issued(partner: &str, account: &str, assertion_id: &str, context: &RequestContext) {
    METRICS.issued.with_label_values(&[partner]).inc();
    tracing::info!(request = %context.id, partner, account, assertion_id, "issued");
}

pub async fn by_assertion_id(
    services: &Services,
    ids: &[String],
    inquiry: &RequestContent,
    callers: &[String],
    now: Timestamp,
) -> Result<Vec<Issued>, Refusal> {
    let mut recalled: Vec<Issued> = Vec::new();
    for id in ids {
        let assertion: Option<Issued> =
            services.store.get(Key::new(Kind::Issued, &[id]), now).await?;
        let assertion = assertion.ok_or_else(|| {
            Code::NothingToTell.because(format!("the assertion {id:?} is unknown or expired"))
        })?;
        assertion.is_for(inquiry, callers).map_err(|why| Code::NothingToTell.because(why))?;
        // One ID may stand only once in a response.
        if recalled.iter().all(|earlier| earlier.id != *id) {
            recalled.push(assertion);
        }
    }
    Ok(recalled)
}
