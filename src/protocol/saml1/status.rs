//! A response's status.

use super::SAMLP;
use crate::refusal::Refusal;
use crate::xml::{Element, Node, Read};

/// The statuses that we send.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Success,
    VersionTooHigh,
    VersionTooLow,
    Requester,
    Responder,
    /// How CAS says that a ticket is no good.
    Denied,
}

impl Status {
    pub(super) fn write(self, message: Option<&str>) -> Element {
        let (top, detail) = match self {
            Self::Success => ("samlp:Success", None),
            Self::VersionTooHigh => ("samlp:VersionMismatch", Some("samlp:RequestVersionTooHigh")),
            Self::VersionTooLow => ("samlp:VersionMismatch", Some("samlp:RequestVersionTooLow")),
            Self::Requester => ("samlp:Requester", None),
            Self::Denied => ("samlp:RequestDenied", None),
            Self::Responder => ("samlp:Responder", None),
        };
        let code = |value| Element::new("samlp:StatusCode").attr("Value", value);
        Element::new("samlp:Status")
            .child(code(top).children(detail.map(code)))
            .children(message.map(|text| Element::new("samlp:StatusMessage").text(text)))
    }
}

/// Whether the response reports success, and its status in words.
///
/// The code is a QName. Exclusive canonicalisation drops a prefix that only values use, so one
/// that the `signed` response leaves unbound is looked up in the response as it `arrived`.
pub(super) fn read(signed: Node, arrived: Node) -> Result<(bool, String), Refusal> {
    let status = signed.one((SAMLP, "Status"))?;
    let code = status.one((SAMLP, "StatusCode"))?;
    let value = code.required("Value")?;
    let name = match code.resolve(value) {
        (None, _) => arrived.one((SAMLP, "Status"))?.one((SAMLP, "StatusCode"))?.resolve(value),
        bound => bound,
    };
    let codes: Vec<_> = code.descendants().filter_map(|node| node.attr("Value")).collect();
    let words = format!(
        "{codes:?} in namespace {:?}{}",
        name.0.unwrap_or("none"),
        crate::protocol::status_message(status)
    );
    Ok((name == (Some(SAMLP), "Success"), words))
}
