//! The checks that all of a provider's tokens share.

use jiff::Timestamp;

use super::claims::{self, ClaimSet};
use super::discovery::{Discovery, is_issuer};
use crate::crypto::jws::{Jwk, Jws, JwsAlgorithm, KeySet};
use crate::identity::{Attributes, Claims};
use crate::protocol::checks::Checks;
use crate::refusal::{Code, Refusal};

/// What a provider publishes.
pub struct Provider {
    pub discovery: Discovery,
    pub keys: KeySet,
}

/// Who we are to a provider, and what we demand of it.
pub struct Registration {
    pub client_id: String,
    /// If it is empty, those that the provider lists.
    pub algorithms: Vec<JwsAlgorithm>,
    /// Each of these claims must have one of its values.
    pub required_claims: Attributes,
}

impl Registration {
    pub fn admits(&self, attributes: &Attributes) -> bool {
        self.required_claims.iter().all(|(name, allowed)| {
            attributes.get(name).into_iter().flatten().any(|value| allowed.contains(value))
        })
    }
}

#[derive(Clone, Copy)]
pub struct TokenVerifier<'a> {
    pub provider: &'a Provider,
    pub registration: &'a Registration,
}

impl TokenVerifier<'_> {
    /// The claims of a token that the provider signed, under its issuer or one of `other_names`.
    pub(super) fn open(
        self,
        text: &str,
        other_names: &[&str],
        checks: &mut Checks,
    ) -> Result<ClaimSet, Refusal> {
        let token = claims::parse(text)?;
        let key = self.signer_of(&token, checks)?;
        let given = claims::text(&token.claims, "iss").unwrap_or_default();
        let tenant = claims::text(&token.claims, "tid");
        let issuer = &self.provider.discovery.issuer;
        // One tenant's key must not vouch for another tenant.
        let key_issuer = key
            .and_then(|key| key.issuer.as_ref())
            .filter(|_| self.provider.discovery.is_for_many_tenants());
        let is_provider =
            std::iter::once(issuer).chain(key_issuer).all(|name| is_issuer(name, given, tenant));
        checks.require(Code::WrongIssuer, is_provider || other_names.contains(&given), || {
            format!("`iss` is {given:?}; the provider's issuer is {issuer:?}")
        })?;
        Ok(token.claims)
    }

    /// `None` only in a dry run, which goes on after a failed check.
    fn signer_of(&self, token: &Jws, checks: &mut Checks) -> Result<Option<&Jwk>, Refusal> {
        // RFC 7515, section 4.1.11.
        if token.header.contains_key("crit") {
            return Err(Code::BadToken
                .because("the token has a `crit` header, and no extension is supported"));
        }
        let configured = &self.registration.algorithms;
        let allowed =
            if configured.is_empty() { &self.provider.discovery.algorithms } else { configured };
        let name = token.header_text("alg").unwrap_or_default();
        let algorithm = JwsAlgorithm::named(name).filter(|algorithm| allowed.contains(algorithm));
        checks.require(Code::Unsigned, algorithm.is_some(), || {
            format!("`alg` is {name:?}; accepted are {allowed:?}")
        })?;
        let Some(algorithm) = algorithm else { return Ok(None) };
        let signer = self.provider.keys.signer_of(token, algorithm);
        checks.require(Code::BadSignature, signer.is_ok(), || match &signer {
            Ok(_) => "the token is signed by one of the provider's keys".to_owned(),
            Err(problem) => problem.clone(),
        })?;
        Ok(signer.ok())
    }

    /// OpenID Connect Core, section 3.1.3.7, steps 3 to 5.
    pub(super) fn addressed_to_us(
        self,
        claims: &ClaimSet,
        checks: &mut Checks,
    ) -> Result<(), Refusal> {
        let us = &self.registration.client_id;
        let audiences = claims::audiences(claims);
        let party = claims::text(claims, "azp");
        let is_ours =
            audiences.contains(us) && party.map_or(audiences.len() == 1, |party| party == us);
        checks.require(Code::WrongAudience, is_ours, || {
            format!(
                "`aud` is {audiences:?} and `azp` is {:?}; client_id is {us:?}",
                party.unwrap_or("absent")
            )
        })
    }

    /// `all` is the token's claims, with any from UserInfo.
    pub(super) fn stated(
        self,
        subject: &str,
        token: &ClaimSet,
        all: &ClaimSet,
        checks: &mut Checks,
    ) -> Result<Claims, Refusal> {
        Ok(Claims {
            issuer: checks.expected.issuers.first().cloned().unwrap_or_default(),
            subject: subject.to_owned(),
            auth_method: claims::text(token, "acr").unwrap_or_default().to_owned(),
            // Not `iat`: the provider may have answered from a session of last week.
            auth_time: claims::time(token, "auth_time")
                .ok()
                .flatten()
                .unwrap_or(Timestamp::UNIX_EPOCH),
            attributes: self.attributes(all, checks)?,
            can_step_up: true,
            ..Claims::default()
        })
    }

    /// The claims as attributes, if they meet `require_claims`.
    fn attributes(self, claims: &ClaimSet, checks: &mut Checks) -> Result<Attributes, Refusal> {
        let attributes = checks.attributes(&claims::as_attributes(claims));
        for (name, allowed) in &self.registration.required_claims {
            let given = attributes.get(name).map(Vec::as_slice).unwrap_or_default();
            checks.require(
                Code::WrongClaim,
                given.iter().any(|value| allowed.contains(value)),
                || format!("`{name}` is {given:?}; require_claims has {allowed:?}"),
            )?;
        }
        Ok(attributes)
    }
}
