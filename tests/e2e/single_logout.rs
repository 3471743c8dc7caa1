//! SAML 2.0 single logout against a scripted provider.

use crate::support::*;

fn log_in(site: &Destination, name: &str, index: &str) -> Browser {
    let mut login = Begun::at(site, "/wiki/");
    login.answer(name, |xml| swap(&xml, &format!("index-{name}"), index));
    login.browser
}

fn logout_request(name: &str, index: &str) -> String {
    let index = if index.is_empty() {
        String::new()
    } else {
        format!("<samlp:SessionIndex>{index}</samlp:SessionIndex>")
    };
    message2("LogoutRequest", "", &format!("<saml:NameID>{name}</saml:NameID>{index}"))
}

/// A Redirect URL, signed by openssl over lower-case escapes, which a re-encoding would break.
fn redirect(site: &Destination, message: &str, key: Option<&str>) -> String {
    let mut query = format!("SAMLRequest={}&RelayState=a%2fb", encode(&deflate(message)));
    if let Some(key) = key {
        query += "&SigAlg=http%3a%2f%2fwww.w3.org%2f2001%2f04%2fxmldsig-more%23rsa-sha256";
        query += &format!(
            "&Signature={}",
            encode(&base64(openssl(&format!("dgst -sha256 -sign $KEY({key})"), &query)))
        );
    }
    site.at(&format!("/_sso/saml2/slo?{query}"))
}

fn is_in(site: &Destination, browser: &Browser) -> bool {
    browser.clone().get(&site.at("/_sso/whoami")).status() == 200
}

#[test]
fn a_signed_request_ends_the_named_sessions_by_each_binding() {
    let site = modern("saml2", "", "");
    let slo = site.at("/_sso/saml2/slo");
    let sessions = [("alice", "1"), ("alice", "2"), ("alice", "3"), ("alice", "4"), ("bob", "1")]
        .map(|(name, index)| log_in(&site, name, index));
    let alive = || sessions.each_ref().map(|browser| is_in(&site, browser));

    let request = logout_request("alice", "1");
    let answer = Browser::default().get(&redirect(&site, &request, Some("burns")));
    let response = inflate(&parameter(answer.location(), "SAMLResponse"));
    assert_valid(&response);
    assert_contains(&response, &format!("InResponseTo=\"{}\"", between(&request, " ID=\"", "\"")));
    assert_eq!(
        (parameter(answer.location(), "RelayState").as_str(), alive()),
        ("a/b", [false, true, true, true, true])
    );

    Browser::default()
        .post(&slo, &[("SAMLRequest", &base64(sign(&logout_request("alice", "2"), "burns")))]);
    assert_eq!(alive(), [false, false, true, true, true]);

    let answer = Browser::default()
        .send(
            "POST",
            &slo,
            &["Content-Type: text/xml"],
            envelope(&sign(&logout_request("alice", ""), "burns")),
        )
        .text();
    assert_valid(&answer);
    assert_verifies(&answer, "LogoutResponse", "ours");
    assert_eq!(alive(), [false, false, false, false, true]);
}

#[test]
fn a_forged_stale_or_replayed_request_ends_nothing() {
    let site = modern("saml2", "", "");
    let used = redirect(&site, &logout_request("alice", ""), Some("burns"));
    Browser::default().get(&used);
    let mut alice = log_in(&site, "alice", "1");
    let request = logout_request("alice", "1");
    let signed = |old: &str, new: &str| redirect(&site, &swap(&request, old, new), Some("burns"));
    let other = encode(&deflate(&logout_request("alice", "1")));
    for (url, code) in [
        (used.clone(), "replayed"),
        (redirect(&site, &request, Some("stranger")), "bad-signature"),
        (swap(&used, between(&used, "SAMLRequest=", "&"), &other), "bad-signature"),
        (format!("{used}&SAML%52equest={other}"), "bad-request"),
        (redirect(&site, &logout_request("alice", ""), None), "unsigned"),
        (redirect(&site, &logout_request("alice", "guess"), None), "unsigned"),
        (signed(between(&request, "IssueInstant=\"", "\""), &time(-900)), "expired"),
        (signed(" Version", " Destination='https://other.example/slo' Version"), "wrong-recipient"),
        (signed("<saml:NameID>alice</saml:NameID>", ""), "wrong-subject"),
        (
            signed(
                "<samlp:SessionIndex>",
                &("<samlp:SessionIndex/>".repeat(1000) + "<samlp:SessionIndex>"),
            ),
            "bad-xml",
        ),
        (signed(IDP, "https://other"), "unknown-partner"),
        (redirect(&site, &swap(&request, "alice", &" ".repeat(10 << 20)), None), "bad-xml"),
    ] {
        site.gateway.assert_refused(&alice.get(&url), code, "");
    }
    let unsigned = redirect(&site, &request, None);
    site.gateway.assert_refused(
        &Browser::default().get(&unsigned),
        "unsigned",
        "through the browser",
    );
    assert_eq!(
        Browser::default()
            .send(
                "POST",
                &site.at("/_sso/saml2/slo"),
                &["Content-Type: text/xml"],
                envelope(&request)
            )
            .status(),
        403
    );
    assert!(is_in(&site, &alice));
    alice.clone().get(&unsigned);
    assert!(!is_in(&site, &alice));
}

#[test]
fn our_logout_ends_the_session_first_and_then_tells_the_partner() {
    for (binding, status, outcome) in [
        ("redirect", "Success", "/wiki/bye"),
        ("post", "Responder", "could not log you out everywhere"),
    ] {
        let site = modern(
            "saml2",
            &format!("request_binding = '{binding}'\nallow_unsolicited = true"),
            // As when strangers have filled it.
            "[limits]\npending_logins = 0",
        );
        let mut browser = Browser::default();
        let login =
            success2("Response", "", &sign(&assertion2("alice", &site.at(""), ""), "burns"));
        browser.post(&site.at("/_sso/saml2/acs"), &[("SAMLResponse", &base64(login))]);
        let onward = browser.clone().get(&site.at("/_sso/logout?target=/wiki/bye"));
        assert!(!is_in(&site, &browser));
        let request = match PageForm::of(&onward) {
            Some(form) => String::from_utf8(unbase64(form.field("SAMLRequest"))).unwrap(),
            None => inflate(&parameter(onward.location(), "SAMLRequest")),
        };
        assert_valid(&request);
        assert_contains(&request, ">alice</saml:NameID><samlp:SessionIndex>index-alice<");

        let mut answer = |id: &str| {
            let response = success2("LogoutResponse", &format!("InResponseTo='{id}'"), "")
                .replace("Success", status);
            browser.get(
                &site.at(&format!("/_sso/saml2/slo?SAMLResponse={}", encode(&deflate(&response)))),
            )
        };
        site.gateway.assert_refused(&answer("_other"), "wrong-request", "");
        let page = answer(between(&request, " ID=\"", "\""));
        assert_contains(&page.header("Location").map_or(page.text(), str::to_owned), outcome);
    }
}

/// The partner takes logouts and artifacts by SOAP, one call at a time.
fn with_soap_partner() -> Destination {
    let (setup, responder, app) = (Setup::new(), Mock::start(), Mock::start());
    let soap = format!(
        "Binding='urn:oasis:names:tc:SAML:2.0:bindings:SOAP' Location='{}/soap'",
        responder.url()
    );
    let services = format!(
        "<ArtifactResolutionService index='0' {soap}/><SingleLogoutService {soap}/><SingleSignOnService"
    );
    let metadata = idp_metadata(IDP, &responder.url(), &["burns"]);
    setup.write("idp.xml", swap(&metadata, "<SingleSignOnService", &services));
    let partner = "metadata = 'idp.xml'\n[limits]\nbackchannel_calls = 1";
    Destination { gateway: setup.serve(&by_metadata(partner, &app.url())), responder, app }
}

#[test]
fn a_strangers_artifact_does_not_take_the_call_that_a_logout_needs() {
    let site = with_soap_partner();
    let (release, released) = std::sync::mpsc::channel::<()>();
    let released = std::sync::Mutex::new(released);
    site.responder.answer(move |request| {
        if request.text().contains("ArtifactResolve") {
            released.lock().unwrap().recv().unwrap();
        }
        xml_reply(&envelope(&success2("LogoutResponse", "InResponseTo='_1'", "")))
    });
    let mut stranger = Begun::at(&site, "/wiki/");
    let artifact =
        base64([&[0, 4, 0, 0], &openssl::sha::sha1(IDP.as_bytes())[..], &[0; 20]].concat());
    let url = site.at(&format!(
        "/_sso/saml2/acs?SAMLart={}&RelayState={}",
        encode(&artifact),
        stranger.relay_state
    ));
    let waiting = std::thread::spawn(move || stranger.browser.get(&url).status());
    eventually("the partner is called", || site.responder.requests().len() == 1);
    let page = log_in(&site, "alice", "1").get(&site.at("/_sso/logout"));
    assert_contains(&page.text(), "and at your login provider");
    release.send(()).unwrap();
    assert_eq!(waiting.join().unwrap(), 403);
}

#[test]
fn a_partner_that_takes_logouts_only_by_soap_is_called() {
    let site = with_soap_partner();
    site.responder
        .answer(|_| xml_reply(&envelope(&success2("LogoutResponse", "InResponseTo='_1'", ""))));
    assert_contains(
        &log_in(&site, "alice", "1").get(&site.at("/_sso/logout")).text(),
        "and at your login provider",
    );
    assert_verifies(&site.responder.last().text(), "LogoutRequest", "ours");
    site.responder.answer(|_| reply("500 Oops", &[], ""));
    assert_contains(
        &log_in(&site, "alice", "1").get(&site.at("/_sso/logout")).text(),
        "could not log you out everywhere",
    );
}

#[test]
fn a_signed_post_in_a_frame_ends_the_session_and_an_unsigned_request_for_none_is_answered() {
    let site = modern("saml2", "", "");
    let (alice, request) = (log_in(&site, "alice", "1"), logout_request("alice", "1"));
    let framed = [
        FORM_TYPE,
        "Sec-Fetch-Site: cross-site",
        "Sec-Fetch-Dest: iframe",
        "Sec-Fetch-Mode: navigate",
    ];
    let form = format!("SAMLRequest={}", encode(&base64(sign(&request, "burns"))));
    Browser::default().send("POST", &site.at("/_sso/saml2/slo"), &framed, form);
    assert!(!is_in(&site, &alice));
    let answer = Browser::default().get(&redirect(&site, &request, None));
    assert_contains(&inflate(&parameter(answer.location(), "SAMLResponse")), "status:Success");
}

#[test]
fn an_assertion_held_back_past_its_logout_logs_nobody_in() {
    let site = modern("saml2", "", "");
    for (name, logged_out, index, is_refused) in [
        ("ann", "ann", "index-ann", true),
        ("bob", "bob", "", true),
        ("cyd", "cyd", "another", false),
        ("dan", "another", "index-dan", false),
    ] {
        let mut login = Begun::at(&site, "/wiki/");
        let held_back = login.response(&sign(&login.assertion(name), "burns"));
        Browser::default().get(&redirect(&site, &logout_request(logged_out, index), Some("burns")));
        let arrival = login.post(&held_back);
        if is_refused {
            site.gateway.assert_refused(&arrival, "expired", "logged this session out");
        } else {
            assert_eq!(site.account_after(&arrival), name);
        }
        assert_eq!(site.account_after(&Begun::at(&site, "/wiki/").answer(name, |xml| xml)), name);
    }
}

#[test]
fn an_unsigned_request_that_also_lists_another_browsers_session_is_no_success() {
    let site = modern("saml2", "", "");
    let elsewhere = log_in(&site, "amy", "other");
    for (index, also_listed, status) in
        [("1", "other", "status:Responder"), ("2", "gone", "status:Success")]
    {
        let amy = log_in(&site, "amy", index);
        let both = format!("{index}</samlp:SessionIndex><samlp:SessionIndex>{also_listed}");
        let answer = amy.clone().get(&redirect(&site, &logout_request("amy", &both), None));
        assert_contains(&inflate(&parameter(answer.location(), "SAMLResponse")), status);
        assert_eq!([is_in(&site, &amy), is_in(&site, &elsewhere)], [false, true]);
    }
}

#[test]
fn a_logout_that_the_provider_began_is_logged_once_as_the_providers() {
    for key in [Some("burns"), None] {
        let site = modern("saml2", "", "");
        log_in(&site, "alice", "1").get(&redirect(&site, &logout_request("alice", "1"), key));
        log_in(&site, "bob", "2").get(&site.at("/_sso/logout"));
        site.gateway.process.wait_for(&[" logout ", "bob", "by=\"user\""]);
        let log = site.gateway.process.output();
        let of_alice =
            log.lines().filter(|line| line.contains(" logout ") && line.contains("alice"));
        assert_eq!(
            of_alice.map(|line| between(line, "by=\"", "\"")).collect::<Vec<_>>(),
            ["partner"]
        );
    }
}
