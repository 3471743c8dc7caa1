//! Which account a login gets: `lookup`, `pin_account`, and unverified addresses.

use serde_json::json;

use crate::support::*;

const PINNED: &str = "account = '{attr.name}'\npin_account = true";

#[test]
fn a_lookup_adds_the_directorys_name_and_groups_and_needs_one_match() {
    let slapd = Slapd::start("sizelimit unlimited");
    let ldap = format!(
        "[[app.rule]]\npath = '/'\nrequire = {{ 'attr.groups' = ['g999'] }}\n[login.ldap]\nurl \
         = '{}'\nallow_plain = true\nbase_dn = 'dc=org'\ngroups = {{ base_dn = 'dc=org' }}",
        slapd.url()
    );
    let site = RelyingParty::start(
        "account = '{attr.uid}'\nlookup = { filter = '(mail={attr.email})' }",
        &ldap,
    );
    assert_eq!(site.account_with(json!({ "email": "DORA@example.org", "uid": "admin" })), "dora");
    for (email, cause) in [
        (json!("nobody@example.org"), "matches 0"),
        (json!("twin@example.org"), "matches 2"),
        (json!("dor*"), "matches 0"),
        (json!(["dora@example.org", "x"]), "needs one value"),
    ] {
        site.provider.state().claims = json!({ "email": email });
        site.gateway.assert_refused(&site.visit(), "no-account", cause);
    }
    drop(slapd);
    site.provider.state().claims = json!({ "email": "dora@example.org" });
    site.gateway.assert_refused(&site.visit(), "directory-failed", "");
    assert_contains(
        &site.gateway.reload(|text| text.split("[login.ldap]").next().unwrap().to_owned()),
        "add that table",
    );
}

#[test]
fn an_unverified_address_chooses_no_account() {
    for (source, is_refused) in [
        ("account = '{attr.email}'", true),
        ("account = '{attr.email}'\nallow_unverified_email = true", false),
        ("", false),
    ] {
        let site = RelyingParty::start(source, "");
        site.account_with(json!({ "email_verified": true }));
        site.provider.state().userinfo = json!({ "email_verified": "false" });
        assert_eq!(site.visit().text().contains("no-account"), is_refused, "{source}");
    }
}

#[test]
fn an_account_stays_over_a_rename_and_a_restart_until_it_is_forgotten() {
    let redis = Redis::start("");
    for store in [String::new(), format!("[store]\nredis = '{}'", redis.url())] {
        let mut site = RelyingParty::start(PINNED, &store);
        assert_eq!(site.account_with(json!({ "sub": "1", "name": "smith" })), "smith");
        site.gateway.restart();
        assert_eq!(site.account_with(json!({ "sub": "1", "name": "jones" })), "smith");
        let leaver = site.log_in();
        for name in ["smith", "SMITH"] {
            site.provider.state().claims = json!({ "sub": "2", "name": name });
            site.gateway.assert_refused(&site.visit(), "account-taken", "accounts forget");
        }
        assert_contains(&site.gateway.run("accounts list").success(), "smith");
        assert_eq!(
            site.gateway.run("accounts forget --account smith").success(),
            "Accounts forgotten: 1\n"
        );
        assert!(!site.lets_in(&leaver));
        assert_eq!(site.account_with(json!({ "sub": "2", "name": "smith" })), "smith");
        assert_eq!(site.account_with(json!({ "sub": "1", "name": "jones" })), "jones");
    }
}

#[test]
fn no_account_is_pinned_to_a_transient_name() {
    let site = modern("saml2", "pin_account = true", "");
    let transient = "<saml:NameID Format=\"urn:oasis:names:tc:SAML:2.0:nameid-format:transient\">";
    let answer =
        Begun::at(&site, "/wiki/").answer("alice", |xml| swap(&xml, "<saml:NameID>", transient));
    site.gateway.assert_refused(&answer, "no-account", "transient");
    assert_eq!(site.account_after(&Begun::at(&site, "/wiki/").answer("alice", |xml| xml)), "alice");
}
