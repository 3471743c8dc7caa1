//! A login's checks, run on a message for the operator to see. No store, network or session.

use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use super::account::check_email;
use super::cas::Validation;
use super::saml1::verify::Profile;
use super::saml2::verify::Exchange;
use super::wsfed;
use crate::config::{Config, Partner, SourceProtocol};
use crate::identity::Identity;
use crate::protocol::{Channel, Checks, Finding, Protocol, Summary, Verified, saml1, saml2, soap};
use crate::refusal::{Code, Refusal};
use crate::sso::session::proof::Proof;
use crate::sso::transport::verify::checks_for;
use crate::web::return_url::{ReturnUrl, is_url};
use crate::xml;

#[derive(Default, Serialize)]
pub struct DryRun {
    pub checks: Vec<Finding>,
    /// Present if the login would be accepted.
    pub account: Option<String>,
    #[serde(skip)]
    pub partner: Option<String>,
    #[serde(skip)]
    #[serde(rename = "person")]
    pub identity: Option<Identity>,
}

/// The form that a message came in.
pub struct ReceivedForm<'a> {
    pub at: Option<&'a str>,
    pub field: &'a str,
    pub target: Option<&'a str>,
    pub relay_state: Option<&'a str>,
}

/// `None` if a message of this kind logs nobody in.
pub fn dry_run(
    config: &Config,
    text: &str,
    summary: &Summary,
    received: Option<ReceivedForm>,
    now: Timestamp,
) -> Option<DryRun> {
    let protocols =
        Protocol::ALL.into_iter().filter(|protocol| logs_in_with(*protocol, summary.kind));
    let protocols: Vec<_> = protocols.collect();
    if protocols.is_empty() {
        return None;
    }
    let mut dry_run = DryRun::default();
    let outcome = likely_sender(config, &protocols, summary).and_then(|partner| {
        dry_run.partner = Some(partner.name.clone());
        let mut checks = checks_for(config, partner, now)?.noting_all();
        let verified = verify(config, partner, text, summary, received.as_ref(), &mut checks);
        dry_run.checks = checks.findings();
        let identity = identify(partner, verified?)?;
        if let Some(received) = received
            && let Some(target) = received.target(config, partner, text)?
        {
            ReturnUrl::validate(config, target, Some(partner))?.check_user(&identity)?;
        }
        Ok(identity)
    });
    match outcome {
        Ok(identity) => {
            dry_run.account = Some(identity.account().to_owned());
            dry_run.identity = Some(identity);
        }
        Err(Refusal { code, cause }) => {
            if dry_run.checks.iter().all(|check| check.evidence != cause) {
                dry_run.checks.push(Finding { code, passed: false, evidence: cause });
            }
        }
    }
    Some(dry_run)
}

/// With a `lookup`, which is not made here, the account cannot be told.
fn identify(partner: &Partner, verified: Verified) -> Result<Identity, Refusal> {
    let source = partner.as_source()?;
    let proof = Proof::from(verified);
    check_email(source, &proof)?;
    if source.lookup.is_some() {
        let claims = proof.unmapped(&partner.name).claims().clone();
        return Ok(Identity::restore(
            partner.name.clone(),
            "whoever `lookup` finds".to_owned(),
            claims,
        ));
    }
    Ok(proof.identify(&partner.name, &source.account)?.into_identity())
}

/// `kind` is a [`Summary`]'s.
fn logs_in_with(protocol: Protocol, kind: &str) -> bool {
    match protocol {
        Protocol::Saml1 => matches!(kind, "saml1-response" | "saml1-assertion"),
        Protocol::Cas => kind == "saml1-response",
        Protocol::Saml2 => {
            matches!(kind, "saml2-response" | "saml2-artifact-response" | "saml2-assertion")
        }
        Protocol::Wsfed => matches!(kind, "wsfed-rstr" | "saml1-assertion" | "saml2-assertion"),
        Protocol::Oidc => kind == "oidc-id-token",
    }
}

/// Calls the very function that a login by the partner's protocol calls.
fn verify(
    config: &Config,
    partner: &Partner,
    text: &str,
    summary: &Summary,
    received: Option<&ReceivedForm>,
    checks: &mut Checks,
) -> Result<Verified, Refusal> {
    if let Some(source) = partner.oidc() {
        let provider = source.provider.current().ok_or_else(|| {
            Code::PartnerUnreachable.because("the provider's keys could not be fetched")
        })?;
        return source.verifier(&provider).captured_id_token(text, checks);
    }
    let site = &config.site;
    let document = xml::parse(text)?;
    let root = document.root_element();
    let message = if summary.soap { soap::unwrap(root)? } else { root };
    let protocol = partner.as_source()?.protocol.name();
    match summary.kind {
        "saml1-assertion" => return saml1::accept_lone_assertion(message, checks),
        "saml2-assertion" => {
            return saml2::accept_token(message, site.consumer_for(protocol), checks);
        }
        _ => {}
    }
    let remote = partner.remote();
    let channel = remote.responder(None).map_or(Channel::Untrusted, |responder| responder.channel);
    match &partner.as_source()?.protocol {
        SourceProtocol::Saml1(source)
            if received.is_some_and(|form| form.field == "SAMLResponse") =>
        {
            Profile::post(source).verify(site, message, checks)
        }
        SourceProtocol::Saml1(source) => {
            Profile::of_captured(message, source, channel).verify(site, message, checks)
        }
        SourceProtocol::Saml2(source) => {
            Exchange::of_captured(message, source, channel, checks)?.verify(site, message, checks)
        }
        SourceProtocol::Cas(_) => {
            Validation::of_captured(config, message, channel).verify(message, checks)
        }
        SourceProtocol::Wsfed(_) => wsfed::verify_result(site, message, checks),
        SourceProtocol::Oidc(_) => Err(Code::BadToken.because("this is XML, and not an ID token")),
    }
}

impl<'a> ReceivedForm<'a> {
    /// Where the login would go on to, if the form says.
    fn target(
        self,
        config: &Config,
        partner: &Partner,
        text: &str,
    ) -> Result<Option<&'a str>, Refusal> {
        let protocol = partner.as_source()?.protocol.name();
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
            Protocol::Saml2
                if saml2::claimed(xml::parse(text)?.root_element())?.in_response_to.is_none() =>
            {
                Ok(self.relay_state.filter(|state| is_url(state)))
            }
            Protocol::Saml1
            | Protocol::Saml2
            | Protocol::Cas
            | Protocol::Wsfed
            | Protocol::Oidc => Ok(None),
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
        config.partners.sources().filter(|(_, source)| protocols.contains(&source.protocol.name()));
    let candidates: Vec<_> = sources.map(|(partner, _)| partner).collect();
    let nameless = |partner: &&&Arc<Partner>| summary.soap && partner.issuers.is_empty();
    let found = candidates
        .iter()
        .find(|partner| partner.issuers.contains(&issuer))
        .or(candidates.iter().find(nameless));
    let only = if candidates.len() == 1 { candidates.first() } else { None };
    found.or(only).copied().ok_or_else(|| {
        let known: Vec<_> = candidates.iter().flat_map(|partner| &partner.issuers).collect();
        Code::UnknownPartner.because(format!(
            "the issuer is {issuer:?}; sources with this `protocol` have `issuer` {known:?}"
        ))
    })
}
