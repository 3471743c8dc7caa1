//! What an enveloped signature's Reference says that it covers.

use std::collections::HashSet;

use super::{Error, Name, Node, Read};

pub const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";

pub(super) const SIGNATURE: Name = (DSIG, "Signature");

pub(super) const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";

pub(super) const MAX_PREFIXES: usize = 40;

/// Whether the signature has `URI=""`, the style of SAML 1.0, or no URI, as Microsoft's may.
pub(super) fn signs_whole_document(element: Node) -> bool {
    element
        .one(SIGNATURE)
        .and_then(reference_of)
        .is_ok_and(|node| node.attr("URI").is_none_or(str::is_empty))
}

/// The namespace declarations that the signatures in an element cover even where nothing uses them.
#[derive(Default)]
pub(super) struct DigestedNamespaces<'a> {
    /// Inclusive canonicalisation digests every namespace in scope.
    are_all_in_body: bool,
    are_all_at_signed_info: bool,
    /// Exclusive canonicalisation digests those that it lists.
    listed: HashSet<&'a str>,
}

impl<'a> DigestedNamespaces<'a> {
    pub fn of(element: Node<'a>) -> Self {
        let mut digested = Self::default();
        let is_exclusive =
            |part: Node| part.attr("Algorithm").is_some_and(|name| name.starts_with(EXCLUSIVE));
        for info in element.descendants().filter(|node| node.is((DSIG, "SignedInfo"))) {
            let has_exclusive =
                |name| info.descendants().any(|part| part.is((DSIG, name)) && is_exclusive(part));
            let is_nested = info.parent().and_then(|signature| signature.parent()) != Some(element);
            digested.are_all_at_signed_info |= !has_exclusive("CanonicalizationMethod");
            digested.are_all_in_body |=
                !has_exclusive("Transform") || (is_nested && digested.are_all_at_signed_info);
            let lists = info.descendants().filter_map(|part| part.attr("PrefixList"));
            digested
                .listed
                .extend(lists.flat_map(|list| list.split_whitespace().take(MAX_PREFIXES)));
        }
        digested
    }

    /// `prefix` is empty for the default namespace.
    pub fn includes(&self, prefix: &str, is_in_scope_at_signed_info: bool) -> bool {
        self.are_all_in_body
            || (self.are_all_at_signed_info && is_in_scope_at_signed_info)
            || self.listed.contains(if prefix.is_empty() { "#default" } else { prefix })
    }
}

pub(super) fn reference_of(signature: Node) -> Result<Node, Error> {
    signature.one((DSIG, "SignedInfo"))?.one((DSIG, "Reference"))
}
