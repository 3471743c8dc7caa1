//! Enveloped signatures: which ones are accepted, and how ours are made.

use super::extract::extract;
use super::prune::empty_root;
use super::reference::{
    DSIG, EXCLUSIVE, MAX_PREFIXES, SIGNATURE, reference_of, signs_whole_document,
};
use super::signed_info::SignedInfoAlone;
use super::xmlsec::{self, Allowed, Job};
use super::{
    Element, Error, Keep, Limits, Node, PublicKey, Read, SigningKey, parse, parse_within, prune,
};
use crate::crypto::base64;
use crate::crypto::digest::sha256;

const ENVELOPED: &str = "http://www.w3.org/2000/09/xmldsig#enveloped-signature";
const RSA_SHA1: &str = "http://www.w3.org/2000/09/xmldsig#rsa-sha1";
const RSA_SHA256: &str = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256";
const SHA1: &str = "http://www.w3.org/2000/09/xmldsig#sha1";
const SHA256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";

const CANONICALISATIONS: &[&str] = &[
    EXCLUSIVE,
    "http://www.w3.org/2001/10/xml-exc-c14n#WithComments",
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315",
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315#WithComments",
    "http://www.w3.org/2006/12/xml-c14n11",
    "http://www.w3.org/2006/12/xml-c14n11#WithComments",
];
pub(super) const METHODS: &[&str] = &[
    RSA_SHA256,
    "http://www.w3.org/2001/04/xmldsig-more#rsa-sha384",
    "http://www.w3.org/2001/04/xmldsig-more#rsa-sha512",
    "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256",
    "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha384",
    "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha512",
];
pub(super) const LEGACY_METHODS: &[&str] = &[
    RSA_SHA1,
    "http://www.w3.org/2000/09/xmldsig#dsa-sha1",
    "http://www.w3.org/2009/xmldsig11#dsa-sha256",
    "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha1",
];
const DIGESTS: &[&str] = &[
    SHA256,
    "http://www.w3.org/2001/04/xmldsig-more#sha384",
    "http://www.w3.org/2001/04/xmlenc#sha512",
];
/// No digest covers the inside of a Signature, and apps get it along with the assertion, so it
/// may hold nothing that could pass for a statement.
const PARTS: &str = "Signature SignedInfo CanonicalizationMethod SignatureMethod Reference \
    Transforms Transform InclusiveNamespaces DigestMethod DigestValue SignatureValue KeyInfo \
    KeyName KeyValue RSAKeyValue Modulus Exponent DSAKeyValue P Q G Y J Seed PgenCounter \
    ECKeyValue NamedCurve PublicKey DEREncodedKeyValue X509Data X509Certificate X509SubjectName \
    X509IssuerSerial X509IssuerName X509SerialNumber X509SKI X509CRL X509Digest \
    SecurityTokenReference KeyIdentifier";
/// A real one has about 30, and some more for each certificate of a chain.
const MAX_NODES: usize = 400;
/// Digesting such a message costs about as much as finding its signer first would.
const SMALL_BYTES: usize = 16 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum SignatureError {
    #[error(transparent)]
    Xml(#[from] Error),
    #[error("the signature {0}")]
    Shape(String),
    #[error("the signature uses {0}")]
    Legacy(String),
    #[error(
    "the signature does not verify with any of the {} configured certificate(s): the message was \
     altered, or signed with another key. By SHA-256 fingerprint, they are [{}], and the message \
     shows {}", .configured.len(), .configured.join(", "), .shown.as_deref().unwrap_or("none")
)]
    Mismatch { configured: Vec<String>, shown: Option<String> },
    #[error("libxmlsec1 could not sign the message")]
    Signing,
}

/// The bytes that a verified signature's digest covered. Only [`Verifier::verify`] makes one.
pub struct Signed {
    text: String,
    signer: PublicKey,
}

impl Signed {
    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn signer(&self) -> &PublicKey {
        &self.signer
    }
}

pub fn is_signed(element: Node) -> bool {
    element.all(SIGNATURE).next().is_some()
}

/// The keys of one signer, and how much is forgiven them.
#[derive(Clone, Default)]
pub struct Verifier {
    pub keys: Vec<PublicKey>,
    pub allow_legacy: bool,
}

impl Verifier {
    /// Verifies the signature that is a child of `element` and covers exactly that element.
    pub fn verify(
        &self,
        element: Node,
        id_attribute: &'static str,
    ) -> Result<Signed, SignatureError> {
        if signs_whole_document(element) && element.parent_element().is_some() {
            let extracted = extract(element)?;
            return self.verify(parse(&extracted)?.root_element(), id_attribute);
        }
        let signed = self.digested(element, element.document().input_text(), id_attribute)?;
        same_element(&signed.text, element, id_attribute)?;
        Ok(signed)
    }

    /// The same for the root of a screened document that is too large for a tree of ours.
    /// `None` if the root does not begin with a signature.
    pub fn verify_root(
        &self,
        text: &str,
        id_attribute: &'static str,
    ) -> Result<Option<Signed>, SignatureError> {
        let outline = outline_of(text)?;
        let outline = parse_within(&outline, &Limits::METADATA)?;
        if !is_signed(outline.root_element()) {
            return Ok(None);
        }
        let digested = self.digested(outline.root_element(), text, id_attribute)?;
        same_element(&digested.text, outline.root_element(), id_attribute)?;
        Ok(Some(digested))
    }

    /// `element` and its signature must be in the same place in `text` as in their own document.
    fn digested(
        &self,
        element: Node,
        text: &str,
        id_attribute: &str,
    ) -> Result<Signed, SignatureError> {
        let id = element.attr(id_attribute).unwrap_or_default();
        let signature = element.one(SIGNATURE)?;
        check_parts(signature)?;
        let allowed = self.algorithms(signature)?;
        let job = Job {
            text,
            path: &path_to(signature),
            id: refers_by_id(signature, id)?.then_some((id_attribute, id)),
        };
        let mismatch = || {
            let shown =
                signature.descendants().find(|node| node.has_tag_name((DSIG, "X509Certificate")));
            self.mismatch(shown.and_then(|node| node.text()))
        };
        let signer = match self.keys.as_slice() {
            [only] if text.len() <= SMALL_BYTES => only,
            _ => self.find_signer(signature, &allowed)?.ok_or_else(mismatch)?,
        };
        let bytes = xmlsec::verify(&job, &allowed, &signer.key).ok_or_else(mismatch)?;
        if let Some(weakness) = &signer.weakness {
            self.allow_legacy(weakness)?;
        }
        let text = String::from_utf8(bytes).map_err(|_| Error::Encoding("UTF-8"))?;
        Ok(Signed { text, signer: signer.clone() })
    }

    /// So the body is digested at most once, and only under a SignedInfo that the partner made.
    fn find_signer(&self, signature: Node, allowed: &Allowed) -> Result<Option<&PublicKey>, Error> {
        let alone = SignedInfoAlone::of(signature)?;
        let job = Job { text: &alone.text, path: &alone.path, id: None };
        let index = xmlsec::find_signer(&job, allowed, self.keys.iter().map(|key| &*key.key));
        Ok(index.and_then(|index| self.keys.get(index)))
    }

    fn algorithms<'a>(&self, signature: Node<'a>) -> Result<Allowed<'a>, SignatureError> {
        let info = signature.one((DSIG, "SignedInfo"))?;
        let reference = reference_of(signature)?;
        let algorithm = |parent: Node<'a>, child, strong: &[&str], legacy: &[&str]| {
            let name = parent.one((DSIG, child))?.required("Algorithm")?;
            if legacy.contains(&name) {
                self.allow_legacy(name)?;
            } else if !strong.contains(&name) {
                return Err(unknown_algorithm(name));
            }
            Ok(name)
        };
        let transforms = reference.one((DSIG, "Transforms"))?.elements();
        let mut steps =
            transforms.map(|node| node.required("Algorithm")).collect::<Result<Vec<_>, _>>()?;
        match steps.as_slice() {
            [ENVELOPED] => {}
            [ENVELOPED, last] if CANONICALISATIONS.contains(last) => {}
            _ => {
                return Err(shape(format!("has the transforms {steps:?}, which are not accepted")));
            }
        }
        steps.push(algorithm(reference, "DigestMethod", DIGESTS, &[SHA1])?);
        let signed_info = [
            algorithm(info, "CanonicalizationMethod", CANONICALISATIONS, &[])?,
            algorithm(info, "SignatureMethod", METHODS, LEGACY_METHODS)?,
        ];
        Ok(Allowed { reference: steps, signed_info })
    }

    /// `shown` is the certificate in the message, which serves only to explain.
    pub(super) fn mismatch(&self, shown: Option<&str>) -> SignatureError {
        // As `openssl x509 -fingerprint -sha256` begins it.
        let fingerprint = |certificate: &str| {
            let hash = sha256(&base64::decode(certificate).unwrap_or_default());
            hash.iter().take(8).map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(":")
        };
        SignatureError::Mismatch {
            configured: self.keys.iter().map(|key| fingerprint(&key.certificate_base64)).collect(),
            shown: shown.map(fingerprint),
        }
    }

    pub(super) fn allow_legacy(&self, weakness: &str) -> Result<(), SignatureError> {
        if self.allow_legacy { Ok(()) } else { Err(SignatureError::Legacy(weakness.to_owned())) }
    }
}

/// The root, and its first child if that is a signature.
fn outline_of(text: &str) -> Result<String, Error> {
    let mut seen = 0;
    prune(text, "", |name, _| {
        seen += 1;
        match (seen, name) {
            (1, _) => Keep::Tags,
            (2, "Signature") => Keep::Whole,
            _ => Keep::Nothing,
        }
    })
}

/// Only the start tag of the `digested` text is read.
fn same_element(digested: &str, parent: Node, id_attribute: &str) -> Result<(), SignatureError> {
    let root = empty_root(digested)?;
    let root = parse_within(&root, &Limits::METADATA)?;
    let digested = root.root_element();
    if digested.tag_name() == parent.tag_name()
        && digested.attr(id_attribute) == parent.attr(id_attribute)
    {
        Ok(())
    } else {
        Err(shape("covers an element other than its parent"))
    }
}

fn check_parts(signature: Node) -> Result<(), SignatureError> {
    if signature.descendants().nth(MAX_NODES).is_some() {
        return Err(shape(format!("has more than {MAX_NODES} nodes")));
    }
    for part in signature.descendants().filter(|node| !node.is_text() && !node.is_comment()) {
        if !PARTS.split(' ').any(|known| known == part.local_name()) {
            return Err(shape(format!("holds <{}>, which has no place there", part.local_name())));
        }
        if part.attr("PrefixList").is_some_and(|list| list.split(' ').count() > MAX_PREFIXES) {
            return Err(shape(format!("lists more than {MAX_PREFIXES} prefixes")));
        }
    }
    Ok(())
}

fn refers_by_id(signature: Node, id: &str) -> Result<bool, SignatureError> {
    // libxmlsec1 pastes the ID into an XPointer expression.
    let plain = !id.is_empty() && id.chars().all(|c| c.is_alphanumeric() || "_-.:+/=".contains(c));
    match reference_of(signature)?.attr("URI").unwrap_or_default() {
        "" => Ok(false),
        uri if plain && uri.strip_prefix('#') == Some(id) => Ok(true),
        uri => Err(shape(format!("refers to {uri:?}, not to its parent {id:?}"))),
    }
}

/// The position of each element among its siblings, from below the root down to `node`.
fn path_to(node: Node) -> Vec<usize> {
    let below_root = node.ancestors().filter(|step| step.parent_element().is_some());
    let position = |step: Node| step.prev_siblings().skip(1).filter(Node::is_element).count();
    let mut path: Vec<_> = below_root.map(position).collect();
    path.reverse();
    path
}

fn shape(problem: impl Into<String>) -> SignatureError {
    SignatureError::Shape(problem.into())
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Digest {
    #[default]
    Sha256,
    Sha1,
}

/// How a signature names the element that it covers.
#[derive(Clone, Copy)]
pub enum Reference<'a> {
    Id { attribute: &'static str, value: &'a str },
    WholeDocument,
}

#[derive(Clone, Copy)]
pub struct Signer<'a> {
    pub key: &'a SigningKey,
    pub digest: Digest,
}

impl Signer<'_> {
    /// Signs `element`, with the signature as its child number `position`, or last.
    pub fn sign(
        &self,
        element: Element,
        position: usize,
        reference: Reference,
    ) -> Result<String, SignatureError> {
        let (uri, id) = match reference {
            Reference::Id { attribute, value } => (format!("#{value}"), Some((attribute, value))),
            Reference::WholeDocument => (String::new(), None),
        };
        let with_values = |digest: &str, value: &str| {
            element.clone().insert(position, self.signature(&uri, digest, value)).finish()
        };
        let template = with_values("", "");
        let path = path_to(parse(&template)?.root_element().one(SIGNATURE)?);
        let job = Job { text: &template, path: &path, id };
        let (digest, value) = xmlsec::sign(&job, &self.key.key).ok_or(SignatureError::Signing)?;
        Ok(with_values(&digest, &value))
    }

    pub fn method(&self) -> &'static str {
        if self.digest == Digest::Sha1 { RSA_SHA1 } else { RSA_SHA256 }
    }

    fn signature(&self, uri: &str, digest_value: &str, signature_value: &str) -> Element {
        let method = self.method();
        let digest = if self.digest == Digest::Sha1 { SHA1 } else { SHA256 };
        let step = |name, algorithm| Element::new(name).attr("Algorithm", algorithm);
        let transforms = [ENVELOPED, EXCLUSIVE].map(|algorithm| step("ds:Transform", algorithm));
        let reference = Element::new("ds:Reference")
            .attr("URI", uri)
            .child(Element::new("ds:Transforms").children(transforms))
            .child(step("ds:DigestMethod", digest))
            .child(Element::new("ds:DigestValue").text(digest_value));
        let info = Element::new("ds:SignedInfo")
            .child(step("ds:CanonicalizationMethod", EXCLUSIVE))
            .child(step("ds:SignatureMethod", method))
            .child(reference);
        let certificate = Element::new("ds:X509Certificate").text(&self.key.certificate_base64);
        Element::new("ds:Signature")
            .attr("xmlns:ds", DSIG)
            .child(info)
            .child(Element::new("ds:SignatureValue").text(signature_value))
            .child(Element::new("ds:KeyInfo").child(Element::new("ds:X509Data").child(certificate)))
    }
}

pub(super) fn unknown_algorithm(name: &str) -> SignatureError {
    if name.ends_with("-MGF1") || name.ends_with("#rsa-pss") {
        return shape(format!(
            "uses RSA-PSS ({name:?}), which is not supported; have it signed with RSA-SHA256"
        ));
    }
    shape(format!("uses {name:?}, which is never accepted"))
}
