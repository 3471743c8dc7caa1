//! `[site]`: who we are to our partners.

use jiff::SignedDuration;
use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::load::file::{File, Result};
use super::load::keys::{RawKeyPair, read_key, unusable};
use super::load::values::{Name, Parsed, Secret, duration, duration_or_zero};
use super::{Instances, Server, instance};
use crate::crypto::seal::Sealer;
use crate::protocol::Protocol;
use crate::protocol::saml1::SourceId;
use crate::xml::SigningKey;

pub const SAML2_SSO_PATH: &str = "/_sso/saml2/sso";
pub const WSFED_LOGIN_PATH: &str = "/_sso/wsfed/login";

/// A kind of message that can be signed.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Message {
    Request,
    Response,
    Assertion,
}

pub struct Site {
    pub issuer: String,
    pub source_id: SourceId,
    /// The one that signs, and then any spare.
    pub keys: Vec<SigningKey>,
    pub sign: Vec<Message>,
    pub artifact_timeout: SignedDuration,
    pub assertion_timeout: SignedDuration,
    pub clock_skew: SignedDuration,
    pub target_parameter: String,
    pub artifact_parameter: String,
    pub artifact_url: Url,
    pub soap_url: Url,
    pub post_url: Url,
    pub acs_url: Url,
    pub slo_url: Url,
    /// As an identity provider.
    pub sso_url: Url,
    pub idp_slo_url: Url,
    pub wsfed_login_url: Url,
    /// From which persistent names are made, in place of the gateway's own secret.
    pub persistent_id_key: Option<Sealer>,
    pub wsfed_url: Url,
    pub oidc_url: Url,
    pub instances: Option<Instances>,
}

impl Site {
    /// Where a browser posts a login of this protocol.
    pub fn consumer_for(&self, protocol: Protocol) -> &Url {
        match protocol {
            Protocol::Saml2 => &self.acs_url,
            Protocol::Wsfed => &self.wsfed_url,
            Protocol::Oidc => &self.oidc_url,
            Protocol::Saml1 | Protocol::Cas => &self.post_url,
        }
    }

    /// Whether `path` is the gateway's own, and so never an app's.
    pub fn owns(&self, path: &str) -> bool {
        path.starts_with("/_sso/")
            || [&self.artifact_url, &self.soap_url, &self.post_url]
                .iter()
                .any(|url| url.path() == path)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Raw {
    issuer: Option<String>,
    source_id: Option<Parsed<SourceId>>,
    signing_key: Option<Spanned<String>>,
    signing_key_password: Option<Spanned<Secret>>,
    signing_cert: Option<Spanned<String>>,
    spare_key: Option<RawKeyPair>,
    persistent_id_key: Option<Spanned<Secret>>,
    sign: Option<Spanned<Vec<Message>>>,
    #[serde(deserialize_with = "duration")]
    artifact_timeout: SignedDuration,
    #[serde(deserialize_with = "duration")]
    assertion_timeout: SignedDuration,
    #[serde(deserialize_with = "duration_or_zero")]
    clock_skew: SignedDuration,
    target_parameter: Option<Spanned<Name>>,
    artifact_parameter: Option<Spanned<Name>>,
    artifact_path: Option<Spanned<String>>,
    soap_path: Option<Spanned<String>>,
    post_path: Option<Spanned<String>>,
    server_id: Option<Spanned<Secret>>,
    instance_secret: Option<Spanned<Secret>>,
    instance: Vec<instance::Raw>,
}

impl Default for Raw {
    fn default() -> Self {
        Self {
            issuer: None,
            source_id: None,
            signing_key: None,
            signing_key_password: None,
            signing_cert: None,
            spare_key: None,
            persistent_id_key: None,
            sign: None,
            artifact_timeout: SignedDuration::from_secs(120),
            assertion_timeout: SignedDuration::from_secs(60),
            clock_skew: SignedDuration::from_secs(180),
            target_parameter: None,
            artifact_parameter: None,
            artifact_path: None,
            soap_path: None,
            post_path: None,
            server_id: None,
            instance_secret: None,
            instance: Vec::new(),
        }
    }
}

impl Raw {
    pub fn check(self, file: &File, server: &Server) -> Result<Site> {
        let pairs = match (self.signing_cert, self.signing_key, self.spare_key) {
            (Some(cert), Some(key), spare) => {
                std::iter::once(RawKeyPair { cert, key, key_password: self.signing_key_password })
                    .chain(spare)
                    .collect()
            }
            (Some(alone), None, _)
            | (None, Some(alone), _)
            | (None, None, Some(RawKeyPair { key: alone, .. })) => {
                return Err(
                    file.error(&alone, "signing_key and signing_cert go together; add the other")
                );
            }
            (None, None, None) => Vec::new(),
        };
        let load = |raw: &RawKeyPair| {
            let pair = raw.load(file)?;
            SigningKey::new(&pair.key, &pair.certificate)
                .map_err(|problem| unusable(&raw.key, problem, file))
        };
        let keys = pairs.iter().map(load).collect::<Result<Vec<_>>>()?;
        let everything = [Message::Request, Message::Response, Message::Assertion];
        let sign = what_to_sign(self.sign, &everything, !keys.is_empty(), file)?;

        let parameter = |given: &Option<Spanned<Name>>, default: &str| {
            given.as_ref().map_or(default, |name| &name.get_ref().0).to_owned()
        };
        let target_parameter = parameter(&self.target_parameter, "TARGET");
        let artifact_parameter = parameter(&self.artifact_parameter, "SAMLart");
        if let Some(at) = self.artifact_parameter.or(self.target_parameter)
            && target_parameter == artifact_parameter
        {
            return Err(file.error(&at, "target_parameter and artifact_parameter must differ"));
        }

        let paths = [
            (self.artifact_path, "/amserver/SAMLAwareServlet"),
            (self.soap_path, "/amserver/SAMLSOAPReceiver"),
            (self.post_path, "/amserver/SAMLPOSTProfileServlet"),
        ];
        let [artifact_url, soap_url, post_url] = own_urls(paths, &server.public_url, file)?;
        let own = |path| server.public_url.join(path).unwrap_or_else(|_| server.public_url.clone());
        let issuer =
            self.issuer.unwrap_or_else(|| server.public_url.origin().ascii_serialization());
        let source_id = self.source_id.map_or_else(|| SourceId::of(&issuer), |id| id.0);
        let instances = instance::check(
            self.instance,
            self.server_id,
            self.instance_secret,
            (&issuer, source_id),
            file,
        )?;
        Ok(Site {
            source_id: instances.as_ref().map_or(source_id, |all| all.own.source_id),
            issuer: instances.as_ref().map_or(issuer, |all| all.own.issuer.clone()),
            instances,
            post_url,
            keys,
            acs_url: own("/_sso/saml2/acs"),
            slo_url: own("/_sso/saml2/slo"),
            sso_url: own(SAML2_SSO_PATH),
            idp_slo_url: own("/_sso/saml2/logout"),
            wsfed_login_url: own(WSFED_LOGIN_PATH),
            persistent_id_key: self
                .persistent_id_key
                .map(|secret| read_key(&secret, file))
                .transpose()?,
            wsfed_url: own("/_sso/wsfed"),
            oidc_url: own("/_sso/oidc/callback"),
            sign,
            artifact_timeout: self.artifact_timeout,
            assertion_timeout: self.assertion_timeout,
            clock_skew: self.clock_skew,
            target_parameter,
            artifact_parameter,
            artifact_url,
            soap_url,
        })
    }
}

pub fn what_to_sign(
    given: Option<Spanned<Vec<Message>>>,
    default: &[Message],
    has_key: bool,
    file: &File,
) -> Result<Vec<Message>> {
    match given {
        Some(given) if !has_key && !given.get_ref().is_empty() => Err(file.error(
            &given,
            "there is no key to sign with; set signing_key and signing_cert in [site]",
        )),
        Some(given) => Ok(given.into_inner()),
        None => Ok(if has_key { default.to_vec() } else { Vec::new() }),
    }
}

/// Turns each given or default path into a URL of ours.
fn own_urls<const N: usize>(
    paths: [(Option<Spanned<String>>, &str); N],
    public_url: &Url,
    file: &File,
) -> Result<[Url; N]> {
    let urls = paths.each_ref().map(|(given, default)| {
        let mut url = public_url.clone();
        url.set_path(given.as_ref().map_or(default, |path| path.get_ref()));
        url
    });
    for given in paths.iter().filter_map(|(given, _)| given.as_ref()) {
        let path = given.get_ref();
        if urls.iter().filter(|url| url.path() == path).count() != 1 || path.starts_with("/_sso/") {
            return Err(file.error(
                given,
                "this must be a path of its own outside /_sso/, as in \
                 \"/opensso/SAMLAwareServlet\"",
            ));
        }
    }
    Ok(urls)
}
