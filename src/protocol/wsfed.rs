//! WS-Federation's passive profile, as the relying party and as the issuer.

use std::ops::Range;

use url::Url;

use super::{Checks, Verified, saml1, saml2, write_time};
use crate::identity::AuthnRequirements;
use crate::refusal::{Code, Refusal};
use crate::xml::{Element, Node, Read};

pub(super) const TOKEN_TYPE: &str = "urn:oasis:names:tc:SAML:1.0:assertion";
const TRUST: [&str; 2] = [
    "http://schemas.xmlsoap.org/ws/2005/02/trust",
    "http://docs.oasis-open.org/ws-sx/ws-trust/200512",
];

pub fn sign_in_url(
    endpoint: &Url,
    realm: &str,
    reply: &Url,
    context: &str,
    now: jiff::Timestamp,
    requirements: &AuthnRequirements,
) -> Url {
    let mut url = endpoint.clone();
    url.query_pairs_mut()
        .extend_pairs([
            ("wa", "wsignin1.0"),
            ("wtrealm", realm),
            ("wreply", reply.as_str()),
            ("wctx", context),
            ("wct", &write_time(now)),
        ])
        .extend_pairs(requirements.wants_fresh_login().then_some(("wfresh", "0")))
        .extend_pairs(requirements.methods.first().map(|method| ("wauth", method)));
    url
}

pub fn sign_out_url(endpoint: &Url, realm: &str, reply: &Url) -> Url {
    let mut url = endpoint.clone();
    url.query_pairs_mut().extend_pairs([
        ("wa", "wsignout1.0"),
        ("wtrealm", realm),
        ("wreply", reply.as_str()),
    ]);
    url
}

/// A `wresult` around a signed SAML 1.1 assertion, in the WS-Trust version that AD FS writes.
pub fn write_result(assertion: String, realm: &str, valid: Range<jiff::Timestamp>) -> String {
    const UTILITY: &str =
        "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-utility-1.0.xsd";
    let [trust, _] = TRUST;
    let time = |name, time| Element::new(name).attr("xmlns:wsu", UTILITY).text(&write_time(time));
    let applies_to = Element::new("wsp:AppliesTo")
        .attr("xmlns:wsp", "http://schemas.xmlsoap.org/ws/2004/09/policy")
        .child(endpoint_reference(realm));
    Element::new("t:RequestSecurityTokenResponse")
        .attr("xmlns:t", trust)
        .child(
            Element::new("t:Lifetime")
                .child(time("wsu:Created", valid.start))
                .child(time("wsu:Expires", valid.end)),
        )
        .child(applies_to)
        .child(Element::new("t:RequestedSecurityToken").embed(assertion))
        .child(Element::new("t:TokenType").text(TOKEN_TYPE))
        .child(Element::new("t:RequestType").text(&format!("{trust}/Issue")))
        .child(
            Element::new("t:KeyType")
                .text("http://schemas.xmlsoap.org/ws/2005/05/identity/NoProofKey"),
        )
        .finish()
}

pub(super) fn endpoint_reference(address: &str) -> Element {
    Element::new("wsa:EndpointReference")
        .attr("xmlns:wsa", "http://www.w3.org/2005/08/addressing")
        .child(Element::new("wsa:Address").text(address))
}

pub fn clean_up_url(reply: &Url) -> Url {
    let mut url = reply.clone();
    url.query_pairs_mut().append_pair("wa", "wsignoutcleanup1.0");
    url
}

/// The assertion in a `wresult`. Nothing around it is signed, so nothing around it is read.
pub fn token(result: Node) -> Result<Node, Refusal> {
    let is_envelope = ["Envelope", "Fault"].contains(&result.local_name());
    if let Some(fault) =
        result.descendants().find(|node| is_envelope && node.local_name() == "Fault")
    {
        return Err(Code::PartnerRefused.because(format!(
            "the result is an unverified fault{}",
            super::status_message(fault)
        )));
    }
    let namespace = TRUST.into_iter().find(|known| result.tag_name().namespace() == Some(known));
    let namespace = namespace.ok_or_else(|| {
        Code::BadXml.because(format!("<{}> is not a WS-Trust response", result.local_name()))
    })?;
    let name = (namespace, "RequestSecurityTokenResponse");
    let response = if result.is(name) { result } else { result.one(name)? };
    let tokens: Vec<_> = response.one((namespace, "RequestedSecurityToken"))?.elements().collect();
    match tokens.as_slice() {
        [token] if token.local_name() == "Assertion" => Ok(*token),
        [other] => Err(Code::BadXml.because(format!(
            "the token is <{}>, not an assertion; turn token encryption off",
            other.local_name()
        ))),
        _ => Err(Code::AssertionCount
            .because(format!("the result has {} tokens, not one", tokens.len()))),
    }
}

/// Selects the partner of a login that we did not begin, and proves nothing.
pub fn claimed_issuer(result: Node) -> Result<String, Refusal> {
    let token = token(result)?;
    Ok(token
        .optional((saml2::SAML, "Issuer"))?
        .map(Read::content)
        .or(token.attr("Issuer").map(str::to_owned))
        .unwrap_or_default())
}

pub fn accept(result: Node, consumer: &Url, checks: &mut Checks) -> Result<Verified, Refusal> {
    match token(result)? {
        token if token.is((saml2::SAML, "Assertion")) => {
            saml2::accept_token(token, consumer, checks)
        }
        token => saml1::accept_token(token, checks),
    }
}
