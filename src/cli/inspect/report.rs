//! What `inspect` says of one message.

use std::fmt;

use jiff::Timestamp;
use serde::Serialize;

use super::find::{Content, Found};
use crate::cli::printable;
use crate::config::{Config, Partner};
use crate::crypto::x509::{expiry, parse_certificates};
use crate::protocol::oidc::summarise_token;
use crate::protocol::saml1::Origin;
use crate::protocol::{Protocol, Summary, missing_groups, saml2, summarise};
use crate::refusal::{Code, Refusal};
use crate::sso::{DryRun, ReceivedForm, dry_run};
use crate::xml::{self, Limits, Node, PublicKey, Verifier};

pub struct Inspector<'a> {
    pub keys: Vec<PublicKey>,
    pub config: Option<&'a Config>,
    pub now: Timestamp,
}

#[derive(Default, Serialize)]
pub struct Report {
    #[serde(flatten)]
    summary: Summary,
    signature: &'static str,
    source_id: Option<String>,
    partner: Option<String>,
    sent_to: Option<String>,
    /// Of metadata.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    listed: Vec<String>,
    warnings: Vec<String>,
    login: Option<DryRun>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub others: Vec<Report>,
}

impl Inspector<'_> {
    pub fn report(&self, found: &Found) -> Result<Report, Refusal> {
        let report = match &found.content {
            Content::Damaged(cause) => return Err(Code::BadXml.because(cause)),
            Content::Xml(text) => self.of_message(text, found)?,
            Content::Jwt(token) => self.of_token(token)?,
            Content::OidcCallback(form) => of_callback(form),
            Content::CasTicket => self.of_ticket(found),
            Content::Saml1Artifact(artifact) => {
                self.of_artifact("saml1-artifact", Protocol::Saml1, &artifact.origin)
            }
            Content::Saml2Artifact(artifact) => self.of_artifact(
                "saml2-artifact",
                Protocol::Saml2,
                &Origin::Source(artifact.source),
            ),
        };
        Ok(Report { sent_to: found.sent_to.clone(), ..report })
    }

    fn of_token(&self, token: &str) -> Result<Report, Refusal> {
        let summary = summarise_token(token)?;
        let login = self.config.and_then(|config| dry_run(config, token, &summary, None, self.now));
        let mut checks = login.iter().flat_map(|login| &login.checks);
        let signature = match checks.find(|check| check.code == Code::BadSignature) {
            Some(check) if check.passed => "valid",
            Some(_) => "invalid",
            None => "unchecked",
        };
        let partner = login.as_ref().and_then(|login| login.partner.clone());
        let mut warnings = self.content_warnings(&summary);
        warnings.extend((summary.kind != "oidc-id-token").then(|| {
            "only ID tokens are checked; the gateway's log says why any other was refused"
                .to_owned()
        }));
        Ok(Report { warnings, summary, signature, partner, login, ..Report::default() })
    }

    fn of_ticket(&self, found: &Found) -> Report {
        let mut report = Report { signature: "none", ..Report::default() };
        report.summary.kind = "cas-ticket";
        report.warnings.push(
            "a ticket says nothing itself, and validating it would use it up; the gateway's log \
             has the outcome"
                .to_owned(),
        );
        if let Some(config) = self.config {
            if !config.partners.all().iter().any(|partner| partner.speaks(Protocol::Cas)) {
                report
                    .warnings
                    .push("unknown-partner: no source has protocol = \"cas\"".to_owned());
            }
            if found.carrier.as_ref().is_some_and(|(query, _)| !query.contains("flow=")) {
                report.warnings.push(
                    "bad-request: it has no `flow`, so the gateway did not begin this login"
                        .to_owned(),
                );
            }
        }
        report
    }

    fn of_artifact(&self, kind: &'static str, protocol: Protocol, origin: &Origin) -> Report {
        let mut report = Report { signature: "none", ..Report::default() };
        report.summary.kind = kind;
        match origin {
            Origin::Source(id) => report.source_id = Some(id.to_string()),
            Origin::Responder(url) => report.summary.issuer = Some(url.clone()),
        }
        match self.config.map(|config| config.partners.source_of(protocol, origin)) {
            Some(Some(partner)) => report.partner = Some(partner.name.clone()),
            Some(None) => report.warnings.push(format!(
                "unknown-partner: no {protocol} source has this source_id or soap_url"
            )),
            None => {}
        }
        report
    }

    fn of_message(&self, text: &str, found: &Found) -> Result<Report, Refusal> {
        let document = xml::parse_within(text, &Limits::METADATA)?;
        let (mut summary, signables) = summarise(document.root_element())?;
        let (form, field) =
            found.carrier.as_ref().map_or(("", ""), |(form, field)| (form.as_str(), *field));
        let parameter = |wanted: &str| {
            form_urlencoded::parse(form.as_bytes())
                .find(|(name, _)| name == wanted)
                .map(|(_, value)| value.into_owned())
        };
        let target = parameter("TARGET");
        let relay_state = parameter("RelayState");
        let received = (["SAMLResponse", "wresult"].contains(&field)).then_some(ReceivedForm {
            at: found.sent_to.as_deref(),
            target: target.as_deref(),
            relay_state: relay_state.as_deref(),
            field,
        });
        let login =
            self.config.and_then(|config| dry_run(config, text, &summary, received, self.now));
        // Only now can what was encrypted be read.
        if let Some(identity) = login.as_ref().and_then(|login| login.identity.as_ref())
            && summary.encrypted
        {
            summary.subject = Some(identity.claims().subject.clone());
            summary.attributes = identity.claims().attributes.clone();
        }
        let partner = self.config.and_then(|config| match &login {
            Some(login) => config.partners.named(login.partner.as_ref()?),
            None => config.partners.with_issuer(summary.issuer.as_ref()?).next(),
        });

        let mut warnings = self.warnings(&summary, document.root_element(), parameter("SigAlg"));
        let verifier =
            Verifier { keys: self.keys_for(partner.map(|partner| &**partner)), allow_legacy: true };
        let signed = signables.into_iter().filter(|(element, _)| xml::is_signed(*element));
        let mut outcomes: Vec<_> = signed
            .map(|(element, id)| verifier.verify(element, id).map(drop).map_err(Refusal::from))
            .collect();
        outcomes.extend(
            parameter("Signature")
                .map(|_| saml2::redirect::verify(form, field, &verifier).map(drop)),
        );
        let signature = match outcomes.iter().find_map(|outcome| outcome.as_ref().err()) {
            _ if outcomes.is_empty() => "none",
            _ if verifier.keys.is_empty() => "unchecked",
            None => "valid",
            Some(refusal) => {
                warnings.push(refusal.cause.clone());
                "invalid"
            }
        };
        let listed = if summary.kind == "metadata" {
            listed_in(document.root_element())
        } else {
            Vec::new()
        };
        Ok(Report {
            summary,
            signature,
            listed,
            partner: partner.map(|partner| partner.name.clone()),
            warnings,
            login,
            ..Report::default()
        })
    }

    fn keys_for(&self, partner: Option<&Partner>) -> Vec<PublicKey> {
        match partner {
            Some(partner) if self.keys.is_empty() => partner.remote().verifier.keys.clone(),
            _ => self.keys.clone(),
        }
    }

    fn warnings(&self, summary: &Summary, root: Node, query_method: Option<String>) -> Vec<String> {
        let methods = root.descendants().filter(|node| {
            node.has_tag_name((xml::DSIG, "SignatureMethod"))
                || node.parent().is_some_and(|parent| parent.has_tag_name((xml::DSIG, "Reference")))
        });
        let mut weak: Vec<_> = methods
            .filter_map(|node| node.attribute("Algorithm"))
            .chain(query_method.as_deref())
            .filter(|name| name.ends_with("sha1") || name.ends_with("md5"))
            .collect();
        weak.sort_unstable();
        weak.dedup();
        let mut warnings: Vec<_> = weak
            .iter()
            .map(|name| {
                format!(
                    "{name} is a weak algorithm; SHA-1 needs allow_legacy_crypto, and MD5 is \
                     never taken"
                )
            })
            .collect();
        warnings.extend(self.content_warnings(summary));
        warnings
    }

    fn content_warnings(&self, summary: &Summary) -> Vec<String> {
        let mut warnings = Vec::new();
        warnings.extend(
            summary
                .not_on_or_after
                .filter(|end| *end <= self.now)
                .map(|end| format!("it expired at {end:.0}; --at judges it as of another time")),
        );
        warnings.extend(
            summary
                .not_before
                .filter(|start| *start > self.now)
                .map(|start| format!("it is not valid until {start:.0}")),
        );
        warnings.extend(missing_groups(&summary.attributes).map(str::to_owned));
        if summary.encrypted && summary.subject.is_none() {
            warnings.push(
                "the assertion is encrypted; it is shown if it passes the checks of --config"
                    .to_owned(),
            );
        }
        warnings
    }
}

fn of_callback(form: &str) -> Report {
    let field = |wanted| {
        form_urlencoded::parse(form.as_bytes())
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| value.into_owned())
    };
    let status = field("error")
        .map(|error| format!("{error}: {}", field("error_description").unwrap_or_default()));
    let warning = status.is_none().then(|| {
        "a code says nothing itself, and the ID token never passes the browser; the gateway's \
         log has the outcome"
            .to_owned()
    });
    Report {
        summary: Summary {
            kind: "oidc-callback",
            issuer: field("iss"),
            status,
            ..Summary::default()
        },
        signature: "none",
        warnings: warning.into_iter().collect(),
        ..Report::default()
    }
}

/// The first endpoints and certificates.
fn listed_in(metadata: Node) -> Vec<String> {
    let describe = |node: Node| match node.attribute("Location") {
        Some(url) => Some(format!(
            "{} ({}) at {url}",
            node.tag_name().name(),
            node.attribute("Binding")?.rsplit(':').next()?
        )),
        None if node.has_tag_name((xml::DSIG, "X509Certificate")) => {
            let certificate = parse_certificates(node.text()?.as_bytes()).ok()?.pop()?;
            Some(format!(
                "a certificate of {:?}, until {:.0}",
                certificate.subject_name(),
                expiry(&certificate)
            ))
        }
        None => None,
    };
    let mut seen = std::collections::HashSet::new();
    metadata
        .descendants()
        .filter_map(describe)
        .take(40)
        .filter(|item| seen.insert(item.clone()))
        .collect()
}

impl Report {
    pub fn is_login(&self) -> bool {
        [
            "saml1-response",
            "saml2-response",
            "wsfed-rstr",
            "saml1-artifact",
            "saml2-artifact",
            "oidc-id-token",
            "oidc-callback",
        ]
        .contains(&self.summary.kind)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let summary = &self.summary;
        let mut line = |name: &str, value: &str| writeln!(out, "{name:13} {}", printable(value));
        let time = |time: Option<Timestamp>| time.map(|time| format!("{time:.0}"));
        line("Kind", summary.kind)?;
        for (name, value) in [
            ("Sent to", &self.sent_to),
            ("Issuer", &summary.issuer),
            ("Source id", &self.source_id),
            ("Partner", &self.partner),
            ("Status", &summary.status),
            ("Subject", &summary.subject),
            ("Recipient", &summary.recipient),
            ("Issued", &time(summary.issued)),
            ("Valid from", &time(summary.not_before)),
            ("Valid until", &time(summary.not_on_or_after)),
        ] {
            value.iter().try_for_each(|value| line(name, value))?;
        }
        summary.audience.iter().try_for_each(|audience| line("Audience", audience))?;
        for (name, values) in &summary.attributes {
            values.iter().try_for_each(|value| line("Attribute", &format!("{name} = {value}")))?;
        }
        self.listed.iter().try_for_each(|item| line("Lists", item))?;
        line("Signature", self.signature)?;
        self.warnings.iter().try_for_each(|warning| line("Warning", warning))?;
        let Some(login) = &self.login else { return Ok(()) };
        for check in &login.checks {
            if check.passed {
                line("  passed", &format!("{}: {}", check.code.subject(), check.evidence))?
            } else {
                line("  FAILED", &format!("{}: {}", check.code, check.evidence))?
            }
        }
        line(
            "Not checked",
            "whether it was used before, whether this browser began the login, and what the \
             input leaves out",
        )?;
        match &login.account {
            Some(account) => line("Login", &format!("accepted, as {account}")),
            None => line("Login", "refused"),
        }
    }
}
