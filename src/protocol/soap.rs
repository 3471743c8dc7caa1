//! The SOAP 1.1 envelope around back-channel messages.

use crate::refusal::{Code, Refusal};
use crate::xml::{Element, Node, Read};

const SOAP: &str = "http://schemas.xmlsoap.org/soap/envelope/";
pub const CONTENT_TYPE: &str = "text/xml; charset=utf-8";
pub const ACTION: &str = "http://www.oasis-open.org/committees/security";

pub fn wrap(message: String) -> String {
    Element::new("soap:Envelope")
        .attr("xmlns:soap", SOAP)
        // Some CAS servers take the second child for the Body.
        .child(Element::new("soap:Header"))
        .child(Element::new("soap:Body").embed(message))
        .finish()
}

pub enum FaultCode {
    Client,
    Server,
}

pub fn fault(fault_code: FaultCode, text: &str) -> String {
    let code = match fault_code {
        FaultCode::Client => "soap:Client",
        FaultCode::Server => "soap:Server",
    };
    let fault = Element::new("soap:Fault")
        .child(Element::new("faultcode").text(code))
        .child(Element::new("faultstring").text(text));
    wrap(fault.finish())
}

/// The one message in an envelope's Body.
pub fn unwrap(envelope: Node) -> Result<Node, Refusal> {
    if !envelope.is((SOAP, "Envelope")) {
        return Err(
            Code::BadXml.because(format!("<{}> is not a SOAP 1.1 Envelope", envelope.local_name()))
        );
    }
    let mut headers = envelope.all((SOAP, "Header")).flat_map(Read::elements);
    if let Some(header) =
        headers.find(|header| header.attribute((SOAP, "mustUnderstand")) == Some("1"))
    {
        return Err(Code::BadXml
            .because(format!("the SOAP header <{}> is not understood", header.local_name())));
    }
    let mut messages = envelope.one((SOAP, "Body"))?.elements();
    match (messages.next(), messages.next()) {
        (Some(fault), _) if fault.is((SOAP, "Fault")) => {
            let parts: Vec<_> = fault.elements().take(2).map(Read::content).collect();
            Err(Code::PartnerFault.because(format!("a SOAP fault: {parts:?}")))
        }
        (Some(message), None) => Ok(message),
        _ => Err(Code::BadXml.because("the SOAP Body must hold exactly one element")),
    }
}
