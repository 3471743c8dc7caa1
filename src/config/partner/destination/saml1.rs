//! A SAML 1.x destination site: the browser profiles, and its calls to our SOAP responder.

use std::collections::BTreeMap;

use url::Url;

use super::raw::{Context, Raw};
use crate::config::load::file::Result;
use crate::config::load::mapper;
use crate::config::partner::caller::{Basic, Hostlist};
use crate::identity::{Release, Script};
use crate::protocol::saml2::Binding;

pub struct Saml1Destination {
    /// `host` or `host:port`, in lower case.
    pub targets: Vec<String>,
    pub artifact_url: Option<Url>,
    pub post_url: Option<Url>,
    pub hostlist: Hostlist,
    pub soap_basic: Option<Basic>,
    pub query_attributes: Release,
    /// Whether it may ask about people whom we never sent to it.
    pub query_anyone: bool,
    /// From its own names for actions to HTTP methods.
    pub actions: BTreeMap<String, String>,
    pub action_script: Option<Script>,
}

impl Saml1Destination {
    /// `attributes` is what a login releases. Queries get the same, unless they have their own.
    pub fn new(raw: Raw, attributes: &Release, context: &Context) -> Result<Self> {
        let file = context.file;
        let artifact_url = artifact_url(&raw, context)?;
        let post_url = post_url(&raw, context)?;
        let query_attributes = match (raw.query_attributes, raw.query_attributes_script) {
            (None, None) => attributes.clone(),
            (mappings, script) => mapper::release(mappings.unwrap_or_default(), script, file)?,
        };
        let mut targets: Vec<_> = raw.targets.into_iter().map(|host| host.0.0).collect();
        targets.sort();
        targets.dedup();
        let has_soap_listener = context.server.soap_listener.is_some();
        let actions = raw.actions.into_iter();
        Ok(Self {
            targets,
            artifact_url,
            post_url,
            hostlist: Hostlist::check(&raw.hostlist, has_soap_listener, file)?,
            soap_basic: raw.soap_basic.map(|basic| basic.check(file)).transpose()?,
            query_attributes,
            query_anyone: raw.query_anyone,
            actions: actions.map(|(action, method)| (action, method.0.to_string())).collect(),
            action_script: mapper::script(raw.action_script, true, file)?,
        })
    }
}

/// Only a caller that we can authenticate may resolve an artifact (SAML 1.1 Bindings, section
/// 4.1.1.6).
fn artifact_url(raw: &Raw, context: &Context) -> Result<Option<Url>> {
    let can_call =
        !raw.hostlist.is_empty() || raw.soap_basic.is_some() || context.require_signature;
    match &raw.artifact_url {
        Some(url) if can_call => Ok(Some(url.get_ref().0.clone())),
        Some(url) => Err(context.file.error(
            url,
            "nobody could resolve these artifacts; list the partner's addresses in `hostlist`, \
             or set soap_basic or require_signature",
        )),
        None if can_call => Ok(from_metadata(Binding::Artifact, context)),
        None => Ok(None),
    }
}

/// A posted response must be signed (SAML 1.1 Bindings, section 4.1.2.4).
fn post_url(raw: &Raw, context: &Context) -> Result<Option<Url>> {
    let can_sign = !context.site.keys.is_empty();
    match &raw.post_url {
        Some(url) if can_sign => Ok(Some(url.get_ref().0.clone())),
        Some(url) => Err(context.file.error(
            url,
            "posted responses must be signed; set signing_key and signing_cert in [site]",
        )),
        None if can_sign => Ok(from_metadata(Binding::Post, context)),
        None => Ok(None),
    }
}

fn from_metadata(binding: Binding, context: &Context) -> Option<Url> {
    let service = context.described?.login.iter().find(|service| service.binding == binding)?;
    Some(service.url.clone())
}
