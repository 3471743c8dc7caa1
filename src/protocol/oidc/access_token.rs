//! Access tokens, as JWTs (RFC 9068) or by introspection (RFC 7662).

use jiff::Timestamp;

use super::claims::{self, ClaimSet};
use super::verifier::TokenVerifier;
use crate::identity::Subject;
use crate::protocol::Verified;
use crate::protocol::checks::Checks;
use crate::refusal::{Code, Refusal};

/// Whom an access token is about.
pub enum Holder {
    Person,
    /// A client that acts for itself, with its ID.
    Machine(String),
}

impl TokenVerifier<'_> {
    pub fn access_token(
        self,
        text: &str,
        audience: &str,
        checks: &mut Checks,
    ) -> Result<(Verified, Holder), Refusal> {
        let issuers = checks
            .expected
            .issuers
            .iter()
            .skip(1)
            .chain(&self.provider.discovery.access_token_issuer);
        let claims = self.open(text, &issuers.map(String::as_str).collect::<Vec<_>>(), checks)?;
        let header_type =
            claims::parse(text)?.header_text("typ").unwrap_or_default().to_ascii_lowercase();
        let says_access = header_type.ends_with("at+jwt") || stated_kinds(&claims).next().is_some();
        let looks_otherwise =
            ["nonce", "at_hash", "events"].iter().any(|name| claims.contains_key(*name))
                || claims::audiences(&claims).contains(&self.registration.client_id);
        checks.require(Code::BadToken, says_access || !looks_otherwise, || {
            "it must be an access token, and not an ID token".to_owned()
        })?;
        claims::required_time(&claims, "exp")?;
        self.holder(claims, audience, checks)
    }

    pub fn introspected(
        self,
        answer: ClaimSet,
        audience: &str,
        checks: &mut Checks,
    ) -> Result<(Verified, Holder), Refusal> {
        checks.require(Code::Expired, answer.get("active") == Some(&true.into()), || {
            "the provider says that it is not active".to_owned()
        })?;
        let issuer = claims::text(&answer, "iss");
        let is_provider = |given| {
            self.provider.discovery.may_be(given)
                || checks.expected.issuers.iter().any(|listed| listed == given)
        };
        checks.require(Code::WrongIssuer, issuer.is_none_or(is_provider), || {
            format!("`iss` is {issuer:?}")
        })?;
        self.holder(answer, audience, checks)
    }

    fn holder(
        self,
        mut claims: ClaimSet,
        audience: &str,
        checks: &mut Checks,
    ) -> Result<(Verified, Holder), Refusal> {
        let audiences = claims::audiences(&claims);
        checks.require(
            Code::WrongAudience,
            audiences.iter().any(|named| named == audience),
            || format!("`aud` is {audiences:?}; bearer_audience is {audience:?}"),
        )?;
        let other_kind = stated_kinds(&claims).find(|kind| {
            !["bearer", "access", "access_token"].contains(&kind.to_ascii_lowercase().as_str())
        });
        checks.require(Code::BadToken, other_kind.is_none(), || {
            format!("its token_type is {other_kind:?}")
        })?;
        checks.require(Code::BadToken, !claims.contains_key("cnf"), || {
            "it is bound to a key, which is not supported".to_owned()
        })?;
        let now = checks.expected.now;
        let expires = claims::time(&claims, "exp")?;
        checks.window(
            claims::time(&claims, "nbf")?.unwrap_or(now),
            expires.unwrap_or(Timestamp::MAX),
        )?;
        // The skew is for its start only, since streams end with the token.
        checks.require(Code::Expired, expires.is_none_or(|end| now < end), || {
            "its `exp` has passed".to_owned()
        })?;
        if let Some(scopes) = claims.get("scope").or(claims.get("scp")) {
            let listed =
                scopes.as_str().map_or(scopes.clone(), |text| text.split_whitespace().collect());
            claims.insert("scope".to_owned(), listed);
        }
        let holder =
            machine_in(&claims).map_or(Holder::Person, |client| Holder::Machine(client.to_owned()));
        let subject = claims::text(&claims, "sub").unwrap_or_default().to_owned();
        checks.require(
            Code::WrongSubject,
            !subject.is_empty() || matches!(holder, Holder::Machine(_)),
            || "it names neither a person nor a client".to_owned(),
        )?;
        let stated = self.stated(&subject, &claims, &claims, checks)?;
        let mut verified =
            checks.conclude(Subject { name: subject, ..Subject::default() }, stated)?;
        verified.session_ends = expires;
        Ok((verified, holder))
    }
}

fn stated_kinds(claims: &ClaimSet) -> impl Iterator<Item = &str> {
    ["token_type", "token_use", "typ"].into_iter().filter_map(|name| claims::text(claims, name))
}

/// Each provider marks the client credentials grant in its own way.
fn machine_in(claims: &ClaimSet) -> Option<&str> {
    let text = |name| claims::text(claims, name);
    let client = ["client_id", "azp", "appid", "cid"].into_iter().find_map(text)?;
    let is_machine = text("sub").is_none_or(|subject| {
        subject == client || text("oid") == Some(subject) && text("scp").is_none()
    }) || text("gty") == Some("client-credentials")
        || text("idtyp") == Some("app")
        || text("preferred_username").and_then(|name| name.strip_prefix("service-account-"))
            == Some(client)
            && claims.contains_key("clientHost");
    is_machine.then_some(client)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_client_that_acts_for_itself_is_told_from_a_person() {
        for (claims, is_machine) in [
            (json!({ "client_id": "c", "sub": "alice" }), false),
            (json!({ "client_id": "c", "sub": "c" }), true),
            (json!({ "client_id": "c" }), true),
            (json!({ "azp": "c", "sub": "c@clients", "gty": "client-credentials" }), true),
            (json!({ "appid": "c", "sub": "1", "oid": "1" }), true),
            (json!({ "appid": "c", "sub": "2", "oid": "1", "scp": "read" }), false),
            (json!({ "azp": "c", "sub": "1", "preferred_username": "service-account-c" }), false),
            (
                json!({ "azp": "c", "sub": "1", "preferred_username": "service-account-c", "clientHost": "h" }),
                true,
            ),
        ] {
            assert_eq!(
                machine_in(claims.as_object().unwrap()),
                is_machine.then_some("c"),
                "{claims}"
            );
        }
    }
}
