//! Logins by artifact that succeed.

use crate::support::*;

#[test]
fn the_messages_of_a_real_sun_server_log_in_amadmin() {
    let Some(corpus) = corpus() else { return };
    let read = |name| std::fs::read_to_string(corpus.join(name)).unwrap();
    let artifact =
        between(&read("sun-is6-artifact-request.xml"), "AssertionArtifact>", "<").to_owned();
    let refreshed = [
        ("23:34:22", 0),
        ("23:34:21", -1),
        ("23:29:21", -301),
        ("23:36:21", 119),
        ("23:12:50", -1292),
    ]
    .iter()
    .fold(read("sun-is6-artifact-response.xml"), |xml, (old, offset)| {
        swap(&xml, &format!("2002-11-08T{old}Z"), &time(*offset))
    });
    let issued = element(&refreshed, "saml:Assertion");
    let site = Destination::start(Extra {
        partner: "issuer = 'burns.xmldap.org:58080'\nsource_id = 'Hs/LskY/Go0QO/f1CGaDqiVXpsc='\ncerts = []",
        role: PLAIN,
        app: "post_to_target = ['/wiki/app_artifact.jsp']\nheaders = { X-Remote-User = '{account}', X-Email = '{attr.email}', \
              X-Level = '{attr.membershipLevel}', X-Assertion = '{assertion}' }",
        ..Extra::default()
    });
    site.responder.answer(move |request| {
        xml_reply(&swap(&refreshed, "v9Bd+owz464TzPms1MznVu6sIAQ=", &request_id(request)))
    });

    // That server left TARGET unescaped.
    let target = site.at("/wiki/app_artifact.jsp");
    let url = site
        .at(&format!("/amserver/SAMLAwareServlet?TARGET={target}&SAMLart={}", encode(&artifact)));
    assert_eq!(Browser::default().browse(&url).text(), "app");

    assert_contains(&site.responder.last().text(), &format!(">{artifact}<"));
    let seen = site.app.last();
    assert_eq!(seen.start, "POST /wiki/app_artifact.jsp HTTP/1.1");
    assert_eq!(seen.header("X-Remote-User"), Some("amAdmin"));
    assert_eq!(seen.header("X-Email"), Some("amadmin@sun.com"));
    assert_eq!(seen.header("X-Level"), Some("bronze"));
    assert_eq!(seen.header("X-Assertion"), Some(base64(&issued).as_str()));
    assert!(
        seen.text()
            .starts_with("ASSERTION=%253Csaml%253AAssertion%2Bxmlns%253Asaml%253D%2522urn%253Aoa")
    );
    assert_eq!(decode(&decode(&seen.text())), format!("ASSERTION={issued}"));
}

#[test]
fn a_visitor_is_sent_to_the_partner_with_a_target_that_ignores_the_host_header() {
    let site = Destination::strict();
    let response = Browser::default().send(
        "GET",
        &site.at("/wiki/a%20b?x=1&y=%2F"),
        &["Host: evil.example"],
        "",
    );
    assert_eq!(response.status(), 302);
    assert!(response.location().starts_with(&format!("{}/transfer?TARGET=", site.responder.url())));
    assert_eq!(parameter(response.location(), "TARGET"), site.at("/wiki/a%20b?x=1&y=%2F"));
    assert!(site.app.requests().is_empty());
}

#[test]
fn an_artifact_is_taken_on_a_protected_url_unless_the_app_turns_that_off() {
    let arrival = |site: &Destination, path: &str| {
        site.will_answer(&assertion("alice"));
        Browser::default().get(
            &site.at(&format!("{path}?TARGET=/wiki/next&SAMLart={}", encode(&artifact_of(ISSUER)))),
        )
    };
    let site = Destination::plain("[[app.rule]]\npath = '/wiki/open/'\npublic = true");
    assert_eq!(site.account_after(&arrival(&site, "/wiki/page")), "alice");
    assert_eq!(site.app.last().target(), "/wiki/next");
    assert_eq!(arrival(&site, "/wiki/open/page").text(), "app");
    assert_eq!(site.responder.requests().len(), 1);

    let site = Destination::plain("intercept_artifacts = false");
    assert_contains(arrival(&site, "/wiki/page").location(), "/transfer?");
    assert!(site.responder.requests().is_empty());
}

#[test]
fn the_parameter_names_and_the_consumer_path_can_be_changed() {
    let names = "[site]\ntarget_parameter = 'goto'\nartifact_parameter = 'ref'\nartifact_path = '/opensso/in'";
    let site = Destination::start(Extra { site: names, role: PLAIN, ..Extra::default() });
    assert_eq!(
        parameter(Browser::default().get(&site.at("/wiki/")).location(), "goto"),
        site.at("/wiki/")
    );
    site.will_answer(&assertion("alice"));
    let arrival = Browser::default()
        .post(&site.at("/opensso/in"), &[("goto", "/wiki/"), ("ref", &artifact_of(ISSUER))]);
    assert_eq!(site.account_after(&arrival), "alice");
    site.gateway.assert_refused(&site.arrive(&mut Browser::default(), "/wiki/"), "not-found", "");
}

#[test]
fn a_type_2_artifact_only_selects_a_configured_partner() {
    let (site, stranger) = (Destination::plain(""), Mock::start());
    let arrive = |responder: &Mock| {
        let artifact = base64(
            [&[0, 2], [7; 20].as_slice(), format!("{}/soap", responder.url()).as_bytes()].concat(),
        );
        Browser::default().get(&site.consumer_url("/wiki/", &artifact))
    };
    site.will_answer(&assertion("alice"));
    site.gateway.assert_refused(&arrive(&stranger), "unknown-partner", "no partner has soap_url");
    assert_eq!(stranger.connections(), 0);
    assert_eq!(site.account_after(&arrive(&site.responder)), "alice");
}

#[test]
fn several_artifacts_go_in_one_request_and_need_an_assertion_each() {
    let site = Destination::plain("headers = { X-Remote-User = '{account}/{attr.level}' }");
    let arrive = |second_issuer| {
        let url = site.consumer_url("/wiki/", &artifact_of(ISSUER));
        Browser::default().get(&format!("{url}&SAMLart={}", encode(&artifact_of(second_issuer))))
    };
    let attributes_only = with_attribute(&assertion("alice"), "level", &["gold"]);
    let attributes_only =
        swap(&attributes_only, &element(&attributes_only, "saml:AuthenticationStatement"), "");
    site.will_answer(&(attributes_only + &assertion("alice")));
    assert_eq!(site.account_after(&arrive(ISSUER)), "alice/gold");
    assert_eq!(site.responder.last().text().matches("<samlp:AssertionArtifact>").count(), 2);

    site.will_answer(&assertion("alice"));
    site.gateway.assert_refused(
        &arrive(ISSUER),
        "assertion-count",
        "1 assertion(s) for 2 artifact(s)",
    );
    site.will_answer(&(assertion("alice") + &assertion("bob")));
    site.gateway.assert_refused(&arrive(ISSUER), "wrong-subject", "\"bob\"");
    site.gateway.assert_refused(&arrive("another"), "bad-artifact", "all from one source");
}

#[test]
fn requests_are_signed_when_there_is_a_key_and_state_their_length() {
    let keyed = "[site]\nsigning_key = '$KEY(ours)'\nsigning_cert = '$CERT(ours)'";
    for (site, is_signed) in
        [(keyed, true), ("", false), (&format!("{keyed}\nsign = ['response']"), false)]
    {
        let site = Destination::start(Extra { site, role: PLAIN, ..Extra::default() });
        site.log_in(&assertion("alice"));
        let request = site.responder.last();
        assert_eq!(request.header("Content-Length"), Some(request.body.len().to_string().as_str()));
        assert_valid(&request.text());
        assert_eq!(request.text().contains("SignatureValue"), is_signed);
        if is_signed {
            assert_verifies(&request.text(), "Request", "ours");
        }
    }
}

#[test]
fn success_is_recognised_under_any_prefix() {
    let site = Destination::strict();
    let usual = || response("", &assertion("alice"));
    let renamed = usual().replace("samlp", "saml1p");
    let default_namespace = usual().replace("samlp:", "").replace("xmlns:samlp", "xmlns");
    let used_only_in_the_value = swap(
        &usual(),
        "Value=\"samlp:",
        "xmlns:p=\"urn:oasis:names:tc:SAML:1.0:protocol\" Value=\"p:",
    );
    for response in [renamed, default_namespace, used_only_in_the_value] {
        assert_eq!(
            site.account_after(&site.offer_body(&envelope(&sign(&response, "burns")))),
            "alice"
        );
    }
}

#[test]
fn the_account_comes_from_the_partners_template() {
    let site = Destination::start(Extra {
        role: &format!("{PLAIN}\naccount = 'x-{{attr.uid}}'"),
        ..Extra::default()
    });
    let with_uids = |uids| site.offer(&with_attribute(&assertion("handle"), "uid", uids));
    assert_eq!(site.account_after(&with_uids(&["alice"])), "x-alice");
    site.gateway.assert_refused(&with_uids(&["alice", "admin"]), "no-account", "2 values");
    site.gateway.assert_refused(&with_uids(&["a&#10;b"]), "no-account", "control character");
    site.gateway.assert_refused(&with_uids(&[""]), "no-account", "0 values");
    site.gateway.assert_refused(&site.offer(&assertion("handle")), "no-account", "0 values");
}
