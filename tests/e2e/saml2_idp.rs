//! The gateway as a SAML 2.0 identity provider.

use crate::support::*;

const CLASSES: &str = "urn:oasis:names:tc:SAML:2.0:ac:classes";

fn start(destination: &str) -> (Gateway, ServiceProvider) {
    let setup = Setup::new();
    let crm = ServiceProvider::start("crm");
    let partner = crm.partner(&setup, "", destination);
    (vouching_gateway(setup, &partner), crm)
}

fn context(class: &str) -> String {
    format!(
        "<samlp:RequestedAuthnContext><saml:AuthnContextClassRef>{class}</saml:AuthnContextClassRef></samlp:RequestedAuthnContext>"
    )
}

fn policy(format: &str) -> String {
    format!("<samlp:NameIDPolicy Format='urn:oasis:names:tc:SAML:{format}'/>")
}

/// Gives the password at the page that `url` leads to.
fn log_in_from(gateway: &Gateway, browser: &mut Browser, url: &str) -> Message {
    let form = PageForm::of(&visit(browser, url)).unwrap();
    let answer = browser.post(&form.action, &[("username", "alice"), ("password", "wonderland")]);
    assert!(answer.location().starts_with(&gateway.at("/")));
    visit(browser, answer.location())
}

#[test]
fn a_request_by_either_binding_survives_a_login_and_gets_only_what_is_released() {
    let (gateway, crm) = start("attributes = { mail = '{attr.mail}' }");
    let request = crm.message("AuthnRequest", "", "");
    let fields = [("SAMLRequest", base64(&request)), ("RelayState", "a&b".to_owned())];
    let posted = Browser::default().post(
        &gateway.at("/_sso/saml2/sso"),
        &fields.each_ref().map(|(name, value)| (*name, value.as_str())),
    );
    for url in [crm.request_url(&gateway, "", ""), posted.location().to_owned()] {
        let page = log_in_from(&gateway, &mut Browser::default(), &url);
        let form = PageForm::of(&page).unwrap();
        assert_eq!(form.action, format!("{}/acs2", crm.server.url()));
        assert_eq!(form.field("RelayState"), "a&b");
        let response = response_in(&page);
        assert_verifies(&response, "Assertion", "ours");
        assert_eq!(response.matches("InResponseTo=").count(), 2);
        assert_contains(&response, "alice@example.org");
        assert!(name_in(&response) == "alice" && !response.contains("gold"));
    }
    let unasked =
        response_in(&gateway.log_in("bob").get(&gateway.at("/_sso/saml2/sso?partner=crm")));
    assert!(name_in(&unasked) == "bob" && !unasked.contains("InResponseTo"));
}

#[test]
fn a_request_is_refused_unless_its_sender_consumer_and_signature_are_right() {
    let (gateway, crm) = start("");
    let mut alice = gateway.log_in("alice");
    let own = format!("AssertionConsumerServiceURL='{}/acs1'", crm.server.url());
    for attributes in [own.as_str(), "AssertionConsumerServiceIndex='1'"] {
        assert_contains(&crm.ask(&gateway, &mut alice, attributes, ""), "/acs1");
    }
    for (attributes, code) in [
        (own.replace("acs1", "acs1/more"), "foreign-target"),
        ("AssertionConsumerServiceIndex='3'".to_owned(), "foreign-target"),
        ("Destination='https://other.test/sso'".to_owned(), "wrong-recipient"),
    ] {
        gateway.assert_refused(&alice.get(&crm.request_url(&gateway, &attributes, "")), code, "");
    }
    let stranger = ServiceProvider::start("stranger");
    gateway.assert_refused(
        &alice.get(&stranger.request_url(&gateway, "", "")),
        "unknown-partner",
        "",
    );
    gateway.assert_refused(
        &alice.get(&gateway.at("/_sso/saml2/sso?request=forged")),
        "expired",
        "begin again",
    );

    let metadata = gateway.setup.read("crm.xml");
    gateway.setup.write(
        "crm.xml",
        swap(&metadata, "<SPSSODescriptor", "<SPSSODescriptor AuthnRequestsSigned='true'"),
    );
    gateway.reload(str::to_owned);
    let url = gateway.at("/_sso/saml2/sso");
    let request = crm.message("AuthnRequest", "", "");
    let mut post = |request: &str| alice.post(&url, &[("SAMLRequest", &base64(request))]);
    gateway.assert_refused(&post(&request), "unsigned", "AuthnRequestsSigned");
    gateway.assert_refused(&post(&sign(&request, "ours")), "bad-signature", "");
    assert_contains(post(&sign(&request, "burns")).location(), "?request=");
}

#[test]
fn what_cannot_be_honoured_is_answered_with_its_status() {
    let (gateway, crm) = start("");
    let mut alice = gateway.log_in("alice");
    let subject = |name| format!("<saml:Subject><saml:NameID>{name}</saml:NameID></saml:Subject>");
    for (attributes, content, status) in [
        ("IsPassive='true'", context(&format!("{CLASSES}:Password")), "Success"),
        ("", subject("alice"), "Success"),
        ("", subject("bob"), "AuthnFailed"),
        ("", subject("alice").replace("NameID", "EncryptedID"), "AuthnFailed"),
        ("IsPassive='true' ForceAuthn='true'", String::new(), "NoPassive"),
        ("", context(&format!("{CLASSES}:PasswordProtectedTransport")), "NoAuthnContext"),
        ("", policy("1.1:nameid-format:emailAddress"), "InvalidNameIDPolicy"),
        ("", policy("2.0:nameid-format:kerberos"), "InvalidNameIDPolicy"),
        ("", "<samlp:NameIDPolicy SPNameQualifier='urn:other'/>".to_owned(), "InvalidNameIDPolicy"),
        (
            &format!("ProtocolBinding='{BINDINGS}:HTTP-Artifact'"),
            String::new(),
            "UnsupportedBinding",
        ),
    ] {
        let response = crm.ask(&gateway, &mut alice, attributes, &content);
        assert_contains(&response, &format!("status:{status}\""));
        assert_eq!(response.contains("<saml:Assertion"), status == "Success", "{response}");
    }
    assert_contains(&crm.ask(&gateway, &mut Browser::default(), "IsPassive='1'", ""), "NoPassive");
}

#[test]
fn force_authn_asks_for_the_password_even_if_the_person_skips_the_form() {
    let (gateway, crm) = start("");
    let mut alice = gateway.log_in("alice");
    let sent_off = alice.get(&crm.request_url(&gateway, "ForceAuthn='true'", ""));
    let back = swap(&parameter(sent_off.location(), "target"), "renew=true&", "");
    assert_contains(alice.get(&back).location(), "/_sso/login");
    assert_eq!(name_in(&response_in(&log_in_from(&gateway, &mut alice, &back))), "alice");
}

#[test]
fn force_authn_and_the_context_go_on_to_our_provider_whose_word_is_never_improved() {
    let site = modern("saml2", "", "");
    let crm = ServiceProvider::start("crm");
    let partner = crm.partner(&site.gateway.setup, "", "login = ['burns']");
    site.gateway.reload(|text| format!("{text}\n{partner}"));
    for (class, age, expected) in [
        ("urn:mfa", 0, "urn:mfa"),
        ("urn:weak", 0, "NoAuthnContext"),
        ("urn:mfa", -600, "AuthnFailed"),
    ] {
        let mut browser = Browser::default();
        let sent_on =
            browser.get(&crm.request_url(&site.gateway, "ForceAuthn='true'", &context("urn:mfa")));
        let mut begun = Begun::from_redirect(browser, &site, &sent_on);
        assert!(
            begun.request.contains("ForceAuthn=\"true\"") && begun.request.contains(">urn:mfa<"),
            "{}",
            begun.request
        );
        let arrival = begun.answer("alice", |assertion| {
            let statement = element(&assertion, "saml:AuthnStatement");
            let context = format!("<saml:AuthnContext><saml:AuthnContextClassRef>{class}</saml:AuthnContextClassRef></saml:AuthnContext>");
            swap(&assertion, &statement, &format!("<saml:AuthnStatement \
                AuthnInstant='{}'>{context}</saml:AuthnStatement>", time(age)))
        });
        assert_contains(&response_in(&visit(&mut begun.browser, arrival.location())), expected);
    }
}

#[test]
fn no_two_partners_get_the_same_opaque_name() {
    let setup = Setup::new();
    let sites = ["crm", "shop"].map(ServiceProvider::start);
    let partners = sites
        .each_ref()
        .map(|site| site.partner(&setup, "", "attributes = { mail = '{attr.mail}' }"));
    let mut gateway = vouching_gateway(setup, &partners.concat());
    let name = |gateway: &Gateway, site: usize, user, format| {
        name_in(&sites[site].ask(gateway, &mut gateway.log_in(user), "", &policy(format)))
            .to_owned()
    };
    let persistent = "2.0:nameid-format:persistent";
    let transient = "2.0:nameid-format:transient";
    let asked = [
        (0, "alice", persistent),
        (1, "alice", persistent),
        (0, "bob", persistent),
        (0, "alice", transient),
        (0, "alice", transient),
    ];
    let names = asked.map(|(site, user, format)| name(&gateway, site, user, format));
    assert_eq!(names.iter().collect::<std::collections::BTreeSet<_>>().len(), 5);
    assert_eq!(name(&gateway, 0, "alice", "1.1:nameid-format:emailAddress"), "alice@example.org");
    gateway.restart();
    assert_eq!(name(&gateway, 0, "alice", persistent), names[0]);

    // It must never change, or every partner takes its users for new people.
    gateway.reload(|text| {
        swap(text, "[site]", &format!("[site]\npersistent_id_key = '{}'", "k".repeat(32)))
    });
    assert_eq!(name(&gateway, 0, "alice", persistent), "b40bb988e0732bf3854f258b92f39a2172e935e8");
}

#[test]
fn a_saml1_artifact_login_goes_on_but_a_login_that_is_not_listed_does_not() {
    let site = Destination::start(Extra { site: OUR_KEYS, role: PLAIN, ..Extra::default() });
    let crm = ServiceProvider::start("crm");
    let partner = crm.partner(&site.gateway.setup, "", "login = ['burns']");
    site.gateway.reload(|text| format!("{text}\n{partner}\n[login]\nusers = 'users.toml'"));
    let mut homer = site.log_in(&assertion("homer"));
    assert_eq!(name_in(&crm.ask(&site.gateway, &mut homer, "", "")), "homer");
    assert_contains(
        site.gateway.log_in("alice").get(&crm.request_url(&site.gateway, "", "")).location(),
        "/transfer",
    );
}

#[test]
fn our_metadata_is_valid_and_offers_only_what_is_used_or_asked_for() {
    let (gateway, _crm) = start("");
    let get = |query: &str| Browser::default().get(&gateway.at(&format!("/_sso/metadata{query}")));
    for (query, is_saml2) in [("", true), ("?protocol=saml2", true), ("?protocol=saml1", false)] {
        let metadata = get(query).text();
        assert_valid(&metadata);
        assert_eq!(
            [metadata.contains("/_sso/saml2/sso"), !metadata.contains("SAML:1.1:protocol")],
            [is_saml2; 2]
        );
    }
    gateway.assert_refused(&get("?protocol=cas"), "bad-request", "must be");
}

#[test]
fn a_site_that_is_set_to_transient_names_gets_no_lasting_one() {
    let (gateway, crm) =
        start("name_format = 'urn:oasis:names:tc:SAML:2.0:nameid-format:transient'");
    let mut alice = gateway.log_in("alice");
    assert!(
        !crm.ask(&gateway, &mut alice, "", &policy("1.1:nameid-format:unspecified"))
            .contains(">alice<")
    );
    assert_contains(
        &crm.ask(&gateway, &mut alice, "", &policy("2.0:nameid-format:persistent")),
        "InvalidNameIDPolicy",
    );
}
