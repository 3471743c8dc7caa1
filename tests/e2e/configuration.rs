//! `samlgate check` names the file, the line and the mend.

use crate::support::*;

const GOOD: &str = "[server]
listen = '127.0.0.1:0'
public_url = 'https://sso.example.org'
[site]
signing_key = '$KEY(ours)'
signing_cert = '$CERT(ours)'
clock_skew = '90s'
[login]
users = 'users.toml'
[[partner]]
name = 'burns'
issuer = 'burns.example.org'
certs = ['$CERT(burns)']
[partner.source]
soap_url = 'https://burns.example.org/soap'
[partner.destination]
targets = ['burns.example.org']
artifact_url = 'https://burns.example.org/in'
hostlist = ['192.0.2.7']
[[app]]
name = 'wiki'
url = 'https://sso.example.org/wiki/'
upstream = 'http://127.0.0.1:8080'
login = ['burns']
headers = { X-User = '{account}' }
[[app.rule]]
path = '/wiki/admin/'
require = { 'attr.level' = ['gold'] }
";

fn check(setup: &Setup, config: &str) -> Finished {
    setup.configure(config);
    run(setup.command().arg("check"), "")
}

#[test]
fn each_mistake_is_reported_at_its_line_with_a_mend() {
    let setup = Setup::new();
    check(&setup, GOOD).success();
    for (old, new, line, mend) in [
        ("listen =", "lisen =", 2, "did you mean `listen`?"),
        ("127.0.0.1:0", "8443", 2, "\"0.0.0.0:443\""),
        ("public_url = 'https://", "public_url = '", 3, "https://host/path"),
        ("org'\n[site]", "org/sso'\n[site]", 3, "write \"https://sso.example.org\""),
        ("$KEY(ours)", "$KEY(burns)", 5, "does not match the certificate"),
        ("signing_cert = '$CERT(ours)'", "", 5, "add the other"),
        ("'90s'", "90", 7, "with a unit"),
        ("'users.toml'", "'nobody.toml'", 9, "relative to the configuration file"),
        ("issuer = 'burns.example.org'", "", 11, "needs `issuer`"),
        ("issuer = 'burns.example.org'", "source_id = 'abc'", 12, "samlgate site-id"),
        ("$CERT(burns)", "users.toml", 13, "PEM, DER or base64"),
        ("targets = ['", "targets = ['https://", 17, "is not a host"),
        ("hostlist = ['192.0.2.7']", "", 18, "`hostlist`"),
        ("upstream = 'http://127.0.0.1:8080'", "", 20, "`upstream` is missing"),
        ("8080'", "8080/wiki'", 23, "upstream_path"),
        ("login = ['burns']", "login = ['bruns']", 24, "did you mean `burns`?"),
        ("login = ['burns']", "login = 'burns'", 24, "expected a list"),
        ("login = ['burns']", "login = ['burns', 'local']", 24, "shared_accounts"),
        ("{account}", "{user}", 25, "use attr.NAME or one of: account"),
        ("X-User", "Host", 25, "choose another name"),
        ("'/wiki/admin/'", "'/admin/'", 27, "beginning with \"/wiki/\""),
        ("'/wiki/admin/'", "'/wiki/admin/*'", 27, "no wildcard"),
        ("'/wiki/admin/'", "'/wiki/%7Eadmin/'", 27, "the character itself"),
        ("require =", "public = true\nrequire =", 27, "remove `public`"),
        ("'attr.level'", "level", 28, "attr.NAME"),
    ] {
        let message = check(&setup, &swap(GOOD, old, new)).failure();
        assert_contains(&message, &format!("gateway.toml:{line}: "));
        assert_contains(&message, mend);
    }
}

#[test]
fn a_mistake_in_the_users_file_is_reported_there_without_repeating_a_password() {
    let setup = Setup::new();
    setup.write("users.toml", "[[user]]\nname = 'alice'\npassword = 'wonderland'\n");
    let message = check(&setup, GOOD).failure();
    assert_contains(&message, "users.toml:3: ");
    assert_contains(&message, "samlgate hash-password");
    assert!(!message.contains("wonderland"));
}

#[test]
fn a_back_channel_that_can_never_be_trusted_gets_a_warning() {
    let setup = Setup::new();
    assert_eq!(check(&setup, GOOD).errors(), "");
    let checked = check(
        &setup,
        &swap(&swap(GOOD, "certs = ['$CERT(burns)']", ""), "soap_url = 'https", "soap_url = 'http"),
    );
    checked.success();
    assert_contains(
        &checked.errors(),
        "warning: gateway.toml:15: no answer from this URL can be trusted",
    );
}

#[test]
fn paths_are_relative_to_the_file() {
    let setup = Setup::new();
    setup.configure(GOOD);
    run(
        samlgate("/".as_ref())
            .args(["check", "--config"])
            .arg(setup.folder.path().join("gateway.toml")),
        "",
    )
    .success();
}

#[test]
fn a_key_that_the_protocol_cannot_use_gets_a_warning() {
    let setup = Setup::new();
    let with_key = swap(GOOD, "[partner.source]", "[partner.source]\nname_id_format = 'urn:x'");
    let checked = check(&setup, &with_key);
    checked.success();
    assert_contains(&checked.errors(), "`name_id_format` does nothing with protocol = \"saml1\"");
    let saml2 = "[partner.source]\nprotocol = 'saml2'\nlogin_url = 'https://burns.example.org/sso'";
    assert_eq!(check(&setup, &swap(&with_key, "[partner.source]", saml2)).errors(), "");
}

#[test]
fn an_empty_users_file_gets_a_warning() {
    let setup = Setup::new();
    assert_eq!(check(&setup, GOOD).errors(), "");
    setup.write("users.toml", "");
    let checked = check(&setup, GOOD);
    checked.success();
    assert_contains(&checked.errors(), "gateway.toml:9: this file has no [[user]]");
}

#[test]
fn init_is_suggested_only_for_a_file_that_is_missing() {
    let setup = Setup::new();
    for (path, is_suggested) in [("absent.toml", true), (".", false)] {
        let message = run(setup.command().args(["check", "--config", path]), "").failure();
        assert_eq!(message.contains("samlgate init"), is_suggested, "{message}");
    }
}
