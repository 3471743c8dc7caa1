//! Reads and checks a service provider's AuthnRequest (SAML 2.0 Core, section 3.4.1).

use serde::{Deserialize, Serialize};
use url::Url;

use super::context::RequestedContext;
use super::{Binding, SAML, SAMLP, check_header, require_element};
use crate::protocol::{Checks, read_time};
use crate::refusal::{Code, Refusal};
use crate::xml::{Node, Read};

/// By default, what a link on our own side asks for.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct AuthnRequest {
    pub id: Option<String>,
    pub consumer_url: Option<String>,
    pub consumer_index: Option<u16>,
    pub wants_other_binding: bool,
    pub is_forced: bool,
    pub is_passive: bool,
    pub name_format: Option<String>,
    pub sp_qualifier: Option<String>,
    /// The only person who will do.
    pub subject: Option<String>,
    pub context: Option<RequestedContext>,
}

/// `is_query_signed` says that the Redirect binding's own signature held.
pub fn read_authn_request(
    arrived: Node,
    is_query_signed: bool,
    endpoint: &Url,
    checks: &mut Checks,
) -> Result<AuthnRequest, Refusal> {
    checks.within_signature(arrived, "ID", is_query_signed.then_some(arrived), |covered, checks| {
        let request = covered.unwrap_or(arrived);
        require_element(request, "AuthnRequest")?;
        let is_required = checks.expected.require_signature;
        checks.require(Code::Unsigned, covered.is_some() || !is_required, || {
            "the AuthnRequest must be signed, by require_signature or the metadata's \
             AuthnRequestsSigned"
                .to_owned()
        })?;
        check_header(request, endpoint, checks)?;
        let id = request.required("ID")?;
        checks.lifetime(id, read_time(request, "IssueInstant")?, None, None)?;

        let is_true = |name| matches!(request.attr(name).map(str::trim), Some("true" | "1"));
        let index =
            request.non_empty("AssertionConsumerServiceIndex").map(|index| index.trim().parse());
        let policy = request.optional((SAMLP, "NameIDPolicy"))?;
        let of_policy = |name| policy.and_then(|policy| policy.non_empty(name)).map(str::to_owned);
        let mut names = request
            .all((SAML, "Subject"))
            .flat_map(Read::elements)
            .filter(|name| !name.is((SAML, "SubjectConfirmation")));
        Ok(AuthnRequest {
            id: Some(id.to_owned()),
            consumer_url: request.non_empty("AssertionConsumerServiceURL").map(str::to_owned),
            consumer_index: index
                .transpose()
                .map_err(|_| Code::BadXml.because("the consumer's index is not a number"))?,
            wants_other_binding: request
                .non_empty("ProtocolBinding")
                .is_some_and(|uri| uri != Binding::Post.uri()),
            is_forced: is_true("ForceAuthn"),
            is_passive: is_true("IsPassive"),
            name_format: of_policy("Format"),
            sp_qualifier: of_policy("SPNameQualifier"),
            // An encrypted name matches nobody.
            subject: names
                .next()
                .map(|name| if name.is((SAML, "NameID")) { name.content() } else { String::new() }),
            context: request.optional((SAMLP, "RequestedAuthnContext"))?.map(|context| {
                RequestedContext {
                    classes: context
                        .all((SAML, "AuthnContextClassRef"))
                        .map(Read::content)
                        .collect(),
                    must_be_better: context.attr("Comparison") == Some("better"),
                }
            }),
        })
    })
}
