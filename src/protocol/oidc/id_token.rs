//! From an ID token, and what UserInfo adds to it, to a login.

use jiff::SignedDuration;

use super::claims::{self, ClaimSet};
use super::verifier::TokenVerifier;
use crate::identity::Subject;
use crate::protocol::Verified;
use crate::protocol::checks::{Checks, later};
use crate::refusal::{Code, Refusal};

/// A token comes straight from the token endpoint, so it cannot be much older than our request.
const MAX_AGE: SignedDuration = SignedDuration::from_mins(5);
/// OpenID Connect Core, section 2.
const MAX_SUBJECT_BYTES: usize = 255;

/// One that passed the checks of OpenID Connect Core, section 3.1.3.7.
pub struct IdToken {
    subject: String,
    claims: ClaimSet,
}

impl TokenVerifier<'_> {
    pub fn id_token(
        self,
        text: &str,
        nonce: &str,
        checks: &mut Checks,
    ) -> Result<IdToken, Refusal> {
        let claims = self.open(text, &[], checks)?;
        self.addressed_to_us(&claims, checks)?;
        let subject = claims::text(&claims, "sub").unwrap_or_default().to_owned();
        checks.require(
            Code::WrongSubject,
            (1..=MAX_SUBJECT_BYTES).contains(&subject.len()),
            || format!("`sub` is {subject:?}; it must be text of 1 to {MAX_SUBJECT_BYTES} bytes"),
        )?;
        let issued = claims::required_time(&claims, "iat")?;
        let start = claims::time(&claims, "nbf")?.map_or(issued, |start| start.max(issued));
        checks.window(start, claims::required_time(&claims, "exp")?.min(later(issued, MAX_AGE)))?;
        checks.require(
            Code::WrongRequest,
            claims::text(&claims, "nonce") == Some(nonce),
            || "`nonce` must be the one that this browser's login sent".to_owned(),
        )?;
        Ok(IdToken { subject, claims })
    }

    /// For a dry run, with the token's own word for the nonce, and without UserInfo.
    pub fn captured_id_token(self, text: &str, checks: &mut Checks) -> Result<Verified, Refusal> {
        let claims = claims::parse(text)?.claims;
        let token =
            self.id_token(text, claims::text(&claims, "nonce").unwrap_or_default(), checks)?;
        self.log_in(token, ClaimSet::new(), checks)
    }

    /// OpenID Connect Core, section 12.2.
    pub fn refreshed_id_token(
        self,
        text: &str,
        subject: &str,
        checks: &mut Checks,
    ) -> Result<(), Refusal> {
        let claims = self.open(text, &[], checks)?;
        self.addressed_to_us(&claims, checks)?;
        same_subject(&claims, subject, "the refreshed ID token", checks)
    }

    /// `answer` is JSON, or a JWT (OpenID Connect Core, section 5.3.2).
    pub fn userinfo(
        self,
        answer: &[u8],
        token: &IdToken,
        checks: &mut Checks,
    ) -> Result<ClaimSet, Refusal> {
        let claims = match serde_json::from_slice(answer) {
            Ok(claims) => claims,
            Err(_) => self.open(String::from_utf8_lossy(answer).trim(), &[], checks)?,
        };
        same_subject(&claims, &token.subject, "UserInfo", checks)?;
        Ok(claims)
    }

    /// Where both have a claim, the ID token's counts.
    pub fn log_in(
        self,
        token: IdToken,
        mut userinfo: ClaimSet,
        checks: &mut Checks,
    ) -> Result<Verified, Refusal> {
        let IdToken { subject, claims } = token;
        let mut signed = claims.clone();
        signed.retain(|_, value| !value.is_null());
        // The flag vouches only for the address that it came with.
        if !signed.contains_key("email") && userinfo.contains_key("email_verified") {
            signed.remove("email_verified");
        }
        userinfo.extend(signed);
        let stated = self.stated(&subject, &claims, &userinfo, checks)?;
        let mut login = checks.conclude(Subject { name: subject, ..Subject::default() }, stated)?;
        login.session_index = claims::text(&claims, "sid").map(str::to_owned);
        Ok(login)
    }
}

fn same_subject(
    claims: &ClaimSet,
    subject: &str,
    source: &str,
    checks: &mut Checks,
) -> Result<(), Refusal> {
    let given = claims::text(claims, "sub").unwrap_or_default();
    checks.require(Code::WrongSubject, given == subject, || {
        format!("{source} is about {given:?}; the login is of {subject:?}")
    })
}
