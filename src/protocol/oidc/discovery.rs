//! A provider's description of itself (OpenID Connect Discovery 1.0, section 3).

use serde_json::Value;
use url::Url;

use crate::crypto::jws::JwsAlgorithm;

pub const WELL_KNOWN: &str = "/.well-known/openid-configuration";
/// Stands for the tenant in the issuer of Entra ID's endpoints for many tenants.
const TENANT: &str = "{tenantid}";
const GOOGLE: &str = "https://accounts.google.com";

pub struct Discovery {
    pub issuer: String,
    /// AD FS has another name in its access tokens.
    pub access_token_issuer: Option<String>,
    pub authorization_endpoint: Url,
    pub token_endpoint: Url,
    pub jwks_uri: Url,
    pub userinfo_endpoint: Option<Url>,
    pub end_session_endpoint: Option<Url>,
    pub introspection_endpoint: Option<Url>,
    pub algorithms: Vec<JwsAlgorithm>,
    /// Whether it takes a client secret in the form, and not by HTTP Basic.
    pub wants_secret_in_form: bool,
    /// RFC 9207.
    pub promises_iss: bool,
    pub takes_claims_parameter: bool,
}

impl Discovery {
    pub fn url_for(issuer: &str) -> String {
        format!("{}{WELL_KNOWN}", issuer.strip_suffix('/').unwrap_or(issuer))
    }

    /// `is_safe` says whether an endpoint may be given our secrets and believed.
    pub fn read(
        document: &Value,
        issuer: &str,
        is_safe: impl Fn(&Url) -> bool,
    ) -> Result<Self, String> {
        let text =
            |name| document.get(name).and_then(Value::as_str).filter(|text| !text.is_empty());
        let list = |name| -> Vec<&str> {
            document
                .get(name)
                .and_then(Value::as_array)
                .into_iter()
                .flatten()
                .filter_map(Value::as_str)
                .collect()
        };
        let is_true = |name| document.get(name) == Some(&Value::Bool(true));
        let optional = |name| match text(name).map(Url::parse) {
            Some(Ok(url)) if is_safe(&url) => Ok(Some(url)),
            Some(_) => Err(format!("its {name} is not an https URL")),
            None => Ok(None),
        };
        let required = |name| optional(name)?.ok_or_else(|| format!("it has no {name}"));

        // Section 4.3.
        let stated = text("issuer").unwrap_or_default();
        if stated != issuer && tenant_in(stated, issuer).is_none() {
            return Err(format!(
                "it names the issuer {stated:?}, and the partner's `issuer` is {issuer:?}; they \
                 must be the same"
            ));
        }
        let listed = list("id_token_signing_alg_values_supported")
            .into_iter()
            .filter_map(JwsAlgorithm::named);
        let mut algorithms: Vec<_> = listed.collect();
        algorithms.extend(algorithms.is_empty().then_some(JwsAlgorithm::RS256));
        let methods = list("token_endpoint_auth_methods_supported");
        Ok(Self {
            issuer: stated.to_owned(),
            access_token_issuer: text("access_token_issuer").map(str::to_owned),
            authorization_endpoint: required("authorization_endpoint")?,
            token_endpoint: required("token_endpoint")?,
            jwks_uri: required("jwks_uri")?,
            // A flaw in one of these must not keep people from logging in.
            userinfo_endpoint: optional("userinfo_endpoint").unwrap_or_default(),
            end_session_endpoint: optional("end_session_endpoint").unwrap_or_default(),
            introspection_endpoint: optional("introspection_endpoint").unwrap_or_default(),
            algorithms,
            wants_secret_in_form: methods.contains(&"client_secret_post")
                && !methods.contains(&"client_secret_basic"),
            promises_iss: is_true("authorization_response_iss_parameter_supported"),
            takes_claims_parameter: is_true("claims_parameter_supported"),
        })
    }

    pub fn is_for_many_tenants(&self) -> bool {
        self.issuer.contains(TENANT)
    }

    /// Whether `given` names this provider, for any of its tenants.
    pub fn may_be(&self, given: &str) -> bool {
        is_issuer(&self.issuer, given, tenant_in(&self.issuer, given))
    }
}

/// `tenant` is the token's own `tid`.
pub fn is_issuer(expected: &str, given: &str, tenant: Option<&str>) -> bool {
    if expected.contains(TENANT) {
        return tenant.is_some() && tenant_in(expected, given) == tenant;
    }
    // Google documents both spellings.
    given == expected || (expected == GOOGLE && GOOGLE.strip_prefix("https://") == Some(given))
}

fn tenant_in<'i>(pattern: &str, issuer: &'i str) -> Option<&'i str> {
    let (before, after) = pattern.split_once(TENANT)?;
    let tenant = issuer.strip_prefix(before)?.strip_suffix(after)?;
    let is_plain = tenant.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    (is_plain && !tenant.is_empty()).then_some(tenant)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_issuer_matches_exactly_but_for_two_providers_habits() {
        let entra = "https://e.test/{tenantid}/v2.0";
        for (expected, given, tenant, is_same) in [
            ("https://a.test/", "https://a.test/", None, true),
            ("https://a.test/", "https://a.test", None, false),
            ("https://a.test", "a.test", None, false),
            (GOOGLE, "accounts.google.com", None, true),
            (entra, "https://e.test/1-a/v2.0", Some("1-a"), true),
            (entra, "https://e.test/1-b/v2.0", Some("1-a"), false),
            (entra, "https://e.test/1/a/v2.0", Some("1/a"), false),
            (entra, "https://other.test/", None, false),
            (entra, entra, Some(TENANT), false),
        ] {
            assert_eq!(is_issuer(expected, given, tenant), is_same, "{expected} {given}");
        }
    }
}
