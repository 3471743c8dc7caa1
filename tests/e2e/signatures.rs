//! Which signatures count, and that only what they cover is read.

use crate::support::*;

#[test]
fn a_signature_on_the_response_or_the_assertion_is_enough_and_none_is_not() {
    let site = Destination::strict();
    let signed_response =
        |assertion: &str| site.offer_body(&envelope(&sign(&response("", assertion), "burns")));
    assert_eq!(site.account_after(&site.offer(&sign(&assertion("a"), "burns"))), "a");
    assert_eq!(site.account_after(&signed_response(&assertion("b"))), "b");
    assert_eq!(site.account_after(&signed_response(&sign(&assertion("c"), "burns"))), "c");
    site.gateway.assert_refused(
        &site.offer(&assertion("d")),
        "unsigned",
        "allow_plain_backchannel",
    );
}

#[test]
fn a_wrong_signature_refuses_even_where_none_is_needed() {
    let site = Destination::plain("");
    let altered = |signed: String| swap(&signed, "alice", "admin");
    for response in [
        response("", &altered(sign(&assertion("alice"), "burns"))),
        altered(sign(&response("", &assertion("alice")), "burns")),
        // The stranger's certificate travels in the message, and must count for nothing.
        response("", &sign(&assertion("alice"), "stranger")),
        sign(&response("", &sign(&assertion("alice"), "stranger")), "burns"),
        sign(&response("", &sign(&assertion("alice"), "burns")), "stranger"),
    ] {
        site.gateway.assert_refused(
            &site.offer_body(&envelope(&response)),
            "bad-signature",
            "altered, or signed with another key",
        );
    }
    assert_eq!(site.account_after(&site.offer(&assertion("alice"))), "alice");
}

#[test]
fn require_signature_overrules_a_trusted_channel() {
    let site = Destination::start(Extra {
        partner: "require_signature = true",
        role: PLAIN,
        ..Extra::default()
    });
    site.gateway.assert_refused(&site.offer(&assertion("alice")), "unsigned", "require_signature");
    assert_eq!(site.account_after(&site.offer(&sign(&assertion("alice"), "burns"))), "alice");
}

#[test]
fn an_unsigned_assertion_beside_or_around_a_signed_one_is_never_read() {
    let site = Destination::strict();
    let (honest, evil) = (sign(&assertion("alice"), "burns"), assertion("admin"));
    let signature = element(&honest, "ds:Signature");
    let stripped = swap(&honest, &signature, "");
    let id = |xml| between(xml, "AssertionID=\"", "\"");
    let same_id = swap(&evil, id(&evil), id(&honest));
    let around = |outer: &str, inner: &str| {
        swap(outer, "</saml:Assertion>", &format!("{inner}</saml:Assertion>"))
    };
    let in_object = |content: &str| {
        swap(
            &signature,
            "</ds:Signature>",
            &format!("<ds:Object>{content}</ds:Object></ds:Signature>"),
        )
    };
    for (assertions, code) in [
        (format!("{evil}{honest}"), "assertion-count"),
        (format!("{honest}{evil}"), "assertion-count"),
        (around(&evil, &format!("<saml:Advice>{honest}</saml:Advice>")), "unsigned"),
        (around(&evil, &honest), "unsigned"),
        (format!("<wrapper>{honest}</wrapper>{evil}"), "unsigned"),
        (around(&evil, &format!("{signature}{stripped}")), "bad-signature"),
        (around(&evil, &in_object(&stripped)), "bad-signature"),
        (around(&same_id, &signature), "bad-signature"),
        (around(&same_id, &format!("{signature}{stripped}")), "bad-xml"),
        (swap(&honest, &signature, &in_object(&evil)), "bad-signature"),
        (
            swap(
                &honest,
                "</ds:KeyInfo>",
                "<saml:NameIdentifier>admin</saml:NameIdentifier></ds:KeyInfo>",
            ),
            "bad-signature",
        ),
        (around(&honest, &signature), "bad-signature"),
    ] {
        site.gateway.assert_refused(&site.offer(&assertions), code, "");
    }

    let signed_response = sign(&response("", &assertion("alice")), "burns");
    let signature = element(&signed_response, "ds:Signature");
    let moved = swap(
        &response("", &format!("{evil}{}", swap(&signed_response, &signature, ""))),
        "><samlp:Status>",
        ">@<samlp:Status>",
    );
    site.gateway.assert_refused(&site.offer(&format!("{evil}{signed_response}")), "unsigned", "");
    site.gateway.assert_refused(
        &site.offer_body(&envelope(&moved.replacen(">@", &format!(">{signature}"), 1))),
        "bad-signature",
        "not to its parent",
    );

    let two = format!(
        "{}&SAMLart={}",
        site.consumer_url("/wiki/", &artifact_of(ISSUER)),
        encode(&artifact_of(ISSUER))
    );
    site.will_answer(&format!(
        "{honest}{}",
        with_attribute(&assertion("alice"), "role", &["admin"])
    ));
    site.gateway.assert_refused(&Browser::default().get(&two), "unsigned", "");
    assert_eq!(site.account_after(&site.offer(&honest)), "alice");
}

#[test]
fn a_comment_inside_a_signed_name_does_not_shorten_it_for_us_or_the_app() {
    let site = Destination::start(Extra {
        app: "headers = { X-Remote-User = '{account}', X-Assertion = '{assertion}' }",
        ..Extra::default()
    });
    for split in ["admin<!-- -->.evil", "admin<![CDATA[.evil]]>"] {
        let signed = sign(&assertion("admin.evil"), "burns");
        assert_eq!(
            site.account_after(&site.offer(&swap(&signed, "admin.evil", split))),
            "admin.evil"
        );
        assert_eq!(site.app.last().header("X-Assertion"), Some(base64(signed).as_str()));
    }
}

fn with_sha1(template: String, method: &str) -> String {
    swap(&template, "2001/04/xmldsig-more#rsa-sha256", &format!("2000/09/xmldsig#{method}"))
}

#[test]
fn legacy_cryptography_needs_its_setting() {
    let certs = "certs = ['$CERT(burns)', '$CERT(rsa1024)', '$CERT(dsa)']";
    let strict = Destination::start(Extra { partner: certs, ..Extra::default() });
    let lenient = Destination::start(Extra {
        partner: &format!("{certs}\nallow_legacy_crypto = true"),
        ..Extra::default()
    });
    for signed in [
        sign_with(&assertion("alice"), "burns", |template| with_sha1(template, "rsa-sha1")),
        sign_with(&assertion("alice"), "burns", |template| {
            swap(&template, "2001/04/xmlenc#sha256", "2000/09/xmldsig#sha1")
        }),
        sign_with(&assertion("alice"), "dsa", |template| with_sha1(template, "dsa-sha1")),
        sign(&assertion("alice"), "rsa1024"),
    ] {
        strict.gateway.assert_refused(
            &strict.offer(&signed),
            "legacy-crypto",
            "allow_legacy_crypto",
        );
        assert_eq!(lenient.account_after(&lenient.offer(&signed)), "alice");
    }
    let md5 = sign_with(&assertion("alice"), "burns", |template| {
        swap(&template, "rsa-sha256", "rsa-md5")
    });
    lenient.gateway.assert_refused(&lenient.offer(&md5), "bad-signature", "never accepted");
}

#[test]
fn any_of_a_partners_keys_may_sign() {
    let site = Destination::start(Extra {
        partner: "certs = ['$CERT(burns)', '$CERT(ec)', '$CERT(v1)']",
        ..Extra::default()
    });
    let by_curve =
        sign_with(&assertion("a"), "ec", |template| swap(&template, "rsa-sha256", "ecdsa-sha256"));
    assert_eq!(site.account_after(&site.offer(&by_curve)), "a");
    assert_eq!(site.account_after(&site.offer(&sign(&assertion("b"), "v1"))), "b");
}

#[test]
fn transforms_and_references_that_could_leave_something_out_are_refused() {
    let site = Destination::strict();
    let xpath = r#"<ds:Transform Algorithm="http://www.w3.org/TR/1999/REC-xpath-19991116"><ds:XPath>not(self::text())</ds:XPath></ds:Transform></ds:Transforms>"#;
    let filtered = sign_with(&assertion("alice"), "burns", |template| {
        swap(&template, "</ds:Transforms>", xpath)
    });
    site.gateway.assert_refused(
        &site.offer(&swap(&filtered, "alice", "admin")),
        "bad-signature",
        "XPath",
    );
    let doubled = sign_with(&assertion("alice"), "burns", |template| {
        let reference = element(&template, "ds:Reference");
        swap(&template, &reference, &reference.repeat(2))
    });
    site.gateway.assert_refused(&site.offer(&doubled), "bad-signature", "more than one Reference");
    let signed = sign(&assertion("alice"), "burns");
    let outside = swap(&signed, "URI=\"#", &format!("URI=\"{}/#", site.app.url()));
    site.gateway.assert_refused(&site.offer(&outside), "bad-signature", "not to its parent");
    assert_eq!(site.app.connections(), 0);
    assert_eq!(site.account_after(&site.offer(&signed)), "alice");
}

#[test]
fn a_saml_1_0_signature_covers_the_element_as_if_it_stood_alone() {
    let site = Destination::strict();
    let old_style = |xml: &str| {
        sign_with(xml, "burns", |template| {
            let whole = swap(&template, between(&template, "URI=\"", "\""), "");
            swap(&whole, EXCLUSIVE, "http://www.w3.org/TR/2001/REC-xml-c14n-20010315")
        })
    };
    let old_assertion =
        || old_style(&swap(&assertion("alice"), "AssertionID=\"_", "AssertionID=\"9+/="));
    assert_eq!(site.account_after(&site.offer(&old_assertion())), "alice");
    assert_eq!(
        site.account_after(
            &site.offer_body(&envelope(&old_style(&response("", &old_assertion()))))
        ),
        "alice"
    );
    site.gateway.assert_refused(
        &site.offer(&swap(&old_assertion(), "alice", "admin")),
        "bad-signature",
        "altered",
    );
}

#[test]
fn an_assertion_signed_in_place_still_verifies_when_the_app_gets_it_alone() {
    let site = Destination::start(Extra {
        app: "headers = { X-Remote-User = '{account}', X-Assertion = '{assertion}' }",
        ..Extra::default()
    });
    let around = [
        " xmlns:S=\"http://schemas.xmlsoap.org/soap/envelope/\"",
        " xmlns:samlp=\"urn:oasis:names:tc:SAML:1.0:protocol\"",
    ];
    let listing = format!(
        "{EXCLUSIVE}\"><e:InclusiveNamespaces xmlns:e=\"{EXCLUSIVE}\" PrefixList=\"samlp\"/></ds:Transform></ds:Transforms>"
    );
    for (old, new) in [
        (EXCLUSIVE, "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"),
        (&format!("{EXCLUSIVE}\"/></ds:Transforms>"), &listing),
    ] {
        let in_scope = swap(
            &assertion("alice"),
            " MajorVersion",
            &format!("{} MajorVersion", around.concat()),
        );
        let signed = sign_with(&in_scope, "burns", |template| swap(&template, old, new));
        assert_eq!(site.account_after(&site.offer(&swap(&signed, &around.concat(), ""))), "alice");
        let delivered = unbase64(site.app.last().header("X-Assertion").unwrap());
        assert_verifies(&String::from_utf8(delivered).unwrap(), "Assertion", "burns");
    }
}

#[test]
fn signed_info_is_verified_with_all_that_it_inherits() {
    let site = modern("saml2", "", "");
    for method in [
        EXCLUSIVE,
        "http://www.w3.org/TR/2001/REC-xml-c14n-20010315#WithComments",
        "http://www.w3.org/2006/12/xml-c14n11",
    ] {
        let mut login = Begun::at(&site, "/wiki/");
        let inherited = " xml:lang=\"en\" xml:base=\"http://a.test/\" xmlns=\"urn:x\" Destination";
        let response = swap(&login.response(&login.assertion("alice")), " Destination", inherited);
        let signed = sign_with(&response, "burns", |template| {
            let commented = swap(&template, "<ds:SignedInfo>", "<ds:SignedInfo><!-- note -->");
            swap(&commented, EXCLUSIVE, method)
        });
        assert_eq!(site.account_after(&login.post(&signed)), "alice", "{method}");
    }
}

#[test]
fn the_app_gets_nothing_that_the_bearer_added_to_a_signed_assertion() {
    let site = modern("saml2", "", "headers = { X-Assertion = '{assertion}' }");
    let careless = regex::Regex::new("NameID[^>]*>([^<]+)<").unwrap();
    let certificate = std::fs::read_to_string(key("burns").cert).unwrap();
    let certificate = certificate.split("-----").nth(2).unwrap().replace('\n', "");
    for (old, new) in [
        ("admin.evil", "admin.evil"),
        ("admin.evil", "admin&#46;evil"),
        ("<ds:KeyInfo>", "<ds:KeyInfo><ds:KeyName>NameID>root</ds:KeyName>"),
        (
            "<ds:KeyInfo>",
            "<ds:KeyInfo><NameID:SignatureValue xmlns:NameID='http://www.w3.org/2000/09/xmldsig#'>\
             root</NameID:SignatureValue>",
        ),
        ("</ds:SignedInfo>", "</ds:SignedInfo>NameID>root"),
        ("<ds:SignatureValue>", "<ds:SignatureValue Id='NameID'>"),
        ("<saml:Issuer>", "<saml:Issuer xmlns:NameID='urn:root'>"),
    ] {
        let mut login = Begun::at(&site, "/wiki/");
        let signed = sign(&login.assertion("admin.evil"), "burns");
        // Where the schema has it, before the subject.
        let signature = element(&signed, "ds:Signature");
        let in_order = swap(
            &swap(&signed, &signature, ""),
            "</saml:Issuer>",
            &format!("</saml:Issuer>{signature}"),
        );
        login.post(&login.response(&swap(&in_order, old, new)));
        assert_eq!(login.browser.get(&site.at("/wiki/")).text(), "app", "{new}");
        let delivered =
            String::from_utf8(unbase64(site.app.last().header("X-Assertion").unwrap())).unwrap();
        assert_eq!(&careless.captures(&delivered).unwrap()[1], "admin.evil", "{new}");
        assert_contains(&delivered.replace('\n', ""), &certificate);
        assert_verifies(&delivered, "Assertion", "burns");
    }
}
