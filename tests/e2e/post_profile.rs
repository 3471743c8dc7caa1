//! Browser/POST in both roles, and Shibboleth's login requests.

use crate::support::*;

const PATH: &str = "/amserver/SAMLPOSTProfileServlet";

fn bearer(name: &str) -> String {
    swap(&assertion(name), ARTIFACT_METHOD, BEARER_METHOD)
}

fn addressed(site: &Destination, assertions: &str) -> String {
    response(&format!("Recipient=\"{}\"", site.at(PATH)), assertions)
}

fn post(site: &Destination, response: &str, target: &str) -> Message {
    Browser::default()
        .post(&site.at(PATH), &[("TARGET", target), ("SAMLResponse", &base64(response))])
}

#[test]
fn a_signed_response_logs_in_once() {
    let site =
        Destination::start(Extra { app: "post_to_target = ['/wiki/sso.jsp']", ..Extra::default() });
    let signed = sign(&addressed(&site, &bearer("alice")), "burns");
    assert_eq!(site.account_after(&post(&site, &signed, "/wiki/")), "alice");
    site.gateway.assert_refused(&post(&site, &signed, "/wiki/"), "replayed", "used before");
    site.gateway.assert_refused(
        &post(&site, &format!(" {signed}"), "/wiki/"),
        "replayed",
        "used before",
    );

    let signed = sign(&addressed(&site, &bearer("bob")), "burns");
    let (page, issued) =
        (post(&site, &signed, "/wiki/sso.jsp"), element(&signed, "saml:Assertion"));
    assert_eq!(decode(PageForm::of(&page).unwrap().field("ASSERTION")), issued);
}

#[test]
fn a_posted_response_must_be_signed_addressed_to_us_and_for_a_bearer() {
    // That the back channel is trusted says nothing for what a browser brings.
    let site = Destination::plain("");
    let good = || addressed(&site, &bearer("alice"));
    let signed = |old: &str, new: &str| sign(&swap(&good(), old, new), "burns");
    for (response, code, cause) in [
        (good(), "unsigned", "allow_unsigned_response"),
        (addressed(&site, &sign(&bearer("alice"), "burns")), "unsigned", "allow_unsigned_response"),
        (sign(&good(), "stranger"), "bad-signature", "another key"),
        (swap(&sign(&good(), "burns"), "alice", "admin"), "bad-signature", "altered"),
        (signed(" Recipient=", " Other="), "wrong-recipient", "absent"),
        (signed(&site.at(""), "https://other.example"), "wrong-recipient", "other.example"),
        (signed(BEARER_METHOD, ARTIFACT_METHOD), "wrong-confirmation", "cm:bearer"),
        (signed(ISSUER, "other"), "unknown-partner", "issuer = \"other\""),
        (
            signed(
                "</samlp:Response>",
                &format!("{}</samlp:Response>", swap(&bearer("alice"), ISSUER, "other")),
            ),
            "wrong-issuer",
            "other",
        ),
        (
            sign(&swap(&addressed(&site, ""), "Success", "Responder"), "burns"),
            "partner-refused",
            "Responder",
        ),
        (
            sign(
                &addressed(
                    &site,
                    &swap(&assertion_valid("a", -900, -600), ARTIFACT_METHOD, BEARER_METHOD),
                ),
                "burns",
            ),
            "expired",
            "valid until",
        ),
        ("<a".to_owned(), "bad-xml", "not well formed"),
    ] {
        site.gateway.assert_refused(&post(&site, &response, "/wiki/"), code, cause);
    }
    let response = sign(&good(), "burns");
    site.gateway.assert_refused(
        &post(&site, &response, "https://evil.example/"),
        "foreign-target",
        "evil.example",
    );
    assert_eq!(site.account_after(&post(&site, &response, "/wiki/")), "alice");
}

#[test]
fn without_the_partners_certificate_nothing_posted_is_believed() {
    let site = Destination::start(Extra { partner: "certs = []", role: PLAIN, ..Extra::default() });
    site.gateway.assert_refused(
        &post(&site, &sign(&addressed(&site, &bearer("alice")), "burns"), "/wiki/"),
        "unsigned",
        "0 `certs`",
    );
}

#[test]
fn a_partner_may_be_allowed_to_sign_the_assertion_alone_if_it_names_us() {
    let site =
        Destination::start(Extra { role: "allow_unsigned_response = true", ..Extra::default() });
    let restriction = format!(
        "<saml:AudienceRestrictionCondition><saml:Audience>{}</saml:Audience></saml:AudienceRestrictionCondition></saml:Conditions>",
        site.at("")
    );
    let for_us = |name| swap(&bearer(name), "</saml:Conditions>", &restriction);
    let offer = |assertions: &str| post(&site, &addressed(&site, assertions), "/wiki/");
    site.gateway.assert_refused(&offer(&for_us("alice")), "unsigned", "");
    site.gateway.assert_refused(
        &offer(&format!("{}{}", sign(&for_us("alice"), "burns"), for_us("alice"))),
        "unsigned",
        "",
    );
    site.gateway.assert_refused(
        &offer(&sign(&bearer("alice"), "burns")),
        "wrong-audience",
        "are []",
    );
    assert_eq!(site.account_after(&offer(&sign(&for_us("alice"), "burns"))), "alice");
}

#[test]
fn we_post_a_signed_valid_response_in_the_style_of_each_version() {
    for (version, is_whole_document) in [("1.1", false), ("1.0", true)] {
        let role = format!("post_url = 'https://moleman.example.com/post'\nversion = '{version}'");
        let site = Source::start(Extra {
            site: "sign = ['assertion']\nassertion_timeout = '7s'\nclock_skew = '3s'",
            role: &role,
            ..Extra::default()
        });
        let target = format!("{MOLEMAN}?a=\"<b>&c");
        let form = PageForm::of(
            &site
                .gateway
                .log_in("alice")
                .get(&site.gateway.at(&format!("{PATH}?TARGET={}", encode(&target)))),
        )
        .unwrap();
        assert_eq!(
            (form.action.as_str(), form.field("TARGET")),
            ("https://moleman.example.com/post", target.as_str())
        );
        let response = String::from_utf8(unbase64(form.field("SAMLResponse"))).unwrap();
        assert_valid(&response);
        assert_verifies(&response, "Response", "ours");
        assert_verifies(&element(&response, "saml:Assertion"), "Assertion", "ours");
        assert_eq!(response.contains("URI=\"\""), is_whole_document);
        assert_contains(&response, "Recipient=\"https://moleman.example.com/post\"");
        assert_eq!(response.matches(BEARER_METHOD).count(), 2);
        let [start, issued, end] = ["NotBefore", "IssueInstant", "NotOnOrAfter"].map(|name| {
            between(&response, &format!("{name}=\""), "\"")
                .parse::<jiff::Timestamp>()
                .unwrap()
                .as_second()
        });
        assert_eq!((issued - start, end - issued), (3, 7));
    }
}

#[test]
fn what_is_signed_and_how_can_be_set_for_one_partner() {
    let site = Source::start(Extra {
        partner: "sign = ['response']\nsign_with = 'rsa-sha1'\nallow_legacy_crypto = true",
        ..Extra::default()
    });
    let answer = site.resolve(&site.artifact(&mut site.gateway.log_in("alice")));
    assert_verifies(&answer, "Response", "ours");
    assert_eq!(
        (answer.matches("<ds:Signature ").count(), answer.matches("#rsa-sha1").count()),
        (1, 1)
    );
}

#[test]
fn a_shibboleth_request_gets_an_answer_only_at_a_registered_shire() {
    let site = Source::start(Extra {
        role: "post_url = 'https://moleman.example.com/post'",
        ..Extra::default()
    });
    let mut browser = site.gateway.log_in("alice");
    let mut ask = |provider: &str, shire: &str| {
        browser.get(&site.gateway.at(&format!(
            "{PATH}?providerId={provider}&shire={}&target=ss:mem:1&time=1",
            encode(shire)
        )))
    };
    let moleman = "https://moleman.example.com";
    assert_eq!(
        PageForm::of(&ask(moleman, "https://moleman.example.com/post")).unwrap().field("TARGET"),
        "ss:mem:1"
    );
    assert_eq!(
        parameter(ask(moleman, "https://moleman.example.com/artifact").location(), "TARGET"),
        "ss:mem:1"
    );
    site.gateway.assert_refused(
        &ask(moleman, "https://moleman.example.com/post/other"),
        "foreign-target",
        "shire",
    );
    site.gateway.assert_refused(
        &ask("https://other.example", "https://moleman.example.com/post"),
        "unknown-partner",
        "other.example",
    );
}

#[test]
fn our_shibboleth_request_can_ask_for_an_artifact() {
    let site = Destination::start(Extra {
        role: "login_style = 'shibboleth'\nbinding = 'artifact'",
        ..Extra::default()
    });
    let redirect = Browser::default().get(&site.at("/wiki/"));
    let sent = ["providerId", "shire", "target"].map(|name| parameter(redirect.location(), name));
    assert_eq!(sent, ["", "/amserver/SAMLAwareServlet", "/wiki/"].map(|path| site.at(path)));
}
