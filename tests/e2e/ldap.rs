//! Logins and attributes from a real slapd.

use crate::support::*;

impl Slapd {
    fn site(&self, scheme: &str, settings: &str) -> Source {
        let port = if scheme == "ldaps" { self.secure.number } else { self.plain.number };
        let ldap = format!(
            "[login.ldap]\nurl = '{scheme}://127.0.0.1:{port}'\nbase_dn = 'dc=org'\ngroups = {{ base_dn = 'dc=org' }}\n{settings}"
        );
        Source::start(Extra {
            role: "query_anyone = true\nsubject = '{attr.dn}'",
            app: &ldap,
            ..Extra::default()
        })
    }
}

const TRUST: &str = "tls = { ca = '$CERT(burns)' }";

#[test]
fn a_user_logs_in_over_ldaps_or_starttls_with_attributes_and_every_group() {
    let slapd = Slapd::with_tls();
    for scheme in ["ldaps", "ldap"] {
        let site = slapd.site(
            scheme,
            &format!("{TRUST}\nbind_dn = 'uid=twin,dc=org'\nbind_password = 'secret'"),
        );
        assert_contains(
            &site.ask(&attribute_query("uid=dora,dc=org", "")).text(),
            ">dora@example.org<",
        );
        assert_contains(
            &run(site.gateway.setup.command().args(["check", "--online"]), "").success(),
            "ok       LDAP",
        );
        let mut browser = Browser::default();
        assert_eq!(site.gateway.try_password(&mut browser, " DORA", "secret").status(), 302);
        let person = site.gateway.whoami(&mut browser);
        assert_eq!(
            (&person["account"], &person["attributes"]["mail"][0]),
            (&"dora".into(), &"dora@example.org".into())
        );
        assert_eq!(person["attributes"]["groups"].as_array().unwrap().len(), GROUPS);
        assert_contains(
            &site.resolve(&site.artifact(&mut browser)),
            ">uid=dora,dc=org</saml:NameIdentifier>",
        );
        site.gateway.log_in("bob");
    }
    slapd.process.wait_for(&["STARTTLS"]);
    assert!(
        !slapd.process.output().contains("bind_ssf=0 ssf=0"),
        "a password was sent in the clear"
    );
}

#[test]
fn no_empty_password_filter_trick_or_namesake_gets_in() {
    let slapd = Slapd::with_tls();
    let site = slapd.site("ldaps", TRUST);
    let status = |user, password| {
        site.gateway.try_password(&mut Browser::default(), user, password).status()
    };
    for (user, password) in [
        ("dora", ""),
        ("dora", "\0"),
        ("dora", "wrong"),
        ("dor*", "secret"),
        ("dora)(uid=*", "secret"),
        ("\\64ora", "secret"),
        ("", "secret"),
        ("Alice", "secret"),
        ("alice", "secret"),
    ] {
        assert_eq!(status(user, password), 401, "{user:?} {password:?}");
    }
    site.gateway.assert_refused(
        &site.gateway.try_password(&mut Browser::default(), "twin", "secret"),
        "directory-failed",
        "matches 2 entries",
    );
    assert_eq!(status("dora", "secret"), 302);
    // The directory takes all of these for dora, so they share her five attempts.
    assert_eq!(
        ["ｄora", "dｏra", "doｒa"].map(|spelling| status(spelling, "wrong")),
        [401, 401, 429]
    );
}

#[test]
fn a_directory_that_cannot_be_trusted_or_answers_in_part_logs_nobody_in() {
    let refused = |site: Source, cause| {
        site.gateway.assert_refused(
            &site.gateway.try_password(&mut Browser::default(), "dora", "secret"),
            "directory-failed",
            cause,
        )
    };
    let secure = Slapd::with_tls();
    refused(secure.site("ldaps", ""), "UnknownIssuer");
    refused(secure.site("ldap", "tls = { pin = '$CERT(stranger)' }"), "`pin`");
    refused(
        secure.site(
            "ldaps",
            &format!("{TRUST}\nbind_dn = 'uid=twin,dc=org'\nbind_password = 'wrong'"),
        ),
        "bind_dn",
    );
    let plain = Slapd::start("sizelimit 600");
    refused(plain.site("ldap", ""), "allow_plain");
    refused(plain.site("ldaps", ""), "refused");
    refused(plain.site("ldap", "allow_plain = true"), "sizeLimitExceeded");
    let generous = Slapd::start("sizelimit unlimited");
    assert_eq!(
        generous
            .site("ldap", "allow_plain = true")
            .gateway
            .try_password(&mut Browser::default(), "dora", "secret")
            .status(),
        302
    );
}

#[test]
fn a_password_that_was_reset_or_has_expired_is_named_only_to_someone_who_knows_it() {
    let person = |uid: &str, state: &str| {
        format!(
            "dn: uid={uid},dc=org\nobjectClass: inetOrgPerson\ncn: {uid}\nsn: Doe\nuserPassword: secret\n{state}\n\n"
        )
    };
    let entries = [
        "dn: cn=policy,dc=org\nobjectClass: device\nobjectClass: pwdPolicy\npwdAttribute: userPassword\n\
         pwdMustChange: TRUE\npwdMaxAge: 86400\npwdLockout: TRUE\n\n"
            .to_owned(),
        person("reset", "pwdReset: TRUE"),
        person("old", "pwdChangedTime: 20200101000000Z"),
        person("locked", "pwdAccountLockedTime: 000001010000Z"),
    ];
    let overlay = "overlay ppolicy\nppolicy_default cn=policy,dc=org\nppolicy_use_lockout";
    let slapd =
        Slapd::with_entries("moduleload ppolicy\nsizelimit unlimited", overlay, &entries.concat());
    let gateway = slapd.site("ldap", "allow_plain = true").gateway;
    let attempt = |user, password| gateway.try_password(&mut Browser::default(), user, password);

    assert_eq!(attempt("dora", "secret").status(), 302);
    for (user, reason) in [("reset", "must be changed"), ("old", "has expired")] {
        assert_eq!(attempt(user, "wrong").status(), 401);
        // More often than a wrong password may be tried.
        for _ in 0..6 {
            let page = attempt(user, "secret");
            assert_eq!((page.status(), page.header("Set-Cookie")), (403, None));
            assert_contains(&page.text(), "Change it, then log in");
        }
        gateway.process.wait_for(&["password-expired", user, reason]);
    }
    assert_eq!(attempt("locked", "secret").status(), 401);
    gateway.process.wait_for(&["bad-password", "the account is locked"]);
}
