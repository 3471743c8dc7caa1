//! The gateway as a WS-Federation issuer.

use crate::support::*;

const PARTNER: &str = "[[partner]]\nname = 'portal'\nissuer = \
    'urn:portal'\n[partner.destination]\nprotocol = 'wsfed'\nreply_url = \
    ['https://portal.test/_trust/', 'https://portal.test/other']\nattributes \
    = { emailaddress = '{attr.mail}', 'http://claims.test/role' = \
    '{attr.groups}' }";

#[test]
fn a_token_goes_only_to_a_listed_address_and_only_as_strong_as_asked() {
    let gateway = vouching_gateway(Setup::new(), PARTNER);
    let mut alice = gateway.log_in("alice");
    let mut get = |query: &str| {
        alice.get(&gateway.at(&format!("/_sso/wsfed/login?wa=wsignin1.0&wtrealm={query}")))
    };
    let form = PageForm::of(&get(
        "urn:portal&wctx=a%3Cb&wfresh=5&wauth=urn:oasis:names:tc:SAML:1.0:am:password",
    ))
    .unwrap();
    assert_eq!([form.action.as_str(), form.field("wctx")], ["https://portal.test/_trust/", "a<b"]);
    let token = element(form.field("wresult"), "saml:Assertion");
    assert_valid(form.field("wresult"));
    assert_valid(&token);
    assert_verifies(&token, "Assertion", "ours");
    assert_contains(&token, "AttributeName=\"role\" AttributeNamespace=\"http://claims.test\"");
    assert_eq!(
        PageForm::of(&get("urn:portal&wreply=https://portal.test/other")).unwrap().action,
        "https://portal.test/other"
    );
    assert_contains(get("urn:portal&wfresh=0").location(), "/_sso/login");
    for (query, code) in [
        ("urn:portal&wreply=https://portal.test/upload", "foreign-target"),
        ("urn:other", "unknown-partner"),
        ("urn:portal&wauth=urn:mfa", "login-too-weak"),
        ("urn:portal&wfresh=soon", "bad-request"),
    ] {
        gateway.assert_refused(&get(query), code, "");
    }
}

#[test]
fn its_metadata_is_enough_for_a_relying_party() {
    let setup = Setup::new();
    let partner = PARTNER
        .replace("urn:portal", &setup.url)
        .replace("https://portal.test/_trust/", &format!("{}/_sso/wsfed", setup.url));
    let mut issuer = Setup::new();
    issuer.url = format!("http://localhost:{}", issuer.port.number);
    let issuer = vouching_gateway(issuer, &partner);
    let metadata = Browser::default().get(&issuer.at("/_sso/metadata")).text();
    assert_valid(&metadata);
    setup.write("idp.xml", metadata);
    let party = setup.serve(
        "[[partner]]\nname = 'idp'\nmetadata = 'idp.xml'\n[partner.source]\nprotocol = 'wsfed'",
    );
    let mut browser = Browser::default();
    browser.browse(&party.at("/_sso/login"));
    assert_eq!(party.whoami(&mut browser)["account"], "alice");
}

#[test]
fn an_incomplete_destination_is_named_by_check() {
    let setup = Setup::new();
    for (keys, partner, problem) in [
        ("", PARTNER.to_owned(), "must be signed"),
        (OUR_KEYS, swap(PARTNER, "issuer =", "#"), "entity ID or realm"),
        (OUR_KEYS, swap(PARTNER, "reply_url", "#"), "set reply_url"),
        (OUR_KEYS, swap(PARTNER, "protocol", "#"), "needs protocol"),
        (OUR_KEYS, swap(PARTNER, "'wsfed'\nreply_url", "'saml2'\n#"), "no consumer"),
        (
            OUR_KEYS,
            swap(PARTNER, "'wsfed'", "'saml2'\nname_format = 'persistent'"),
            "name_format whole",
        ),
    ] {
        setup.configure(&format!("[login]\nusers = 'users.toml'\n{keys}\n{partner}"));
        assert_contains(&run(setup.command().arg("check"), "").failure(), problem);
    }
}
