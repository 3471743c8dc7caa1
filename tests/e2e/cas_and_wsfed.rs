//! CAS in both roles and WS-Federation, against scripted peers.

use crate::support::*;

fn token_result(token: &str) -> String {
    format!(
        "<t:RequestSecurityTokenResponse xmlns:t='http://schemas.xmlsoap.org/ws/2005/02/trust'><t:RequestedSecurityToken>{token}</t:RequestedSecurityToken></t:RequestSecurityTokenResponse>"
    )
}

fn for_audience(assertion: &str, audience: &str) -> String {
    let restriction = format!(
        "<saml:AudienceRestrictionCondition><saml:Audience>{audience}</saml:Audience></saml:AudienceRestrictionCondition></saml:Conditions>"
    );
    swap(&swap(assertion, ISSUER, IDP), "</saml:Conditions>", &restriction)
}

#[test]
fn a_wsfed_token_of_either_version_passes_the_same_checks() {
    let site = modern("wsfed", "", "[[app.rule]]\npath = '/wiki/'\nmax_age = '1h'");
    let us = site.at("");
    let post = |result: &str| {
        let mut browser = Browser::default();
        let request = browser.get(&site.at("/wiki/")).location().to_owned();
        assert_eq!(["wtrealm", "wfresh"].map(|name| parameter(&request, name)), [us.as_str(), "0"]);
        browser.post(
            &parameter(&request, "wreply"),
            &[("wa", "wsignin1.0"), ("wctx", &parameter(&request, "wctx")), ("wresult", result)],
        )
    };
    let old =
        |name: &str| swap(&for_audience(&assertion(name), &us), ARTIFACT_METHOD, BEARER_METHOD);
    let new = |name: &str| {
        swap(&assertion2(name, &us, ""), &format!("Recipient=\"{us}/_sso/saml2/acs\""), "")
    };
    for make in [&old as &dyn Fn(&str) -> String, &new] {
        let (honest, evil) = (sign(&make("alice"), "burns"), make("admin"));
        let changed =
            |from: &str, to: &str| token_result(&sign(&swap(&make("alice"), from, to), "burns"));
        for (result, code) in [
            (token_result(&evil), "unsigned"),
            (token_result(&swap(&honest, "alice", "admin")), "bad-signature"),
            (token_result(&sign(&evil, "stranger")), "bad-signature"),
            (token_result(&format!("{evil}{honest}")), "assertion-count"),
            (
                token_result(&swap(
                    &evil,
                    "</saml:Assertion>",
                    &format!("{honest}</saml:Assertion>"),
                )),
                "unsigned",
            ),
            (changed(IDP, "urn:other"), "wrong-issuer"),
            (changed(&format!(">{us}<"), ">urn:other<"), "wrong-audience"),
            (changed("cm:bearer", "cm:sender-vouches"), "wrong-confirmation"),
            (
                changed(" NotOnOrAfter=", &format!(" NotOnOrAfter=\"{}\" Other=", time(-300))),
                "expired",
            ),
            (format!("<!DOCTYPE a>{}", token_result(&honest)), "bad-xml"),
        ] {
            site.gateway.assert_refused(&post(&result), code, "");
        }
        let commented = token_result(&swap(&honest, "alice<", "al<!-- -->ice<"));
        assert_eq!(site.account_after(&post(&commented)), "alice");
        site.gateway.assert_refused(&post(&commented), "replayed", "");
    }
    site.gateway.assert_refused(
        &post(&token_result(&sign(&assertion2("alice", &us, ""), "burns"))),
        "wrong-recipient",
        "",
    );
    let unasked = Browser::default().post(
        &site.at("/_sso/wsfed"),
        &[("wa", "wsignin1.0"), ("wresult", &token_result(&sign(&old("alice"), "burns")))],
    );
    site.gateway.assert_refused(&unasked, "not-begun", "allow_unsolicited");
    site.gateway.assert_refused(
        &Browser::default()
            .get(&site.at("/_sso/wsfed?wa=wsignoutcleanup1.0&wreply=https://evil.example/")),
        "foreign-target",
        "",
    );
}

#[test]
fn a_cas_ticket_is_bound_to_its_browser_and_its_answer_is_checked() {
    let begin = |site: &Destination| {
        let mut browser = Browser::default();
        let service = parameter(browser.get(&site.at("/wiki/")).location(), "service");
        (browser, service)
    };
    let strict = modern("cas", "", "");
    let (mut browser, service) = begin(&strict);
    strict.will_answer(&for_audience(&assertion("alice"), &service));
    strict.gateway.assert_refused(
        &browser.get(&format!("{service}&ticket=ST-1")),
        "unsigned",
        "allow_plain_backchannel",
    );

    let site = modern("cas", PLAIN, "");
    let (mut browser, service) = begin(&site);
    let arrival = format!("{service}&ticket=ST-secret");
    for (answer, code) in [
        (for_audience(&assertion("alice"), &begin(&site).1), "wrong-audience"),
        (for_audience(&assertion_valid("alice", -900, -600), &service), "expired"),
        (assertion("alice"), "wrong-issuer"),
        (String::new(), "artifact-unresolved"),
    ] {
        site.will_answer(&answer);
        site.gateway.assert_refused(&browser.get(&arrival), code, "");
    }
    site.responder
        .answer(|_| reply("500 Oops", &[], &envelope("<S:Fault><a>no ST-secret</a></S:Fault>")));
    site.gateway.assert_refused(&browser.get(&arrival), "partner-fault", "no [artifact]");
    site.will_answer(&for_audience(&assertion("alice"), &service));
    site.gateway.assert_refused(&begin(&site).0.get(&arrival), "not-begun", "");
    let mut copy = browser.clone();
    assert_eq!(site.account_after(&browser.get(&arrival)), "alice");
    assert_eq!(site.responder.last().target(), format!("/soap?TARGET={}", encode(&service)));
    site.gateway.assert_refused(&copy.get(&arrival), "replayed", "");

    for (ticket, status) in [("ST-other", 200), ("ST-secret", 302)] {
        let logout = message2(
            "LogoutRequest",
            "",
            &format!("<samlp:SessionIndex>{ticket}</samlp:SessionIndex>"),
        );
        Browser::default().post(&service, &[("logoutRequest", &logout)]);
        assert_eq!(browser.get(&site.at("/wiki/")).status(), status);
    }
}

#[test]
fn as_a_cas_server_we_serve_registered_services_and_each_ticket_once() {
    let site = Source::start(Extra {
        role: "cas_services = ['https://old.test/app/']",
        ..Extra::default()
    });
    let mut alice = site.gateway.log_in("alice");
    let login = |browser: &mut Browser, query: &str| {
        browser.get(&site.gateway.at(&format!("/_sso/cas/login?{query}")))
    };
    let service = "https://old.test/app/x?y=1";
    let validate = |ticket: &str, target: &str| {
        let answer = Browser::default().send(
            "POST",
            &site.gateway.at(&format!("/_sso/cas/samlValidate?TARGET={}", encode(target))),
            &[],
            envelope(&artifact_request(&[ticket])),
        );
        assert_valid(&answer.text());
        answer.text()
    };
    for unregistered in [
        "https://old.test/application",
        "https://old.test/app/..%252f",
        "http://old.test/app/",
        "https://old.test.evil/app/",
    ] {
        site.gateway.assert_refused(
            &login(&mut alice, &format!("service={unregistered}")),
            "foreign-target",
            "cas_services",
        );
    }
    let ticket =
        parameter(login(&mut alice, &format!("TARGET={}", encode(service))).location(), "SAMLart");
    assert_contains(&validate(&ticket, service), &format!("<saml:Audience>{service}<"));
    assert_contains(&validate(&ticket, service), "RequestDenied");
    let ticket =
        parameter(login(&mut alice, &format!("service={}", encode(service))).location(), "ticket");
    assert_contains(&validate(&ticket, "https://old.test/app/other"), "RequestDenied");
    assert_contains(&validate(&ticket, service), "RequestDenied");
    assert_eq!(
        login(&mut Browser::default(), &format!("gateway=true&service={}", encode(service)))
            .location(),
        service
    );
    assert_eq!(
        alice
            .get(&site.gateway.at(&format!("/_sso/cas/logout?service={}", encode(service))))
            .location(),
        service
    );
    assert_contains(
        login(&mut alice, &format!("service={}", encode(service))).location(),
        "/_sso/login",
    );
    site.gateway.process.wait_for(&["query", "question=\"ticket\""]);
}
