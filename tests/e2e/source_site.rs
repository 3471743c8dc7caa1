//! The transfer service and the SOAP receiver.

use crate::support::*;

#[test]
fn an_artifact_resolves_once_to_a_signed_assertion_with_the_released_attributes() {
    let site = Source::start(Extra::default());
    let mut browser = Browser::default();
    let login = site.transfer(&mut browser, MOLEMAN);
    let mut form = PageForm::of(&browser.get(login.location())).unwrap();
    form.set("username", "alice");
    form.set("password", "wonderland");
    let back = browser.submit(&form);
    let redirect = browser.get(back.location());
    assert!(
        redirect
            .location()
            .starts_with("https://moleman.example.com/artifact?TARGET=https%3A%2F%2Fmoleman")
    );
    let artifact = parameter(redirect.location(), "SAMLart");
    assert_eq!(unbase64(&artifact)[..22], unbase64(&artifact_of(&site.gateway.at("")))[..22]);

    let request = artifact_request(&[&artifact]);
    let answer = site.ask(&request).text();
    assert_verifies(&answer, "Response", "ours");
    assert_verifies(&answer, "Assertion", "ours");
    let in_response_to = format!("InResponseTo=\"{}\"", between(&request, "RequestID=\"", "\""));
    for expected in [
        &in_response_to,
        ">alice</saml:NameIdentifier>",
        ">alice@example.org<",
        ">staff<",
        ">gold<",
        ">https://moleman.example.com</saml:Audience>",
    ] {
        assert_contains(&answer, expected);
    }
    assert!(!answer.contains("\"level\"") && !answer.contains("\"phone\""));
    assert_empty_success(&site.resolve(&artifact));
}

#[test]
fn of_racing_requests_for_one_artifact_one_wins() {
    let site = Source::start(Extra::default());
    let artifact = site.artifact(&mut site.gateway.log_in("alice"));
    let wins = std::thread::scope(|scope| {
        let racers: Vec<_> = (0..16)
            .map(|_| scope.spawn(|| site.resolve(&artifact).contains("<saml:Assertion")))
            .collect();
        racers.into_iter().map(|racer| usize::from(racer.join().unwrap())).sum::<usize>()
    });
    assert_eq!(wins, 1);
}

#[test]
fn an_artifact_resolves_only_for_the_partner_it_was_made_for() {
    let other = "[[partner]]\nname = 'other'\n[partner.destination]\nhostlist = ['192.0.2.0/24']";
    let site = Source {
        gateway: Gateway::start(&format!(
            "trusted_proxies = ['127.0.0.1']\n{}",
            Source::config(Extra { app: other, ..Extra::default() })
        )),
    };
    let request = envelope(&artifact_request(&[&site.artifact(&mut site.gateway.log_in("alice"))]));
    assert_eq!(site.ask_with(&["X-Forwarded-For: 198.51.100.1"], &request).status(), 403);
    site.gateway.process.wait_for(&["unknown-caller", "198.51.100.1"]);
    assert_empty_success(&site.ask_with(&["X-Forwarded-For: 192.0.2.7"], &request).text());
    site.gateway.process.wait_for(&["artifact-unresolved", "is for `moleman`"]);
    assert_contains(&site.ask_with(&[], &request).text(), ">alice<");
}

#[test]
fn a_caller_cannot_claim_an_address() {
    let site = Source::start(Extra { role: "hostlist = ['192.0.2.7']", ..Extra::default() });
    let request = envelope(&artifact_request(&[&site.artifact(&mut site.gateway.log_in("alice"))]));
    assert_eq!(
        site.ask_with(&["X-Forwarded-For: 192.0.2.7", "Forwarded: for=192.0.2.7"], &request)
            .status(),
        403
    );
}

#[test]
fn an_artifact_dies_with_its_timeout_or_its_session() {
    let hasty = Source::start(Extra { site: "artifact_timeout = '1ns'", ..Extra::default() });
    assert_empty_success(&hasty.resolve(&hasty.artifact(&mut hasty.gateway.log_in("alice"))));

    let site = Source::start(Extra::default());
    let mut browser = site.gateway.log_in("alice");
    let artifact = site.artifact(&mut browser);
    browser.get(&site.gateway.at("/_sso/logout"));
    assert_empty_success(&site.resolve(&artifact));
}

#[test]
fn several_artifacts_resolve_together_or_not_at_all() {
    let site = Source::start(Extra::default());
    let mut browser = site.gateway.log_in("alice");
    let (first, second) = (site.artifact(&mut browser), site.artifact(&mut browser));
    assert_empty_success(
        &site.ask(&artifact_request(&[&first, &artifact_of(&site.gateway.at(""))])).text(),
    );
    assert_eq!(
        site.ask(&artifact_request(&[&first, &second])).text().matches("<saml:Assertion ").count(),
        2
    );
}

#[test]
fn a_target_must_be_a_listed_host_or_lie_under_one() {
    let special = "[[partner]]\nname = 'special'\n[partner.destination]\ntargets = ['a.moleman.example.com:8443']\n\
                   artifact_url = 'https://special.example/in?x=1'\nhostlist = ['127.0.0.1']";
    let site = Source::start(Extra { app: special, ..Extra::default() });
    let mut browser = site.gateway.log_in("alice");
    for target in [
        "https://evilmoleman.example.com/",
        "https://moleman.example.com.evil.example/",
        "https://moleman.example.com@evil.example/",
        "/",
    ] {
        site.gateway.assert_refused(
            &site.transfer(&mut browser, target),
            "foreign-target",
            "target",
        );
    }
    assert_contains(
        site.transfer(&mut browser, "http://A.Moleman.example.com/").location(),
        "https://moleman.example.com/artifact?",
    );
    assert_contains(
        site.transfer(&mut browser, "https://a.moleman.example.com:8443/").location(),
        "https://special.example/in?x=1&TARGET=",
    );
}

#[test]
fn bad_requests_get_a_status_or_a_fault() {
    let site = Source::start(Extra::default());
    let foreign = artifact_request(&[&artifact_of("another")]);
    for (request, status) in [
        (foreign.clone(), "samlp:Requester"),
        (artifact_request(&["?"]), "samlp:Requester"),
        (request(""), "samlp:Requester"),
        (swap(&foreign, "MajorVersion=\"1\"", "MajorVersion=\"2\""), "samlp:RequestVersionTooHigh"),
    ] {
        let answer = site.ask(&request);
        assert_eq!(answer.status(), 200);
        assert_contains(&answer.text(), status);
    }
    for body in [
        "",
        "<a",
        &foreign,
        &envelope("<other/>"),
        &format!("<!DOCTYPE a>{}", envelope(&foreign)),
        &" ".repeat(256 * 1024 + 1),
    ] {
        let answer = site.ask_with(&[], body);
        assert_eq!(answer.status(), 500);
        assert_contains(&answer.text(), "<faultcode>soap:Client</faultcode>");
    }
}

#[test]
fn a_requests_signature_must_be_right_if_present_and_present_if_required() {
    for (required, unsigned_status) in [(true, 403), (false, 200)] {
        let partner = format!("certs = ['$CERT(burns)']\nrequire_signature = {required}");
        let site = Source::start(Extra { partner: &partner, ..Extra::default() });
        let mut browser = site.gateway.log_in("alice");
        assert_eq!(
            site.ask(&artifact_request(&[&site.artifact(&mut browser)])).status(),
            unsigned_status
        );
        let request = artifact_request(&[&site.artifact(&mut browser)]);
        assert_eq!(site.ask(&sign(&request, "stranger")).status(), 403);
        assert_contains(&site.ask(&sign(&request, "burns")).text(), ">alice<");
    }
}
