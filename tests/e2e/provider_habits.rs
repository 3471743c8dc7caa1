//! What real providers send, beyond the usual.

use crate::support::*;

const ATTRIBUTES: &str = "<saml:AttributeStatement>";

#[test]
fn an_attribute_with_no_name_fails_no_login() {
    let site = modern("saml2", "", "");
    let nameless = format!(
        "{ATTRIBUTES}<saml:Attribute><saml:AttributeValue>x</saml:AttributeValue></saml:Attribute>"
    );
    let arrival =
        Begun::at(&site, "/wiki/").answer("alice", |xml| swap(&xml, ATTRIBUTES, &nameless));
    assert_eq!(site.account_after(&arrival), "alice");
    Destination::plain("").log_in(&with_attribute(&assertion("alice"), "", &["x"]));
}

#[test]
fn a_reason_reaches_the_log_wherever_the_provider_put_it() {
    let site = modern("saml2", "", "");
    let code = "<samlp:StatusCode Value='urn:oasis:names:tc:SAML:2.0:status:Responder'";
    for (is_an_answer, status, expected) in [
        (
            true,
            format!("{code}/><samlp:StatusDetail><Cause>no licence</Cause></samlp:StatusDetail>"),
            "partner-refused",
        ),
        (
            true,
            format!(
                "{code}><samlp:StatusMessage>no licence</samlp:StatusMessage></samlp:StatusCode>"
            ),
            "partner-refused",
        ),
        (
            false,
            format!("{code}/><samlp:StatusMessage>no licence</samlp:StatusMessage>"),
            "not-begun",
        ),
    ] {
        let mut login = Begun::at(&site, "/wiki/");
        let answers =
            if is_an_answer { format!("InResponseTo='{}'", login.id) } else { String::new() };
        let response =
            message2("Response", &answers, &format!("<samlp:Status>{status}</samlp:Status>"));
        let page =
            login.browser.post(&site.at("/_sso/saml2/acs"), &[("SAMLResponse", &base64(response))]);
        site.gateway.assert_refused(&page, expected, "no licence");
    }
}

#[test]
fn an_unsolicited_login_may_have_an_empty_in_response_to_and_any_relay_state() {
    let arrive = |site: &Destination, relay_state| {
        let assertion = sign(&assertion2("alice", &site.at(""), "InResponseTo=\"\""), "burns");
        let response = base64(success2("Response", "InResponseTo='' Destination=''", &assertion));
        Browser::default().post(
            &site.at("/_sso/saml2/acs"),
            &[("SAMLResponse", &response), ("RelayState", relay_state)],
        )
    };
    let site = modern("saml2", "allow_unsolicited = true", "");
    for (relay_state, path) in
        [("/wiki/a", "/wiki/a"), ("portal-7", "/wiki/"), ("ss:mem:1f", "/wiki/")]
    {
        assert_eq!(arrive(&site, relay_state).location(), site.at(path));
    }
    site.gateway.assert_refused(&arrive(&site, "https://evil.test/"), "foreign-target", "");
    let strict = modern("saml2", "", "");
    strict.gateway.assert_refused(&arrive(&strict, "/wiki/a"), "not-begun", "allow_unsolicited");
}

#[test]
fn a_link_in_place_of_groups_and_rsa_pss_are_named() {
    let site = modern("saml2", "", "");
    let link = format!(
        "{ATTRIBUTES}<saml:Attribute Name='http://schemas.microsoft.com/claims/groups.link'>\
         <saml:AttributeValue>https://graph.test/</saml:AttributeValue></saml:Attribute>"
    );
    let mut login = Begun::at(&site, "/wiki/");
    let response =
        login.response(&sign(&swap(&login.assertion("alice"), ATTRIBUTES, &link), "burns"));
    let by_pss =
        swap(&response, "2001/04/xmldsig-more#rsa-sha256", "2007/05/xmldsig-more#sha256-rsa-MGF1");
    site.gateway.assert_refused(&login.post(&by_pss), "bad-signature", "RSA-PSS");
    assert_eq!(login.post(&response).status(), 302);
    site.gateway.process.wait_for(&["WARN", "groups.link", "alice"]);
    assert_contains(
        &run(site.gateway.setup.command().args(["inspect", "-"]), response).success(),
        "in place of the groups",
    );
}

#[test]
fn several_assertions_are_merged_if_each_is_signed_and_about_the_same_subject() {
    let site = modern("saml2", "", "");
    let email = format!(
        "{ATTRIBUTES}<saml:Attribute Name='email'><saml:AttributeValue>a@b</saml:AttributeValue></saml:Attribute>"
    );
    let attempt = |name, has_bearer: bool, signer: Option<&str>, signs_response: bool| {
        let mut login = Begun::at(&site, "/wiki/");
        let mut second = swap(&login.assertion(name), ATTRIBUTES, &email);
        second = second.replace("saml:AuthnStatement", "saml:Advice");
        if !has_bearer {
            second = swap(&second, "cm:bearer", "cm:sender-vouches");
        }
        let second = signer.map_or(second.clone(), |key| sign(&second, key));
        let response = login.response(&(second + &sign(&login.assertion("alice"), "burns")));
        login.post(&if signs_response { sign(&response, "burns") } else { response })
    };
    for (has_bearer, signer, signs_response, email) in [
        (true, Some("burns"), false, Some("a@b")),
        (false, None, true, Some("a@b")),
        (false, Some("burns"), false, None),
    ] {
        assert_eq!(
            site.account_after(&attempt("alice", has_bearer, signer, signs_response)),
            "alice"
        );
        assert_eq!(site.app.last().header("X-Email"), email);
    }
    site.gateway.assert_refused(
        &attempt("bob", true, Some("burns"), false),
        "wrong-subject",
        "bob",
    );
    site.gateway.assert_refused(&attempt("alice", true, None, false), "unsigned", "");
    site.gateway.assert_refused(
        &attempt("alice", true, Some("stranger"), false),
        "bad-signature",
        "",
    );
}
