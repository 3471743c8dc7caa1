//! SAML 2.0 logins against a scripted provider.

use crate::support::*;

#[test]
fn the_request_is_valid_signed_and_goes_by_redirect_or_post() {
    let site = modern("saml2", "name_id_format = 'urn:example:format'", "");
    let location = Browser::default().get(&site.at("/wiki/")).location().to_owned();
    assert_valid(&inflate(&parameter(&location, "SAMLRequest")));
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("signature"), unbase64(&parameter(&location, "Signature")))
        .unwrap();
    openssl(
        &format!(
            "dgst -sha256 -prverify $KEY(ours) -signature {}/signature",
            folder.path().display()
        ),
        between(&location, "?", "&Signature="),
    );

    let site = modern("saml2", "request_binding = 'post'", "");
    let form = PageForm::of(&Browser::default().get(&site.at("/wiki/"))).unwrap();
    let request = String::from_utf8(unbase64(form.field("SAMLRequest"))).unwrap();
    assert_valid(&request);
    assert_verifies(&request, "AuthnRequest", "ours");
}

#[test]
fn a_signed_response_or_a_signed_assertion_logs_in_and_returns_to_the_page() {
    let site = modern("saml2", "", "");
    let long = format!("/wiki/a?{}", "b=c&".repeat(500));
    let mut login = Begun::at(&site, &long);
    let arrival = login.answer("alice", |xml| xml);
    assert_eq!(
        (site.account_after(&arrival), arrival.location()),
        ("alice".to_owned(), site.at(&long).as_str())
    );
    let mut login = Begun::at(&site, "/wiki/");
    assert_eq!(
        site.account_after(&login.post(&sign(&login.response(&login.assertion("bob")), "burns"))),
        "bob"
    );
}

#[test]
fn each_check_refuses_its_own_fault() {
    let site = modern("saml2", PLAIN, "");
    let mut login = Begun::at(&site, "/wiki/");
    let (us, answers) = (site.at(""), format!("InResponseTo=\"{}\"", login.id));
    for (old, new, code, cause) in [
        (IDP, "https://other", "wrong-issuer", "https://other"),
        (&format!(">{us}<"), ">urn:other<", "wrong-audience", "urn:other"),
        (
            &element(&login.assertion("a"), "saml:AudienceRestriction"),
            "",
            "wrong-audience",
            "are []",
        ),
        (
            "</saml:Conditions>",
            "<saml:Condition/></saml:Conditions>",
            "unknown-condition",
            "Condition",
        ),
        ("Recipient=\"http", "Recipient=\"https", "wrong-recipient", "Recipient"),
        ("Recipient=", "Other=", "wrong-recipient", "absent"),
        (&answers, "InResponseTo=\"_other\"", "wrong-request", "_other"),
        (&answers, "", "wrong-request", "no request"),
        ("cm:bearer", "cm:holder-of-key", "wrong-confirmation", "0 confirmation"),
        ("Data NotOnOrAfter=", "Data Other=", "wrong-confirmation", "NotOnOrAfter"),
        (
            "Data NotOnOrAfter=",
            &format!("Data NotOnOrAfter=\"{}\" Other=", time(-300)),
            "expired",
            "valid until",
        ),
        (
            "Conditions NotBefore=",
            &format!("Conditions NotBefore=\"{}\" Other=", time(600)),
            "not-yet-valid",
            "valid from",
        ),
        (
            "SessionIndex=",
            &format!("SessionNotOnOrAfter=\"{}\" SessionIndex=", time(-1)),
            "expired",
            "SessionNotOnOrAfter",
        ),
        ("saml:AuthnStatement", "saml:Statement", "no-authentication", "AuthnStatement"),
        ("Version=\"2.0\"", "Version=\"2.1\"", "wrong-version", "2.1"),
        ("<saml:NameID>alice</saml:NameID>", "", "no-account", "0 values"),
    ] {
        site.gateway.assert_refused(
            &login.clone().answer("alice", |xml| swap(&xml, old, new)),
            code,
            cause,
        );
    }

    login = Begun::at(&site, "/wiki/");
    let (honest, evil) = (sign(&login.assertion("alice"), "burns"), login.assertion("admin"));
    let good = login.response(&honest);
    let signature = element(&honest, "ds:Signature");
    for (response, code) in [
        (login.response(&evil), "unsigned"),
        (swap(&good, "alice", "admin"), "bad-signature"),
        (login.response(&sign(&evil, "stranger")), "bad-signature"),
        (sign(&good, "stranger"), "bad-signature"),
        (login.response(&format!("{evil}{honest}")), "unsigned"),
        (login.response(&format!("{honest}{evil}")), "unsigned"),
        (
            login.response(&format!("<samlp:Extensions>{honest}</samlp:Extensions>{evil}")),
            "unsigned",
        ),
        (
            login.response(&swap(
                &evil,
                "</saml:Assertion>",
                &format!("<saml:Advice>{honest}</saml:Advice></saml:Assertion>"),
            )),
            "unsigned",
        ),
        (
            login.response(&swap(
                &evil,
                "</saml:Assertion>",
                &format!("{signature}{}</saml:Assertion>", swap(&honest, &signature, "")),
            )),
            "bad-signature",
        ),
        (
            login.response(&sign_with(&evil, "burns", |template| {
                swap(&template, "2001/04/xmlenc#sha256", "2000/09/xmldsig#sha1")
            })),
            "legacy-crypto",
        ),
        (format!("<!DOCTYPE a>{good}"), "bad-xml"),
        (swap(&good, "status:Success", "status:Responder"), "partner-refused"),
        (swap(&good, "Destination=\"http", "Destination=\"https"), "wrong-recipient"),
    ] {
        site.gateway.assert_refused(&login.post(&response), code, "");
    }
    let split = swap(
        &sign(&login.assertion("admin.evil"), "burns"),
        ">admin.evil<",
        ">admin<!-- -->.evil<",
    );
    assert_eq!(site.account_after(&login.post(&login.response(&split))), "admin.evil");
}

#[test]
fn a_response_works_once_and_only_in_the_browser_that_asked() {
    let site = modern("saml2", "allow_unsolicited = true", "");
    let (mut login, mut other) = (Begun::at(&site, "/wiki/"), Begun::at(&site, "/wiki/"));
    let signed = sign(&login.assertion("alice"), "burns");
    let response = login.response(&signed);
    site.gateway.assert_refused(
        &Begun { browser: Browser::default(), ..login.clone() }.post(&response),
        "no-cookie",
        "",
    );
    site.gateway.assert_refused(&other.post(&response), "not-begun", "another browser's");
    site.gateway.assert_refused(&other.post(&other.response(&signed)), "wrong-request", &login.id);
    other.relay_state.clear();
    site.gateway.assert_refused(
        &other.post(&success2("Response", "", &signed)),
        "wrong-request",
        "was \"none\"",
    );

    let mut copy = login.clone();
    assert_eq!(site.account_after(&login.post(&response)), "alice");
    site.gateway.assert_refused(&copy.clone().post(&response), "replayed", "");
    site.gateway.assert_refused(&copy.answer("alice", |xml| xml), "replayed", "answered before");
    let again = login.post(&response);
    assert_eq!((again.location(), again.header("Set-Cookie")), (site.at("/wiki/").as_str(), None));
}

#[test]
fn a_login_that_begins_at_the_partner_is_opt_in() {
    let post = |site: &Destination, response: &str, relay_state| {
        Browser::default().post(
            &site.at("/_sso/saml2/acs"),
            &[("SAMLResponse", &base64(response)), ("RelayState", relay_state)],
        )
    };
    let fresh = |site: &Destination| {
        success2("Response", "", &sign(&assertion2("alice", &site.at(""), ""), "burns"))
    };
    let closed = modern("saml2", "", "");
    closed.gateway.assert_refused(
        &post(&closed, &fresh(&closed), ""),
        "not-begun",
        "allow_unsolicited",
    );

    let site = modern("saml2", "allow_unsolicited = true", "");
    let response = fresh(&site);
    site.gateway.assert_refused(
        &post(&site, &response, "https://evil.example/"),
        "foreign-target",
        "evil.example",
    );
    assert_eq!(post(&site, &response, "/wiki/a").location(), site.at("/wiki/a"));
    site.gateway.assert_refused(&post(&site, &response, "/wiki/a"), "replayed", "used before");
    assert_eq!(post(&site, &fresh(&site), "").location(), site.at("/wiki/"));
}

#[test]
fn a_partner_cannot_be_used_through_another_protocol_than_its_own() {
    let site = modern("saml2", PLAIN, "");
    let path = site.at("/amserver/SAMLPOSTProfileServlet");
    let old = swap(&swap(&assertion("alice"), ISSUER, IDP), ARTIFACT_METHOD, BEARER_METHOD);
    let posted = base64(sign(&response(&format!("Recipient=\"{path}\""), &old), "burns"));
    site.gateway.assert_refused(
        &Browser::default().post(&path, &[("TARGET", "/wiki/"), ("SAMLResponse", &posted)]),
        "unknown-partner",
        "saml1",
    );
    site.gateway.assert_refused(
        &Browser::default().get(&site.consumer_url("/wiki/", &artifact_of(IDP))),
        "unknown-partner",
        "source_id",
    );
}

#[test]
fn assertions_names_and_attributes_are_decrypted_with_either_of_our_keys() {
    let spare = format!("{OUR_KEYS}\nspare_key = {{ cert = '$CERT(spare)', key = '$KEY(spare)' }}");
    let site = Destination::start(Extra {
        site: &spare,
        partner: &format!("issuer = '{IDP}'"),
        role: "protocol = 'saml2'",
        app: "",
    });
    let wrapped = |xml: String| format!("<saml:EncryptedAssertion>{xml}</saml:EncryptedAssertion>");
    for (cipher, digest, recipient) in [
        ("aes128-cbc", "sha1", "ours"),
        ("aes256-cbc", "sha256", "spare"),
        ("aes128-gcm", "sha256", "ours"),
        ("aes256-gcm", "sha1", "ours"),
    ] {
        let mut login = Begun::at(&site, "/wiki/");
        let encrypted =
            encrypt(&sign(&login.assertion("alice"), "burns"), cipher, digest, recipient);
        assert_eq!(site.account_after(&login.post(&login.response(&wrapped(encrypted)))), "alice");
    }
    let hidden = |tag: &str, xml: &str| {
        format!("<saml:{tag}>{}</saml:{tag}>", encrypt(xml, "aes128-gcm", "sha1", "ours"))
    };
    let attribute = hidden(
        "EncryptedAttribute",
        "<saml:Attribute Name='email'><saml:AttributeValue>b@c</saml:AttributeValue></saml:Attribute>",
    );
    let name = "<saml:NameID>bob</saml:NameID>";
    let arrival = Begun::at(&site, "/wiki/").answer("bob", |xml| {
        swap(
            &swap(&xml, name, &hidden("EncryptedID", name)),
            "</saml:AttributeStatement>",
            &format!("{attribute}</saml:AttributeStatement>"),
        )
    });
    assert_eq!(
        (site.account_after(&arrival).as_str(), site.app.last().header("X-Email")),
        ("bob", Some("b@c"))
    );

    let mut login = Begun::at(&site, "/wiki/");
    let signed = sign(&login.assertion("alice"), "burns");
    let good = encrypt(&signed, "aes128-cbc", "sha1", "ours");
    let ciphertext = good.rsplit("<CipherValue>").next().unwrap().split('<').next().unwrap();
    let flipped = |from_end: usize| {
        let mut bytes = unbase64(ciphertext);
        *bytes.iter_mut().nth_back(from_end).unwrap() ^= 0x40;
        swap(&good, ciphertext, &base64(bytes))
    };
    // Anyone can encrypt to us, so encryption vouches for nothing; and every failure looks the same.
    let unsigned = encrypt(&login.assertion("admin"), "aes128-gcm", "sha1", "ours");
    for encrypted in [
        unsigned,
        flipped(16),
        flipped(500),
        encrypt(&signed, "aes128-gcm", "sha1", "stranger"),
        swap(&good, "rsa-oaep-mgf1p", "rsa-1_5"),
    ] {
        site.gateway.assert_refused(
            &login.post(&login.response(&wrapped(encrypted))),
            "undecryptable",
            "",
        );
    }
    let under_signed_response = sign(
        &login.response(&wrapped(encrypt(&login.assertion("carol"), "aes128-cbc", "sha1", "ours"))),
        "burns",
    );
    assert_eq!(site.account_after(&login.post(&under_signed_response)), "carol");
}

#[test]
fn an_artifact_is_resolved_under_the_same_rules_of_trust() {
    let site = modern("saml2", "binding = 'artifact'", "");
    let arrive = |answer: fn(&Begun, &str) -> String| {
        let mut login = Begun::at(&site, "/wiki/");
        let begun = login.clone();
        site.responder.answer(move |request| {
            xml_reply(&envelope(&answer(
                &begun,
                &format!("InResponseTo=\"{}\"", between(&request.text(), " ID=\"", "\"")),
            )))
        });
        let artifact = base64([&[0, 4, 0, 0], &unbase64(&artifact_of(IDP))[2..]].concat());
        login.browser.get(&site.at(&format!(
            "/_sso/saml2/acs?SAMLart={}&RelayState={}",
            encode(&artifact),
            login.relay_state
        )))
    };
    assert_eq!(
        site.account_after(&arrive(|login, answers| sign(
            &success2("ArtifactResponse", answers, &login.response(&login.assertion("a"))),
            "burns"
        ))),
        "a"
    );
    assert_valid(&site.responder.last().text());
    assert_verifies(&site.responder.last().text(), "ArtifactResolve", "ours");
    assert_eq!(
        site.account_after(&arrive(|login, answers| success2(
            "ArtifactResponse",
            answers,
            &login.response(&sign(&login.assertion("b"), "burns"))
        ))),
        "b"
    );
    site.gateway.assert_refused(
        &arrive(|login, answers| {
            success2("ArtifactResponse", answers, &login.response(&login.assertion("c")))
        }),
        "unsigned",
        "",
    );
    site.gateway.assert_refused(
        &arrive(|_, answers| success2("ArtifactResponse", answers, "")),
        "artifact-unresolved",
        "",
    );
    site.gateway.assert_refused(
        &arrive(|_, _| success2("ArtifactResponse", "InResponseTo='_other'", "")),
        "wrong-request",
        "_other",
    );
    site.gateway.assert_refused(
        &Browser::default().get(&site.at("/_sso/saml2/acs?SAMLart=AAQ")),
        "bad-artifact",
        "44 bytes",
    );
}

#[test]
fn a_rule_on_method_or_age_is_asked_of_the_partner_and_checked_in_its_answer() {
    let site = modern(
        "saml2",
        "",
        "[[app.rule]]\npath = '/wiki/vault'\nrequire = { auth_method = ['urn:example:token'] }\nmax_age = '5m'",
    );
    let mut first = Begun::at(&site, "/wiki/");
    assert!(
        !first.request.contains("ForceAuthn") && !first.request.contains("RequestedAuthnContext")
    );
    first.answer("alice", |xml| xml);
    let mut step_up = Begun::by(first.browser, &site, "/wiki/vault");
    assert_valid(&step_up.request);
    assert!(
        step_up.request.contains("ForceAuthn=\"true\"")
            && step_up.request.contains(">urn:example:token<")
    );
    site.gateway.assert_refused(
        &step_up.answer("alice", |xml| xml),
        "login-too-weak",
        "urn:example:password",
    );
    let mut step_up = Begun::by(step_up.browser, &site, "/wiki/vault");
    assert_eq!(
        site.account_after(&step_up.answer("alice", |xml| swap(
            &xml,
            "example:password",
            "example:token"
        ))),
        "alice"
    );
}

#[test]
fn the_session_ends_when_the_partner_says() {
    let site = modern("saml2", "", "");
    let (mut login, end) = (Begun::at(&site, "/wiki/"), time(90));
    login.answer("alice", |xml| {
        swap(&xml, "SessionIndex=", &format!("SessionNotOnOrAfter=\"{end}\" SessionIndex="))
    });
    assert_eq!(site.gateway.whoami(&mut login.browser)["expires"], end);
}

#[test]
fn the_bridge_keeps_the_original_time_and_takes_only_listed_logins_that_may_travel() {
    let onward = |name: &str, login: &str| {
        format!(
            "[[partner]]\nname = '{name}'\n[partner.destination]\ntargets = ['{name}.test']\npost_url = 'https://{name}.test/post'\nlogin = {login}\n"
        )
    };
    let site = modern(
        "saml2",
        "",
        &format!(
            "{}{}[login]\nusers = 'users.toml'",
            onward("open", "['burns']"),
            onward("closed", "['local']")
        ),
    );
    let transfer = |login: &mut Begun, name| {
        login
            .browser
            .get(&site.at(&format!("/amserver/SAMLPOSTProfileServlet?TARGET=https://{name}.test/")))
    };
    let (mut login, earlier) = (Begun::at(&site, "/wiki/"), time(-1000));
    login.answer("alice", |xml| {
        swap(&xml, "AuthnInstant=", &format!("AuthnInstant=\"{earlier}\" Other="))
    });
    let issued = String::from_utf8(unbase64(
        PageForm::of(&transfer(&mut login, "open")).unwrap().field("SAMLResponse"),
    ))
    .unwrap();
    assert_contains(
        &issued,
        &format!(
            "AuthenticationMethod=\"urn:example:password\" AuthenticationInstant=\"{earlier}\""
        ),
    );
    assert_contains(transfer(&mut login, "closed").location(), "partner=local");

    let mut login = Begun::at(&site, "/wiki/");
    login.answer("alice", |xml| {
        swap(&xml, "</saml:Conditions>", "<saml:ProxyRestriction Count='0'/></saml:Conditions>")
    });
    site.gateway.assert_refused(
        &transfer(&mut login, "open"),
        "partner-not-allowed",
        "ProxyRestriction",
    );
}

#[test]
fn a_name_that_looks_like_a_dn_is_not_cut_down() {
    let site = modern("saml2", "", "");
    let name = "uid=admin,o=x@example.org";
    assert_eq!(site.account_after(&Begun::at(&site, "/wiki/").answer(name, |xml| xml)), name);
}
