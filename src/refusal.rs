//! Every way in which a request can be turned away.
//!
//! A refusal has two faces: the code and a plain sentence for the browser, the cause for the log.

use std::fmt;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{code}: {cause}")]
pub struct Refusal {
    pub code: Code,
    /// For the operator: what was compared with what. Never holds a secret.
    pub cause: String,
}

impl Refusal {
    /// A partner's error message may repeat the artifact or ticket that we sent it.
    pub fn without(self, secret: &str) -> Self {
        Self { cause: self.cause.replace(secret, "[artifact]"), ..self }
    }
}

impl Code {
    /// What the check is about whose failure has this code.
    pub fn subject(self) -> &'static str {
        match self {
            Self::Expired | Self::NotYetValid => "time",
            Self::Unsigned | Self::BadSignature => "signature",
            Self::PartnerRefused => "status",
            Self::NotBegun => "request",
            Self::ArtifactUnresolved | Self::AssertionCount => "assertions",
            Self::UnknownCondition => "conditions",
            other => other.name().trim_start_matches("wrong-"),
        }
    }

    pub fn because(self, cause: impl ToString) -> Refusal {
        Refusal { code: self, cause: cause.to_string() }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl serde::Serialize for Code {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

macro_rules! codes {
    ($($variant:ident $name:literal $status:literal $message:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Code {
            $($variant,)*
        }

        impl Code {
            #[cfg(test)]
            pub const ALL: &[Code] = &[$(Self::$variant,)*];

            /// Stable: operators search and alert on it.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub fn status(self) -> u16 {
                match self { $(Self::$variant => $status,)* }
            }

            pub fn message(self) -> &'static str {
                match self { $(Self::$variant => $message,)* }
            }
        }
    };
}

const UNVERIFIED: &str =
    "The answer from your login provider could not be verified, so you were not logged in.";
const STALE: &str =
    "This login has expired or was already used. Go back to the application and start again.";

codes! {
    BadRequest "bad-request" 400 "The request could not be understood.";
    NotFound "not-found" 404 "There is nothing at this address.";
    WrongMethod "wrong-method" 405 "This address does not take that kind of request.";
    TooLarge "too-large" 413 "The request is too large.";
    SlowRequest "slow-request" 408 "The request took too long to arrive.";
    AmbiguousPath "ambiguous-path" 400
        "This address could be read in more than one way, so it was not passed on.";
    AccessDenied "access-denied" 403 "Your account may not open this page.";
    CrossSite "cross-site" 403 "This form was sent from another site, so it was not accepted.";
    Prefetch "prefetch" 403 "This page is not loaded ahead of time. Reload it.";
    ForeignTarget "foreign-target" 400
        "The address to go on to is not one that this site logs people in to.";
    UncheckableBody "uncheckable-body" 415 "This address takes only ordinary web forms.";

    LoginElsewhere "login-elsewhere" 403
        "To open this page, log in at your own organisation and follow its link to here.";
    LoginLoop "login-loop" 403
        "You keep being sent back here without being logged in. Most likely the login provider's \
         address is set wrongly on this site.";
    NoCookie "no-cookie" 403
        "Your browser did not send back this site's cookie. Allow cookies for this site, and \
         finish a login in the browser where you began it.";
    LoginTooWeak "login-too-weak" 403
        "This page needs a more recent or a stronger login than your login provider gave. Log \
         out there, then try again.";
    FormNotHeld "form-not-held" 401
        "You are not logged in, and what you sent was not delivered or kept. Log in from a new \
         tab, then reload this one to send it again.";
    FormLost "form-lost" 409
        "You are logged in now, but what you sent before the login was not delivered. Please \
         enter it again.";
    BadPassword "bad-password" 401 "The user name or password is not right.";
    PasswordExpired "password-expired" 403
        "Your password has expired or must be changed. Change it, then log in with the new one.";
    AccountDisabled "account-disabled" 403
        "Your account is disabled, has expired, or may not log in now. Ask your administrator.";
    InvalidToken "invalid-token" 401 "The token is wrong, has expired, or is not for this application.";
    Throttled "throttled" 429
        "There have been too many attempts. Wait five minutes, then try again.";

    BadArtifact "bad-artifact" 400
        "The login link is damaged. Go back to the application and start again.";
    UnknownPartner "unknown-partner" 403 "This site does not know the provider or site that you came from.";
    PartnerNotAllowed "partner-not-allowed" 403
        "This application does not take logins from your login provider.";
    ArtifactUnresolved "artifact-unresolved" 403 STALE;
    Replayed "replayed" 403 STALE;
    Expired "expired" 403 STALE;
    NotYetValid "not-yet-valid" 403
        "The clocks of this site and your login provider disagree, so you were not logged in.";
    PartnerUnreachable "partner-unreachable" 502
        "Your login provider could not be reached. Try again in a moment.";
    PartnerTimeout "partner-timeout" 504
        "Your login provider took too long to answer. Try again in a moment.";
    PartnerFault "partner-fault" 502 "Your login provider answered with an error.";
    PartnerRefused "partner-refused" 403 "Your login provider declined to log you in.";
    BadXml "bad-xml" 403 UNVERIFIED;
    BadToken "bad-token" 403 UNVERIFIED;
    WrongVersion "wrong-version" 403 UNVERIFIED;
    Unsigned "unsigned" 403 UNVERIFIED;
    BadSignature "bad-signature" 403 UNVERIFIED;
    LegacyCrypto "legacy-crypto" 403 UNVERIFIED;
    Undecryptable "undecryptable" 403 UNVERIFIED;
    MetadataExpired "metadata-expired" 503
        "This site's record of your login provider is out of date, so you were not logged in.";
    NotBegun "not-begun" 403
        "This login was not begun in this browser, or is finished or too old. Start again from \
         the application.";
    WrongRequest "wrong-request" 403 UNVERIFIED;
    WrongIssuer "wrong-issuer" 403 UNVERIFIED;
    WrongAudience "wrong-audience" 403 UNVERIFIED;
    WrongRecipient "wrong-recipient" 403 UNVERIFIED;
    AssertionCount "assertion-count" 403 UNVERIFIED;
    UnknownCondition "unknown-condition" 403 UNVERIFIED;
    WrongConfirmation "wrong-confirmation" 403 UNVERIFIED;
    NoAuthentication "no-authentication" 403 UNVERIFIED;
    WrongSubject "wrong-subject" 403 UNVERIFIED;
    WrongClaim "wrong-claim" 403 "Your account does not belong to an organisation that may log in here.";
    AccountTaken "account-taken" 403 "Your user name belonged to someone else here. Ask your administrator.";
    NoAccount "no-account" 403 "You logged in, but no account here could be matched to you.";
    ScriptFailed "script-failed" 403 "You logged in, but your account could not be worked out.";
    DirectoryFailed "directory-failed" 503
        "The user directory could not be asked. Try again in a moment.";

    UnknownCaller "unknown-caller" 403 "The caller is not a partner of this site.";
    BadCredentials "bad-credentials" 401 "The caller's credentials are missing or wrong.";
    NothingToTell "nothing-to-tell" 404 "There is nothing that the caller may learn.";
    InstanceUnreachable "instance-unreachable" 502 "Another server of this site could not be reached.";
    HeaderUnfit "header-unfit" 403 "Your account details cannot be passed to this application.";
    AppUnreachable "app-unreachable" 502 "The application could not be reached. Try again in a moment.";
    AppLoginFailed "app-login-failed" 502 "You could not be logged in to the application. Ask your administrator.";
    AppLoginBlocked "app-login-blocked" 403 "This site logs you in to the application, so its own login form cannot be used.";
    PasswordNeeded "password-needed" 403 "This application needs your password for it. Open it in a browser to give it.";
    DelegationRefused "delegation-refused" 403 "You could not be logged in to the application with your Windows account.";
    KdcUnreachable "kdc-unreachable" 503 "The Windows login service could not be reached. Try again in a moment.";
    AppTimeout "app-timeout" 504 "The application took too long to answer.";
    Unavailable "unavailable" 503 "Logins cannot be handled right now. Try again in a moment.";
    Internal "internal" 500 "Something went wrong on this site.";
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_troubleshooting_page_lists_exactly_these_codes() {
        let page = include_str!("../docs/troubleshooting.md");
        let rows = page.lines().filter_map(|line| line.strip_prefix("| `")?.split_once("` | "));
        let mut listed: Vec<_> = rows
            .filter_map(|(name, rest)| Some((name, rest.split_once(" |")?.0.parse().ok()?)))
            .collect();
        let mut codes: Vec<_> = Code::ALL.iter().map(|code| (code.name(), code.status())).collect();
        listed.sort_unstable();
        codes.sort_unstable();
        assert_eq!(listed, codes);
    }
}
