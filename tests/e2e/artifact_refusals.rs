//! Logins by artifact that open no session, each beside a twin that does.

use crate::support::*;

#[test]
fn an_artifact_logs_in_once_even_if_the_partner_would_answer_again() {
    let site = Destination::plain("");
    let artifact = artifact_of(ISSUER);
    let url = site.consumer_url("/wiki/", &artifact);
    site.will_answer(&assertion("alice"));
    assert_eq!(site.account_after(&Browser::default().get(&url)), "alice");
    site.will_answer(&assertion("alice"));
    site.gateway.assert_refused(
        &Browser::default().get(&url),
        "replayed",
        "artifact was used before",
    );
    let log = site.gateway.process.output();
    assert!(!log.contains(&artifact) && !log.contains(&encode(&artifact)), "{log}");
}

#[test]
fn an_assertion_logs_in_once_even_under_a_new_artifact() {
    let site = Destination::strict();
    let signed = sign(&assertion("alice"), "burns");
    assert_eq!(site.account_after(&site.offer(&signed)), "alice");
    site.gateway.assert_refused(&site.offer(&signed), "replayed", "was used before");
}

#[test]
fn malformed_and_unknown_artifacts() {
    let site = Destination::plain("");
    site.will_answer(&assertion("alice"));
    let good = unbase64(&artifact_of(ISSUER));
    for (artifact, code, cause) in [
        ("<script>".to_owned(), "bad-artifact", "not base64"),
        (String::new(), "bad-artifact", "0 bytes"),
        (base64(&good[..41]), "bad-artifact", "41 bytes"),
        (base64([&good, [0].as_slice()].concat()), "bad-artifact", "43 bytes"),
        (base64([&[0, 3], &good[2..]].concat()), "bad-artifact", "[00, 03]"),
        (artifact_of("another"), "unknown-partner", &base64(openssl::sha::sha1(b"another"))),
    ] {
        site.gateway.assert_refused(
            &Browser::default().get(&site.consumer_url("/wiki/", &artifact)),
            code,
            cause,
        );
    }
    assert!(site.responder.requests().is_empty());
    assert_eq!(
        site.account_after(&Browser::default().get(&site.consumer_url("/wiki/", &base64(good)))),
        "alice"
    );
    site.gateway.assert_refused(&site.offer(""), "artifact-unresolved", "0 assertion(s)");
}

#[test]
fn the_time_window_allows_the_skew_and_no_more() {
    let site = Destination::plain("");
    site.gateway.assert_refused(
        &site.offer(&assertion_valid("alice", -900, -240)),
        "expired",
        "clock_skew is 180s",
    );
    site.gateway.assert_refused(
        &site.offer(&assertion_valid("alice", 300, 900)),
        "not-yet-valid",
        "valid from",
    );
    assert_eq!(site.account_after(&site.offer(&assertion_valid("alice", -900, -60))), "alice");
    assert_eq!(site.account_after(&site.offer(&assertion_valid("alice", 120, 900))), "alice");
}

#[test]
fn each_check_on_a_response_refuses_its_own_fault() {
    let site = Destination::plain("");
    let conditions_end = "</saml:Conditions>";
    let restriction = |audiences: &[&str]| {
        let audiences: String =
            audiences.iter().map(|name| format!("<saml:Audience>{name}</saml:Audience>")).collect();
        format!(
            "<saml:AudienceRestrictionCondition>{audiences}</saml:AudienceRestrictionCondition>"
        )
    };
    let (ours, theirs) = (restriction(&["urn:other", &site.at("")]), restriction(&["urn:other"]));
    let attribute_subject = "<saml:AttributeStatement><saml:Subject><saml:NameIdentifier";
    let offer = |old: &str, new: &str| {
        site.offer_body(&swap(&envelope(&response("", &assertion("alice"))), old, new))
    };

    for (old, new, code, cause) in [
        ("samlp:Success", "samlp:Responder", "partner-refused", "samlp:Responder"),
        ("Value=\"samlp:", "xmlns:x=\"urn:other\" Value=\"x:", "partner-refused", "urn:other"),
        ("Value=\"samlp:", "Value=\"", "partner-refused", "\"none\""),
        (" ResponseID", " InResponseTo=\"_other\" ResponseID", "wrong-request", "_other"),
        (
            ISSUER,
            "evil.example.org",
            "wrong-issuer",
            "\"evil.example.org\"; the partner's `issuer` is \"burns.example.org\"",
        ),
        (
            "MinorVersion=\"1\" IssueInstant",
            "MinorVersion=\"2\" IssueInstant",
            "wrong-version",
            "<Response>",
        ),
        (
            "MinorVersion=\"1\" AssertionID",
            "MinorVersion=\"2\" AssertionID",
            "wrong-version",
            "<Assertion>",
        ),
        (conditions_end, &format!("{theirs}{conditions_end}"), "wrong-audience", "urn:other"),
        (conditions_end, &format!("{ours}{theirs}{conditions_end}"), "wrong-audience", "urn:other"),
        (conditions_end, "<saml:Condition/></saml:Conditions>", "unknown-condition", "Condition"),
        (
            conditions_end,
            "</saml:Conditions><saml:Conditions/>",
            "bad-xml",
            "more than one Conditions",
        ),
        ("NotOnOrAfter=\"", "NotOnOrAfter=\"soon", "bad-xml", "not a time"),
        (" AssertionID=", " Other=", "bad-xml", "lacks its ID"),
        (ARTIFACT_METHOD, BEARER_METHOD, "wrong-confirmation", "cm:bearer"),
        (
            "artifact</saml:ConfirmationMethod></saml:SubjectConfirmation></saml:Subject><saml:Attribute ",
            "x</saml:ConfirmationMethod></saml:SubjectConfirmation></saml:Subject><saml:Attribute ",
            "wrong-confirmation",
            "cm:x",
        ),
        (
            "saml:AuthenticationStatement",
            "saml:SubjectStatement",
            "no-authentication",
            "AuthenticationStatement",
        ),
        (
            &format!("{attribute_subject}>alice"),
            &format!("{attribute_subject}>admin"),
            "wrong-subject",
            "\"admin\"",
        ),
        (
            attribute_subject,
            &format!("{attribute_subject} NameQualifier=\"q\""),
            "wrong-subject",
            "\"q\"",
        ),
        (">alice<", "><", "wrong-subject", "must not be empty"),
        (
            "</samlp:Response>",
            &format!("{}</samlp:Response>", assertion("alice")),
            "assertion-count",
            "2 assertion(s)",
        ),
        ("<S:Envelope", "<!DOCTYPE e [<!ENTITY x 'admin'>]><S:Envelope", "bad-xml", "DTD"),
        ("</S:Body>", "<other/></S:Body>", "bad-xml", "exactly one element"),
        ("</S:Envelope>", "", "bad-xml", "not well formed"),
    ] {
        site.gateway.assert_refused(&offer(old, new), code, cause);
    }
    for (old, new) in [
        (conditions_end, format!("{ours}<saml:DoNotCacheCondition/>{conditions_end}").as_str()),
        ("MinorVersion=\"1\"", "MinorVersion=\"0\""),
        ("cm:artifact", "cm:artifact-01"),
        ("Z\"", ".123456+00:00\""),
        (" ResponseID", " Recipient=\"192.0.2.7\" ResponseID"),
    ] {
        assert_eq!(site.account_after(&offer(old, new)), "alice");
    }
}

#[test]
fn a_partner_can_be_required_to_name_an_audience() {
    let role = format!("{PLAIN}\nrequire_audience = true\naudiences = ['urn:old-name']");
    let site = Destination::start(Extra { role: &role, ..Extra::default() });
    site.gateway.assert_refused(
        &site.offer(&assertion("alice")),
        "wrong-audience",
        "audiences are []",
    );
    let restriction = "<saml:AudienceRestrictionCondition><saml:Audience>urn:old-name</saml:Audience></saml:AudienceRestrictionCondition></saml:Conditions>";
    assert_eq!(
        site.account_after(&site.offer(&swap(
            &assertion("alice"),
            "</saml:Conditions>",
            restriction
        ))),
        "alice"
    );
}

#[test]
fn a_foreign_target_is_refused_before_the_artifact_is_used() {
    let site = Destination::plain("");
    site.will_answer(&assertion("alice"));
    let (artifact, own) = (artifact_of(ISSUER), site.at(""));
    let authority = own.trim_start_matches("http://");
    for target in [
        "https://evil.example/wiki/",
        "//evil.example/wiki/",
        "/\\evil.example/",
        "/\t/evil.example/",
        "javascript:alert(1)",
        "",
        "wiki/",
        &format!("{own}@evil.example/"),
        &format!("http://evil.example\\@{authority}/"),
        &format!("{own}.evil.example/"),
        &format!("https://{authority}/wiki/"),
        "http://127.0.0.1:1/wiki/",
        &format!("blob:{own}/x"),
        "/wiki/\r\nSet-Cookie: a=b",
    ] {
        site.gateway.assert_refused(
            &Browser::default().get(&site.consumer_url(target, &artifact)),
            "foreign-target",
            "target",
        );
    }
    assert!(site.responder.requests().is_empty());
    assert_eq!(
        Browser::default().get(&site.consumer_url("/wiki/a?b=c", &artifact)).location(),
        site.at("/wiki/a?b=c")
    );
}

#[test]
fn an_app_takes_only_the_partners_in_its_login() {
    let other = "[[app]]\nname = 'hr'\nurl = '$URL/hr/'\nupstream = '$UPSTREAM'\nlogin = ['local']";
    let site = Destination::start(Extra {
        site: "[login]\nusers = 'users.toml'",
        role: PLAIN,
        app: other,
        ..Extra::default()
    });
    let mut from_burns = site.log_in(&assertion("alice"));
    site.gateway.assert_refused(
        &site.arrive(&mut Browser::default(), "/hr/"),
        "partner-not-allowed",
        "`burns`",
    );
    assert_contains(from_burns.get(&site.at("/hr/")).location(), "/_sso/login");
    assert!(site.app.requests().is_empty());
    assert_eq!(site.gateway.log_in("alice").get(&site.at("/hr/")).text(), "app");
}

#[test]
fn a_partner_that_is_down() {
    let closed = Port::reserve();
    let site = Destination::start(Extra {
        role: &format!("soap_url = '{}/soap'", closed.url()),
        ..Extra::default()
    });
    site.gateway.assert_refused(
        &site.arrive(&mut Browser::default(), "/wiki/"),
        "partner-unreachable",
        "refused",
    );
}

#[test]
fn a_partner_that_never_finishes_its_answer() {
    for beginning in ["", "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n<a>"] {
        let site = Destination::start(Extra { role: "soap_timeout = '200ms'", ..Extra::default() });
        site.responder.answer(move |_| beginning.to_owned());
        site.gateway.assert_refused(
            &site.arrive(&mut Browser::default(), "/wiki/"),
            "partner-timeout",
            "soap_timeout",
        );
    }
}

#[test]
fn a_partner_that_answers_a_fault_a_redirect_or_too_much() {
    let site = Destination::plain("");
    let artifact = artifact_of(ISSUER);
    let url = site.consumer_url("/wiki/", &artifact);
    let fault = envelope(&format!(
        "<S:Fault><faultcode>S:Server</faultcode><faultstring>no disk\nfor {artifact}</faultstring></S:Fault>"
    ));
    for (answer, cause) in [
        (reply("500 Oops", &[], &fault), "no disk\\\\nfor [artifact]"),
        (xml_reply(&fault), "S:Server"),
        (reply("302 Found", &["Location: /elsewhere"], ""), "HTTP 302"),
        (xml_reply(&" ".repeat((1 << 20) + 1)), "larger than 1048576 bytes"),
    ] {
        site.responder.answer(move |_| answer.clone());
        site.gateway.assert_refused(&Browser::default().get(&url), "partner-fault", cause);
    }
    site.will_answer(&assertion("alice"));
    assert_eq!(site.account_after(&Browser::default().get(&url)), "alice");
}

#[test]
fn a_head_request_does_not_use_up_an_artifact() {
    let site = Destination::plain("");
    site.will_answer(&assertion("alice"));
    let url = site.consumer_url(&site.at("/wiki/"), &artifact_of(ISSUER));
    let mut wire = Wire::connect(site.gateway.port());
    wire.send(format!("HEAD {} HTTP/1.1\r\n\r\n", url.trim_start_matches(&site.at(""))));
    assert_eq!(wire.head().unwrap().status(), 405);
    let put = Browser::default().send("PUT", &url, &[], "");
    site.gateway.assert_refused(&put, "wrong-method", "PUT is not taken here");
    assert_eq!(site.account_after(&Browser::default().get(&url)), "alice");
}

#[test]
fn a_visitor_is_told_to_log_in_elsewhere_if_no_login_can_be_started() {
    let node = Node::start("");
    node.gateway.assert_refused(&node.get("/", ""), "login-elsewhere", "has a login_url");
    assert!(node.lets_in(&node.log_in("alice")));
}
