//! Authentication contexts: what we say of a login, and whether it is what was asked for.

use serde::{Deserialize, Serialize};

const SAML1_PASSWORD: &str = "urn:oasis:names:tc:SAML:1.0:am:password";
const SAML1_UNSPECIFIED: &str = "urn:oasis:names:tc:SAML:1.0:am:unspecified";
const UNSPECIFIED: &str = "urn:oasis:names:tc:SAML:2.0:ac:classes:unspecified";
const PASSWORD: &str = "urn:oasis:names:tc:SAML:2.0:ac:classes:Password";
const PROTECTED_PASSWORD: &str =
    "urn:oasis:names:tc:SAML:2.0:ac:classes:PasswordProtectedTransport";

/// SAML 2.0 Core, section 3.3.2.2.1.
#[derive(Clone, Serialize, Deserialize)]
pub struct RequestedContext {
    pub classes: Vec<String>,
    /// The other comparisons are all met by one of the classes themselves.
    pub must_be_better: bool,
}

/// The classes that are true of a login, the strongest first. `is_protected` says that we took
/// the password ourselves, over TLS.
pub fn classes_of(method: &str, is_protected: bool) -> Vec<&str> {
    match method {
        SAML1_PASSWORD if is_protected => {
            vec![PROTECTED_PASSWORD, PASSWORD, SAML1_PASSWORD, UNSPECIFIED]
        }
        PROTECTED_PASSWORD => vec![PROTECTED_PASSWORD, PASSWORD, SAML1_PASSWORD, UNSPECIFIED],
        SAML1_PASSWORD | PASSWORD => vec![PASSWORD, SAML1_PASSWORD, UNSPECIFIED],
        "" | SAML1_UNSPECIFIED => vec![UNSPECIFIED],
        other => vec![other, UNSPECIFIED],
    }
}

/// The class to state, if one of those that are true will do.
pub fn choose_class<'a>(
    true_classes: &[&'a str],
    requested: Option<&RequestedContext>,
) -> Option<&'a str> {
    let strongest = true_classes.first().copied();
    let Some(RequestedContext { classes, must_be_better }) = requested else { return strongest };
    let is_listed = |class: &str| classes.iter().any(|listed| listed == class);
    if *must_be_better {
        // No other order of strength is agreed.
        let is_better = is_listed(PASSWORD) && strongest == Some(PROTECTED_PASSWORD);
        return strongest.filter(|_| is_better);
    }
    true_classes.iter().copied().find(|class| is_listed(class))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_class_is_stated_that_is_stronger_than_the_login() {
        for (method, is_protected, requested, must_be_better, expected) in [
            (SAML1_PASSWORD, true, PROTECTED_PASSWORD, false, Some(PROTECTED_PASSWORD)),
            (SAML1_PASSWORD, false, PROTECTED_PASSWORD, false, None),
            (PROTECTED_PASSWORD, false, PASSWORD, false, Some(PASSWORD)),
            (PROTECTED_PASSWORD, false, PASSWORD, true, Some(PROTECTED_PASSWORD)),
            (PASSWORD, false, PASSWORD, true, None),
            ("", false, PASSWORD, false, None),
            ("urn:mfa", false, "urn:mfa", false, Some("urn:mfa")),
            ("urn:mfa", true, PASSWORD, false, None),
            (PASSWORD, false, "urn:mfa", false, None),
        ] {
            let context = RequestedContext { classes: vec![requested.to_owned()], must_be_better };
            assert_eq!(
                choose_class(&classes_of(method, is_protected), Some(&context)),
                expected,
                "{method} {requested}"
            );
        }
    }
}
