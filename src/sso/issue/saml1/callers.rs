//! Works out which partners a back-channel caller may speak for.

use http::HeaderMap;
use http::header::AUTHORIZATION;
use jiff::Timestamp;

use crate::config::Config;
use crate::config::Hostlist;
use crate::config::Partner;
use crate::protocol::saml1;
use crate::protocol::soap;
use crate::refusal::Code;
use crate::refusal::Refusal;
use crate::sso::Services;
use crate::web::context::RequestContext;
use crate::xml;
use crate::xml::Node;

/// The partners whose `hostlist` and `soap_basic` the caller meets.
pub async fn authenticate_caller(
    services: &Services,
    headers: &HeaderMap,
    context: &RequestContext<'_>,
) -> Result<Vec<String>, Refusal> {
    let mut callers = Vec::new();
    let certificate =
        if context.connection.certificate.is_some() { "its certificate" } else { "no certificate" };
    let mut objection = Code::UnknownCaller.because(format!(
        "{}, with {certificate}, is in no partner's `hostlist`",
        context.client.address
    ));
    for (partner, destination) in services.config.partners.destinations() {
        let is_listed = if destination.saml1.hostlist.is_empty() {
            destination.saml1.soap_basic.is_some() || partner.require_signature
        } else {
            is_listed(services, &destination.saml1.hostlist, context).await
        };
        if !is_listed {
            continue;
        }
        if destination
            .saml1
            .soap_basic
            .as_ref()
            .is_none_or(|basic| basic.matches(headers.get(AUTHORIZATION)))
        {
            callers.push(partner.name.clone());
        } else {
            objection = Code::BadCredentials.because(format!(
                "the credentials are missing, or not the soap_basic of `{}`",
                partner.name
            ));
        }
    }
    if callers.is_empty() { Err(objection) } else { Ok(callers) }
}

async fn is_listed(services: &Services, hostlist: &Hostlist, context: &RequestContext<'_>) -> bool {
    if hostlist.has(context.client.address, context.connection.certificate.as_ref()) {
        return true;
    }
    for name in &hostlist.names {
        if services.resolver.resolves_to(name, context.client.address).await {
            return true;
        }
    }
    false
}

/// Reads the request, and keeps those of the `recognised` partners whose rules on signing it meets.
pub fn read_request(
    config: &Config,
    body: &[u8],
    recognised: Vec<String>,
    now: Timestamp,
) -> Result<(saml1::Request, Vec<String>), Refusal> {
    let text = xml::decode(body)?;
    let document = xml::parse(&text)?;
    let arrived = soap::unwrap(document.root_element())?;
    let mut request = saml1::Request::read(arrived)?;
    let mut callers = Vec::new();
    let mut objection = None;
    for partner in recognised.iter().filter_map(|name| config.partners.named(name)) {
        match signed_by(partner, arrived, config, now) {
            // Whoever signed it is the likeliest sender.
            Ok(Some(signed)) => {
                request = signed;
                callers.insert(0, partner.name.clone());
            }
            Ok(None) => callers.push(partner.name.clone()),
            Err(refusal) => objection = Some(refusal),
        }
    }
    match objection {
        Some(refusal) if callers.is_empty() => Err(refusal),
        _ => Ok((request, callers)),
    }
}

fn signed_by(
    partner: &Partner,
    arrived: Node,
    config: &Config,
    now: Timestamp,
) -> Result<Option<saml1::Request>, Refusal> {
    let verifier = &partner.remote().verifier;
    if !xml::is_signed(arrived) || verifier.keys.is_empty() {
        return if partner.require_signature {
            Err(Code::Unsigned.because(format!(
                "the request is unsigned, and `{}` has require_signature",
                partner.name
            )))
        } else {
            Ok(None)
        };
    }
    let signed = verifier.verify(arrived, "RequestID")?;
    let request = saml1::Request::read(xml::parse(signed.text())?.root_element())?;
    // Where the signature is what lets a caller in, a copy must not work for ever.
    let limit = config.site.clock_skew + config.site.assertion_timeout;
    if partner.require_signature
        && request.issued.is_none_or(|issued| now.duration_since(issued).abs() > limit)
    {
        return Err(Code::Expired.because(format!(
            "the request's IssueInstant is {:?}; it is now {now:.0}",
            request.issued
        )));
    }
    Ok(Some(request))
}
