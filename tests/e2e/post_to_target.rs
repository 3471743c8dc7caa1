//! The ASSERTION form, and the guard that keeps people from editing it.

use crate::support::*;

const LISTED: &str =
    "post_to_target = ['/wiki/sso.jsp', '/wiki/portal/', 'https://outside.example/in']";

/// A browser that logged in, and the only ASSERTION field that the app may get from it.
fn logged_in(site: &Destination) -> (Browser, String) {
    let issued = assertion("alice");
    (site.log_in(&issued), format!("ASSERTION={}", encode(&encode(&issued))))
}

#[test]
fn the_form_holds_the_assertion_encoded_as_java_does_and_its_signature_survives() {
    let site = Destination::start(Extra { app: LISTED, ..Extra::default() });
    let signed = sign(&with_attribute(&assertion("alice"), "note", &["a b~*é&#xD;"]), "burns");
    // The assertion now leans on a namespace that only the response declares.
    let declaration = " xmlns:saml=\"urn:oasis:names:tc:SAML:1.0:assertion\"";
    let body = envelope(&response(declaration, &swap(&signed, declaration, "")));
    site.responder.answer(move |_| xml_reply(&body));

    let mut browser = Browser::default();
    let page = site.arrive(&mut browser, "/wiki/sso.jsp?a=1&b=\"><i>");
    let form = PageForm::of(&page).unwrap();
    assert_eq!((page.status(), form.fields.len()), (200, 1));
    assert_eq!(form.action, site.at("/wiki/sso.jsp?a=1&b=%22%3E%3Ci%3E"));
    assert!(form.field("ASSERTION").starts_with("%3Csaml%3AAssertion+"));
    assert_contains(form.field("ASSERTION"), "%3Ea+b%7E*");
    assert_contains(&page.text(), "<button type=\"submit\">");

    browser.submit(&form);
    assert_eq!(site.app.last().text(), format!("ASSERTION={}", encode(form.field("ASSERTION"))));
    assert_verifies(&decode(form.field("ASSERTION")), "Assertion", "burns");
}

#[test]
fn only_a_listed_target_gets_the_form() {
    let site = Destination::start(Extra {
        role: &format!("{PLAIN}\npost_to_target = ['https://own.example/in']"),
        app: LISTED,
        ..Extra::default()
    });
    let arrive = |target: &str| {
        site.will_answer(&assertion("alice"));
        Browser::default().get(&site.consumer_url(target, &artifact_of(ISSUER)))
    };
    assert_eq!(
        PageForm::of(&arrive("https://OUTSIDE.example/in?x=1&ASSERTION=evil")).unwrap().action,
        "https://outside.example/in?x=1"
    );
    assert_eq!(
        PageForm::of(&arrive("https://own.example/in")).unwrap().action,
        "https://own.example/in"
    );
    assert_eq!(arrive("/wiki/sso.jspx").status(), 302);
    for unlisted in [
        "https://outside.example/in/more",
        "http://outside.example/in",
        "https://outside.example:444/in",
    ] {
        site.gateway.assert_refused(&arrive(unlisted), "foreign-target", "post_to_target");
    }
}

#[test]
fn however_the_field_is_spelled_the_app_gets_only_the_verified_one() {
    let site = Destination::plain(LISTED);
    let (mut browser, verified) = logged_in(&site);
    for name in [
        "ASSERTION",
        "assertion",
        "%41SSERTION",
        "%2541SSERTION",
        "%u0041SSERTION",
        "ASSERTION[]",
        "ASSERTION%5B0%5D",
        "+ASSERTION",
        "ASSERTION%00x",
        "x=1;ASSERTION",
        "ASSER%TION",
        "A%C5%BFSERTION",
        "ASSERTION=a&ASSERTION",
    ] {
        browser.send(
            "POST",
            &site.at(&format!("/wiki/sso.jsp?a=1&{name}=evil&z=2")),
            &[FORM_TYPE],
            format!("b=1&{name}=evil&assertion_id=3"),
        );
        let seen = site.app.last();
        assert_eq!(seen.target(), "/wiki/sso.jsp?a=1&z=2", "{name}");
        assert_eq!(seen.text(), format!("b=1&{verified}&assertion_id=3"), "{name}");
    }
    browser.send(
        "PUT",
        &site.at("/wiki/sso.jsp?ASSERTION=evil"),
        &["Cookie: assertion=evil; a=b; c=1, ASSERTION=evil"],
        "ASSERTION=evil",
    );
    let seen = site.app.last();
    assert_eq!(
        (seen.target(), seen.header("Cookie"), seen.text()),
        ("/wiki/sso.jsp", Some("a=b"), verified.clone())
    );

    let cookie = browser.cookie_for("127.0.0.1");
    let chunks = "4\r\nASSE\r\na\r\nRTION=evil\r\n0\r\n\r\n";
    exchange(
        site.gateway.port(),
        format!(
            "POST /wiki/sso.jsp HTTP/1.1\r\nCookie: {cookie}\r\nTransfer-Encoding: chunked\r\n\r\n{chunks}"
        ),
    );
    assert_eq!(site.app.last().text(), verified);
}

#[test]
fn however_the_path_is_spelled_it_is_guarded_and_other_paths_are_not() {
    let site = Destination::plain(LISTED);
    let (mut browser, verified) = logged_in(&site);
    let mut delivered = |path: &str| {
        assert_eq!(browser.post(&site.at(path), &[("ASSERTION", "evil")]).text(), "app", "{path}");
        site.app.last().text()
    };
    for path in [
        "/wiki/SSO.jsp",
        "/wiki//sso.jsp",
        "/wiki/x/../sso.jsp",
        "/wiki/%73so.jsp",
        "/wiki/sso.jsp;x=1",
        "/wiki/sso.jsp/more",
        "/wiki/sso.jsp.",
        "/wiki/x/..;/sso.jsp",
        "/wiki/sso",
        "/wiki/portal",
        "/wiki/portal/index.php",
    ] {
        assert_eq!(delivered(path), verified, "{path}");
    }
    assert_eq!(delivered("/wiki/sso/api"), "ASSERTION=evil");
    assert_eq!(delivered("/wiki/other.jsp"), "ASSERTION=evil");
    assert_eq!(delivered("/wiki/portal/other.jsp"), "ASSERTION=evil");
}

#[test]
fn a_body_that_could_hide_the_field_is_refused() {
    let site = Destination::plain(LISTED);
    let (mut browser, _) = logged_in(&site);
    let multipart = "Content-Type: multipart/form-data; boundary=b";
    let part = |disposition: &str| {
        format!("--b\r\nContent-Disposition: form-data; {disposition}\r\n\r\nevil\r\n--b--\r\n")
    };
    for (headers, body) in [
        (vec![multipart], part("name=\"ASSERTION\"")),
        (vec![multipart], part("name=assertion")),
        (vec![multipart], part("name*=utf-8''%41SSERTION")),
        (vec![multipart], part("name=\"a\"; name=\"ASSERTION\"")),
        (vec![multipart], part("name=\"a\"\r\n ; name=\"ASSERTION\"")),
        (vec!["Content-Type: application/json"], "{\"ASSERTION\":\"evil\"}".to_owned()),
        (
            vec!["Content-Type: application/x-www-form-urlencoded; charset=ibm037"],
            "%C1%E2=evil".to_owned(),
        ),
        (vec![FORM_TYPE, "Content-Encoding: gzip"], "zipped".to_owned()),
        (vec![FORM_TYPE, multipart], part("name=\"ASSERTION\"")),
    ] {
        site.gateway.assert_refused(
            &browser.send("POST", &site.at("/wiki/sso.jsp"), &headers, body),
            "uncheckable-body",
            "plain forms",
        );
    }
    assert!(site.app.requests().is_empty());
    let upload = part("name=\"photo\"; filename=\"é.png\"\r\nContent-Type: image/png");
    browser.send("POST", &site.at("/wiki/sso.jsp"), &[multipart], &upload);
    assert_eq!(site.app.last().text(), upload);
}

#[test]
fn without_a_session_a_public_listed_url_gets_no_assertion_at_all() {
    let site = Destination::plain(&format!(
        "{LISTED}\n[[app.rule]]\npath = '/wiki/sso.jsp'\npublic = true"
    ));
    Browser::default().post(&site.at("/wiki/sso.jsp"), &[("ASSERTION", "evil"), ("a", "1")]);
    assert_eq!(site.app.last().text(), "a=1");
}

#[test]
fn attribute_fields_are_posted_and_guarded_like_the_assertion() {
    let site = Destination::plain(
        "post_to_target = ['/wiki/in']\npost_to_target_attributes = { role_id = '{attr.role}', uid = '{account}', cn = '{attr.cn}' }",
    );
    site.will_answer(&with_attribute(&assertion("alice"), "role", &["a b", "c"]));
    let mut browser = Browser::default();
    let form = PageForm::of(&site.arrive(&mut browser, "/wiki/in")).unwrap();
    assert_eq!(
        ["role_id", "uid", "ATTRIBUTENAMES"].map(|name| form.field(name)),
        ["a b|c", "alice", "role_id:uid"]
    );
    browser.submit(&form);
    let honest = site.app.last().text();
    assert_contains(&honest, "&role_id=a+b%7Cc&uid=alice&ATTRIBUTENAMES=role_id%3Auid");

    for name in ["uid", "UID[]", "role.id", "role+id[0]", "cn", "ATTRIBUTENAMES"] {
        let url = site.at(&format!("/wiki/in?{}=admin", encode(name)));
        browser.send("POST", &url, &[FORM_TYPE], format!("uid2=x&{name}=admin"));
        assert_eq!(
            (site.app.last().target(), site.app.last().text()),
            ("/wiki/in", format!("uid2=x&{honest}"))
        );
    }
    assert_contains(
        &site.gateway.reload(|text| swap(text, "role_id", "'role.id'")),
        "name a field of its own",
    );
}
