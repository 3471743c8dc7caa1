//! A login's checks, run on a message for the operator to see. No store, network or session.

use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use crate::config::{Config, Partner};
use crate::identity::Identity;
use crate::protocol::saml2::{self, Delivery};
use crate::protocol::{Channel, Checks, Finding, Protocol, Summary, Verified, saml1, soap, wsfed};
use crate::refusal::{Code, Refusal};
use crate::sso::transport::verify::checks_for;
use crate::web::return_url::Target;
use crate::xml::{self, Node, Read};

#[derive(Default, Serialize)]
pub struct Rehearsal {
    pub checks: Vec<Finding>,
    /// Present if the login would be accepted.
    pub account: Option<String>,
    #[serde(skip)]
    pub partner: Option<String>,
    #[serde(skip)]
    pub person: Option<Identity>,
}

/// The form that a message came in.
pub struct Arrival<'a> {
    pub at: Option<&'a str>,
    pub field: &'a str,
    pub target: Option<&'a str>,
    pub relay_state: Option<&'a str>,
}

/// `None` if a message of this kind logs nobody in.
pub fn rehearse(
    config: &Config,
    text: &str,
    summary: &Summary,
    arrival: Option<Arrival>,
    now: Timestamp,
) -> Option<Rehearsal> {
    let protocols: &[Protocol] = match summary.kind {
        "saml1-response" => &[Protocol::Saml1, Protocol::Cas],
        "saml2-response" | "saml2-artifact-response" => &[Protocol::Saml2],
        "wsfed-rstr" => &[Protocol::Wsfed],
        _ => return None,
    };
    let mut rehearsal = Rehearsal::default();
    let outcome = likely_sender(config, protocols, summary).and_then(|partner| {
        rehearsal.partner = Some(partner.name.clone());
        let mut checks = checks_for(config, partner, now)?.noting_all();
        let login = accept(config, partner, text, summary, &mut checks);
        rehearsal.checks = checks.findings();
        if let Some(failed) =
            rehearsal.checks.iter().find(|check| !check.passed).filter(|_| login.is_ok())
        {
            return Err(failed.code.because(&failed.evidence));
        }
        let person = Identity::new(&partner.name, login?, &partner.as_source()?.account)?;
        if let Some(target) =
            arrival.map(|arrival| arrival.target(config, partner, text)).transpose()?.flatten()
        {
            let target = Target::ours(config, target, Some(partner))?;
            target.admits(&partner.name)?;
            target.app.map(|app| app.login.check_account(&person)).transpose()?;
        }
        Ok(person)
    });
    match outcome {
        Ok(person) => {
            (rehearsal.account, rehearsal.person) =
                (Some(person.account().to_owned()), Some(person))
        }
        Err(Refusal { code, cause })
            if rehearsal.checks.iter().all(|check| check.evidence != cause) =>
        {
            rehearsal.checks.push(Finding { code, passed: false, evidence: cause });
        }
        Err(_) => {}
    }
    Some(rehearsal)
}

impl<'a> Arrival<'a> {
    /// Where the login would go on to, if the form says.
    fn target(
        self,
        config: &Config,
        partner: &Partner,
        text: &str,
    ) -> Result<Option<&'a str>, Refusal> {
        let protocol = partner.as_source()?.protocol;
        let consumer = config.site.consumer_for(protocol);
        if let Some(url) =
            self.at.and_then(|at| url::Url::parse(at).ok()).filter(|url| url != consumer)
        {
            return Err(Code::WrongRecipient
                .because(format!("it was sent to {url}; the partner must send it to {consumer}")));
        }
        match protocol {
            Protocol::Saml1 if self.field == "SAMLResponse" => self
                .target
                .map(Some)
                .ok_or_else(|| Code::BadRequest.because("the parameter TARGET is missing")),
            Protocol::Saml2 if !text.contains("InResponseTo") => {
                Ok(self.relay_state.filter(|state| !state.is_empty()))
            }
            _ => Ok(None),
        }
    }
}

/// With a wrong issuer, the only candidate is tried, so that its other checks are shown too.
fn likely_sender<'a>(
    config: &'a Config,
    protocols: &[Protocol],
    summary: &Summary,
) -> Result<&'a Arc<Partner>, Refusal> {
    let issuer = summary.issuer.clone().unwrap_or_default();
    let sources =
        config.partners.sources().filter(|(_, source)| protocols.contains(&source.protocol));
    let candidates: Vec<_> = sources.map(|(partner, _)| partner).collect();
    let nameless = |partner: &&&Arc<Partner>| summary.soap && partner.issuers.is_empty();
    let found = candidates
        .iter()
        .find(|partner| partner.issuers.contains(&issuer))
        .or(candidates.iter().find(nameless));
    found.or(candidates.first().filter(|_| candidates.len() == 1)).copied().ok_or_else(|| {
        let known: Vec<_> = candidates.iter().flat_map(|partner| &partner.issuers).collect();
        Code::UnknownPartner.because(format!(
            "the issuer is {issuer:?}; sources with this `protocol` have `issuer` {known:?}"
        ))
    })
}

/// What only the live exchange knows, such as our request's ID, is taken from the message.
fn accept(
    config: &Config,
    partner: &Partner,
    text: &str,
    summary: &Summary,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    let (site, source, document) = (&config.site, partner.as_source()?, xml::parse(text)?);
    let message =
        if summary.soap { soap::unwrap(document.root_element())? } else { document.root_element() };
    let channel =
        partner.remote().responder(None).map_or(Channel::Untrusted, |responder| responder.channel);
    let our_request = message.attr("InResponseTo").unwrap_or_default();
    let named = |name| message.descendants().filter(move |node| node.local_name() == name);
    match source.protocol {
        Protocol::Wsfed => wsfed::accept(message, &site.wsfed_url, checks),
        Protocol::Saml2 => {
            let request_id = named("Response")
                .chain(named("SubjectConfirmationData"))
                .find_map(|node| node.attr("InResponseTo"));
            checks.require(
                Code::NotBegun,
                request_id.is_some() || source.allow_unsolicited,
                || {
                    format!(
                        "InResponseTo is {:?}; without it, a login needs allow_unsolicited",
                        request_id.unwrap_or("absent")
                    )
                },
            )?;
            let delivery = Delivery { consumer: &site.acs_url, request_id };
            match message.local_name() {
                "Response" => saml2::accept_response(message, delivery, checks),
                _ => {
                    saml2::accept_artifact_response(message, our_request, channel, delivery, checks)
                }
            }
        }
        Protocol::Saml1 if !summary.soap && !named("ConfirmationMethod").any(is_artifact) => {
            saml1::accept_post_response(
                message,
                &site.post_url,
                source.allow_unsigned_response,
                checks,
            )
        }
        protocol => {
            if protocol == Protocol::Cas {
                let service = config.hosts.main.url_of(super::cas::CAS_PATH).to_string();
                let with_flow = summary
                    .audience
                    .iter()
                    .find(|audience| audience.split('?').next() == Some(&service));
                checks.expected.audiences = vec![with_flow.cloned().unwrap_or(service)];
            }
            let count = message.elements().filter(|node| node.local_name() == "Assertion").count();
            saml1::accept_artifact_response(message, our_request, count, channel, checks)
        }
    }
}

fn is_artifact(method: Node) -> bool {
    method.content().contains(":cm:artifact")
}
