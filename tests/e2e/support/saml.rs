//! SAML 1 messages written out as text, and signed by the xmlsec1 command.

use std::process::Command;

use jiff::{SignedDuration, Timestamp};

use super::{Finished, Message, base64, between, key, reply, run, swap};

pub const ISSUER: &str = "burns.example.org";
pub const ARTIFACT_METHOD: &str = "urn:oasis:names:tc:SAML:1.0:cm:artifact";
pub const BEARER_METHOD: &str = "urn:oasis:names:tc:SAML:1.0:cm:bearer";
pub const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const ID_OPTIONS: &str = "--id-attr:AssertionID Assertion --id-attr:ResponseID Response --id-attr:RequestID Request \
 --id-attr:ID Assertion --id-attr:ID Response --id-attr:ID ArtifactResponse --id-attr:ID ArtifactResolve --id-attr:ID AuthnRequest \
 --id-attr:ID LogoutRequest --id-attr:ID LogoutResponse --id-attr:ID EntityDescriptor --id-attr:ID EntitiesDescriptor";

/// The time, so many seconds from now.
pub fn time(offset: i64) -> String {
    format!("{:.0}", Timestamp::now() + SignedDuration::from_secs(offset))
}

fn random() -> [u8; 20] {
    let mut bytes = [0; 20];
    getrandom::fill(&mut bytes).unwrap();
    bytes
}

pub fn new_id() -> String {
    random().iter().fold("_".to_owned(), |id, byte| format!("{id}{byte:02x}"))
}

pub fn artifact_of(issuer: &str) -> String {
    base64([&[0, 1], openssl::sha::sha1(issuer.as_bytes()).as_slice(), &random()].concat())
}

pub fn assertion(name: &str) -> String {
    assertion_valid(name, -60, 120)
}

pub fn assertion_valid(name: &str, from: i64, until: i64) -> String {
    let subject = format!(
        "<saml:Subject><saml:NameIdentifier>{name}</saml:NameIdentifier><saml:SubjectConfirmation>\
         <saml:ConfirmationMethod>{ARTIFACT_METHOD}</saml:ConfirmationMethod></saml:SubjectConfirmation></saml:Subject>"
    );
    let (id, issued, from, until) = (new_id(), time(from.min(0)), time(from), time(until));
    format!(
        r#"<saml:Assertion xmlns:saml="urn:oasis:names:tc:SAML:1.0:assertion" MajorVersion="1" MinorVersion="1" AssertionID="{id}" Issuer="{ISSUER}" IssueInstant="{issued}">
<saml:Conditions NotBefore="{from}" NotOnOrAfter="{until}"></saml:Conditions>
<saml:AuthenticationStatement AuthenticationMethod="urn:example:password" AuthenticationInstant="{issued}">{subject}</saml:AuthenticationStatement>
<saml:AttributeStatement>{subject}<saml:Attribute AttributeName="email" AttributeNamespace="urn:example"><saml:AttributeValue>someone@example.org</saml:AttributeValue></saml:Attribute></saml:AttributeStatement>
</saml:Assertion>"#
    )
}

/// Adds an attribute, whose values are given as XML.
pub fn with_attribute(assertion: &str, name: &str, values: &[&str]) -> String {
    let values: String = values
        .iter()
        .map(|value| format!("<saml:AttributeValue>{value}</saml:AttributeValue>"))
        .collect();
    let end = "</saml:AttributeStatement>";
    swap(
        assertion,
        end,
        &format!(
            r#"<saml:Attribute AttributeName="{name}" AttributeNamespace="urn:example">{values}</saml:Attribute>{end}"#
        ),
    )
}

/// `attributes` go into the start tag: InResponseTo, Recipient or nothing.
pub fn response(attributes: &str, assertions: &str) -> String {
    format!(
        r#"<samlp:Response xmlns:samlp="urn:oasis:names:tc:SAML:1.0:protocol" ResponseID="{}" MajorVersion="1" MinorVersion="1" IssueInstant="{}" {attributes}><samlp:Status><samlp:StatusCode Value="samlp:Success"/></samlp:Status>{assertions}</samlp:Response>"#,
        new_id(),
        time(0)
    )
}

pub fn request(question: &str) -> String {
    format!(
        r#"<samlp:Request xmlns:samlp="urn:oasis:names:tc:SAML:1.0:protocol" xmlns:saml="urn:oasis:names:tc:SAML:1.0:assertion" RequestID="{}" MajorVersion="1" MinorVersion="1" IssueInstant="{}">{question}</samlp:Request>"#,
        new_id(),
        time(0)
    )
}

pub fn artifact_request(artifacts: &[&str]) -> String {
    request(
        &artifacts
            .iter()
            .map(|text| format!("<samlp:AssertionArtifact>{text}</samlp:AssertionArtifact>"))
            .collect::<String>(),
    )
}

pub fn envelope(message: &str) -> String {
    format!(
        r#"<S:Envelope xmlns:S="http://schemas.xmlsoap.org/soap/envelope/"><S:Body>{message}</S:Body></S:Envelope>"#
    )
}

pub fn xml_reply(body: &str) -> String {
    reply("200 OK", &["Content-Type: text/xml"], body)
}

pub fn request_id(request: &Message) -> String {
    between(&request.text(), "RequestID=\"", "\"").to_owned()
}

/// Signs the root of `xml` with RSA-SHA256.
pub fn sign(xml: &str, key_name: &str) -> String {
    sign_with(xml, key_name, |template| template)
}

/// The same, after `adjust` has had its way with the Signature element.
pub fn sign_with(xml: &str, key_name: &str, adjust: impl Fn(String) -> String) -> String {
    let template = adjust(format!(
        r##"<ds:Signature xmlns:ds="http://www.w3.org/2000/09/xmldsig#"><ds:SignedInfo><ds:CanonicalizationMethod Algorithm="{EXCLUSIVE}"/><ds:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/><ds:Reference URI="#{}"><ds:Transforms><ds:Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/><ds:Transform Algorithm="{EXCLUSIVE}"/></ds:Transforms><ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><ds:DigestValue/></ds:Reference></ds:SignedInfo><ds:SignatureValue/><ds:KeyInfo><ds:X509Data/></ds:KeyInfo></ds:Signature>"##,
        between(xml, "ID=\"", "\"")
    ));
    let position = if xml.starts_with("<saml:Assertion") {
        xml.rfind("</").unwrap()
    } else {
        xml.find('>').unwrap() + 1
    };
    let files = key(key_name);
    let options = format!("--sign --privkey-pem {},{}", files.key, files.cert);
    let signed =
        xmlsec1(&options, "/*", &format!("{}{template}{}", &xml[..position], &xml[position..]))
            .success();
    signed.split_once("?>").unwrap().1.trim().to_owned()
}

/// Has xmlsec1 verify the signature of the first element called `element`.
#[track_caller]
pub fn assert_verifies(xml: &str, element: &str, key_name: &str) {
    assert_verifies_with(xml, element, &key(key_name).cert);
}

#[track_caller]
pub fn assert_verifies_with(xml: &str, element: &str, certificate: &str) {
    let options =
        format!("--verify --enabled-key-data rsa,key-name --pubkey-cert-pem {certificate}");
    xmlsec1(&options, &format!("(//*[local-name()='{element}'])[1]"), xml).success();
}

const WS_TRUST: &str = "http://schemas.xmlsoap.org/ws/2005/02/trust";

/// Has xmllint validate a message, in its SOAP envelope or bare, against the OASIS schemas.
#[track_caller]
pub fn assert_valid(xml: &str) {
    let folder = tempfile::tempdir().unwrap();
    let saml1 = if xml.contains("MinorVersion=\"0\"") { "01" } else { "1.1" };
    let imports: String = [
        ("http://www.w3.org/XML/1998/namespace", "xmltooling/xml"),
        ("http://www.w3.org/2000/09/xmldsig#", "xmltooling/xmldsig-core-schema"),
        ("http://www.w3.org/2001/04/xmlenc#", "xmltooling/xenc-schema"),
        ("http://schemas.xmlsoap.org/soap/envelope/", "xmltooling/soap-envelope"),
        (
            "urn:oasis:names:tc:SAML:1.0:protocol",
            &format!("opensaml/cs-sstc-schema-protocol-{saml1}"),
        ),
        ("urn:oasis:names:tc:SAML:2.0:protocol", "opensaml/saml-schema-protocol-2.0"),
        ("urn:oasis:names:tc:SAML:2.0:metadata", "opensaml/saml-schema-metadata-2.0"),
    ]
    .map(|(namespace, file)| {
        format!("<import namespace='{namespace}' schemaLocation='/usr/share/xml/{file}.xsd'/>")
    })
    .concat();
    let federation = super::peers().join("schemas/pyff/schema/ws-federation.xsd");
    let federation = format!(
        "<import namespace='http://docs.oasis-open.org/wsfed/federation/200706' \
         schemaLocation='{}'/>",
        federation.display()
    );
    let imports = if xml.contains(WS_TRUST) || xml.contains("RoleDescriptor") {
        imports + &federation
    } else {
        imports
    };
    // WS-Trust of 2005 is not from OASIS. Its response holds any elements, each valid by its own schema.
    let token_response = "<element \
        name='RequestSecurityTokenResponse'><complexType><sequence><any \
        processContents='lax' \
        maxOccurs='unbounded'/></sequence></complexType></element>";
    let schema = folder.path().join("all.xsd");
    std::fs::write(
        &schema,
        format!(
            "<schema xmlns='http://www.w3.org/2001/XMLSchema' \
             targetNamespace='{WS_TRUST}'>{imports}{token_response}</schema>"
        ),
    )
    .unwrap();
    let validate = |xml: &str| {
        run(
            Command::new("xmllint").args(["--nonet", "--noout", "--schema"]).arg(&schema).arg("-"),
            xml,
        )
        .success()
    };
    validate(xml);
    // The envelope's schema would let an unknown message through.
    if xml.contains("<soap:Body>") && !xml.contains("<soap:Fault>") {
        validate(between(xml, "<soap:Body>", "</soap:Body>"));
    }
}

fn xmlsec1(options: &str, parent: &str, xml: &str) -> Finished {
    let mut command = Command::new("xmlsec1");
    command.args(options.split(' ')).args(ID_OPTIONS.split(' '));
    run(command.args(["--node-xpath", &format!("{parent}/*[local-name()='Signature']"), "-"]), xml)
}

/// The text of the first element with this qualified name, tags and all.
#[track_caller]
pub fn element(xml: &str, name: &str) -> String {
    let (open, close) = (format!("<{name}"), format!("</{name}>"));
    let start = xml
        .match_indices(&open)
        .map(|(at, _)| at)
        .find(|at| xml[at + open.len()..].starts_with([' ', '>']));
    let rest = &xml[start.expect(name)..];
    rest[..rest.find(&close).unwrap() + close.len()].to_owned()
}
