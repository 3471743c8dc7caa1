//! Partners' metadata, and ours.

use crate::support::*;

fn serving(metadata: &str) -> Mock {
    let server = Mock::start();
    publish(&server, metadata);
    server
}

fn publish(server: &Mock, metadata: &str) {
    let answer = xml_reply(metadata);
    server.answer(move |_| answer.clone());
}

fn site_with(responder: Mock, partner: &str) -> Destination {
    let app = Mock::start();
    Destination {
        gateway: Gateway::start(&by_metadata(
            &format!("metadata = '{}/metadata'\n{partner}", responder.url()),
            &app.url(),
        )),
        responder,
        app,
    }
}

fn log_in_signed_by(site: &Destination, key: &str) -> Message {
    let mut login = Begun::at(site, "/wiki/");
    login.post(&login.response(&sign(&login.assertion("alice"), key)))
}

fn aggregate(attributes: &str, entities: &str) -> String {
    format!(
        r#"<EntitiesDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" ID="{}" {attributes}>{entities}</EntitiesDescriptor>"#,
        new_id()
    )
}

#[test]
fn a_key_rollover_fails_no_login_whether_or_not_it_was_announced() {
    let with_keys = |keys| idp_metadata(IDP, "https://idp.test", keys);
    let site = site_with(serving(&with_keys(&["burns"])), "metadata_refresh = '50ms'");
    let published = |keys| {
        publish(&site.responder, &with_keys(keys));
        let seen = site.gateway.process.output().matches("metadata refreshed").count();
        site.gateway.process.wait_for_nth(seen + 2, &["metadata refreshed"]);
    };
    assert_eq!(log_in_signed_by(&site, "burns").status(), 302);
    published(&["burns", "spare"]);
    assert_eq!(["burns", "spare"].map(|key| log_in_signed_by(&site, key).status()), [302, 302]);
    published(&["spare"]);
    assert_eq!(["burns", "spare"].map(|key| log_in_signed_by(&site, key).status()), [403, 302]);

    let abrupt = site_with(serving(&with_keys(&["burns"])), "");
    abrupt.gateway.process.wait_for(&["metadata refreshed"]);
    publish(&abrupt.responder, &with_keys(&["spare"]));
    assert_eq!(log_in_signed_by(&abrupt, "spare").status(), 302);
    let fetches = abrupt.responder.requests().len();
    abrupt.gateway.assert_refused(&log_in_signed_by(&abrupt, "stranger"), "bad-signature", "");
    assert_eq!(abrupt.responder.requests().len(), fetches);
}

#[test]
fn the_last_good_copy_serves_while_the_partner_is_down_or_publishes_something_bad() {
    let metadata = |entity, key| idp_metadata(entity, "https://idp.test", &[key]);
    let mut site = site_with(
        serving(&sign(&metadata(IDP, "burns"), "federation")),
        "metadata_cert = '$CERT(federation)'\nmetadata_refresh = '50ms'",
    );
    site.gateway.process.wait_for(&["metadata refreshed"]);
    for (bad, cause) in [
        (metadata(IDP, "stranger"), "not signed"),
        (sign(&metadata(IDP, "stranger"), "stranger"), "does not verify"),
        (sign(&metadata("https://other", "stranger"), "federation"), "entityID is now"),
        (
            sign(
                &swap(
                    &metadata(IDP, "stranger"),
                    " entityID",
                    &format!(" validUntil='{}' entityID", time(-1)),
                ),
                "federation",
            ),
            "validUntil",
        ),
    ] {
        publish(&site.responder, &bad);
        site.gateway.process.wait_for(&["was not refreshed", cause]);
    }
    site.responder.answer(|_| reply("503 Down", &[], ""));
    site.gateway.restart();
    assert_eq!(["burns", "stranger"].map(|key| log_in_signed_by(&site, key).status()), [302, 403]);
}

#[test]
fn logins_stop_when_the_metadata_in_use_expires() {
    let dated = swap(
        &idp_metadata(IDP, "https://idp.test", &["burns"]),
        " entityID",
        &format!(" validUntil='{}' entityID", time(3600)),
    );
    let mut site = site_with(serving(&dated), "");
    site.gateway.process.wait_for(&["the metadata of `idp` expires"]);
    site.gateway.process.wait_for(&["metadata refreshed"]);
    assert_eq!(log_in_signed_by(&site, "burns").status(), 302);
    let copy = std::fs::read_dir(site.gateway.setup.folder.path().join("state/metadata"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    let kept = std::fs::read_to_string(&copy).unwrap();
    std::fs::write(copy, swap(&kept, between(&kept, "validUntil='", "'"), &time(-1))).unwrap();
    site.responder.answer(|_| reply("503 Down", &[], ""));
    site.gateway.restart();
    site.gateway.assert_refused(
        &log_in_signed_by(&site, "burns"),
        "metadata-expired",
        "validUntil",
    );
}

#[test]
fn one_entity_is_picked_from_a_signed_aggregate_and_only_from_its_signed_part() {
    let setup = Setup::new();
    let others: String = (0..1500)
        .map(|number| idp_metadata(&format!("urn:{number}"), "https://other.test", &["stranger"]))
        .collect();
    let ours = idp_metadata(IDP, "https://idp.test", &["burns"]);
    let signed = sign(&aggregate("", &format!("{others}{}", aggregate("", &ours))), "federation");
    let partner =
        format!("metadata = 'all.xml'\nmetadata_cert = '$CERT(federation)'\nissuer = '{IDP}'");
    let check = |metadata: &str, partner: &str| {
        setup.write("all.xml", metadata);
        setup.configure(&by_metadata(partner, "http://127.0.0.1:1"));
        run(setup.command().arg("check"), "")
    };
    let evil = idp_metadata(IDP, "https://evil.test", &["stranger"]);
    for (finished, cause) in [
        (check(&signed, "metadata = 'all.xml'"), "set `issuer`"),
        (check(&signed, &swap(&partner, IDP, "urn:absent")), "no EntityDescriptor matches"),
        (check(&swap(&signed, "idp.test", "evil.test"), &partner), "does not verify"),
        (check(&aggregate("", &format!("{evil}{signed}")), &partner), "not signed"),
        (
            check(
                &swap(
                    &signed,
                    "</ds:Signature>",
                    &format!("<ds:Object>{evil}</ds:Object></ds:Signature>"),
                ),
                &partner,
            ),
            "no place there",
        ),
        (
            check(
                &sign(&aggregate(&format!("validUntil='{}'", time(-1)), &ours), "federation"),
                &partner,
            ),
            "validUntil",
        ),
        (check(&ours, "metadata = 'http://idp.test/metadata'"), "set metadata_cert"),
    ] {
        assert_contains(&finished.failure(), cause);
    }
    check(&signed, &partner).success();
    let _gateway = setup.launch();
    assert!(
        Browser::default()
            .get(&format!("{}/wiki/", setup.url))
            .location()
            .starts_with("https://idp.test/sso?SAMLRequest=")
    );
}

#[test]
fn attributes_go_by_name_friendly_name_or_alias_and_scoped_values_stay_in_scope() {
    let scopes = r#"<Extensions xmlns:s="urn:mace:shibboleth:metadata:1.0"><s:Scope>idp.test</s:Scope><s:Scope regexp="true">.+\.idp\.test</s:Scope></Extensions><KeyDescriptor>"#;
    let site = site_with(
        serving(&swap(
            &idp_metadata(IDP, "https://idp.test", &["burns"]),
            "<KeyDescriptor>",
            scopes,
        )),
        "",
    );
    let attributes: String = [
        ("Name='urn:oid:0.9.2342.19200300.100.1.3'", "a@elsewhere.test"),
        ("Name='http://schemas.microsoft.com/ws/2008/06/identity/claims/groups'", "staff"),
        ("Name='urn:example:1' FriendlyName='room'", "7"),
        ("Name='urn:example:2' FriendlyName='uid'", "admin"),
        ("Name='uid'", "alice"),
        ("Name='urn:oid:1.3.6.1.4.1.5923.1.1.1.6' FriendlyName='eppn'", "a@idp.test|b@sub.idp.test|c@other.test|d@idpxtest|e@other.test@x.idp.test|f"),
    ]
    .map(|(names, values)| format!("<saml:Attribute {names}><saml:AttributeValue>{}</saml:AttributeValue></saml:Attribute>", values.replace('|', "</saml:AttributeValue><saml:AttributeValue>")))
    .concat();
    let mut login = Begun::at(&site, "/wiki/");
    login.answer("alice", |xml| {
        swap(&xml, "<saml:AttributeStatement>", &format!("<saml:AttributeStatement>{attributes}"))
    });
    let known = &site.gateway.whoami(&mut login.browser)["attributes"];
    assert_eq!(
        [
            "mail",
            "email",
            "groups",
            "room",
            "urn:example:1",
            "uid",
            "eppn",
            "eduPersonPrincipalName"
        ]
        .map(|name| known[name].to_string().replace('"', "")),
        [
            "[a@elsewhere.test]",
            "[a@elsewhere.test]",
            "[staff]",
            "[7]",
            "[7]",
            "[alice]",
            "[a@idp.test,b@sub.idp.test]",
            "[a@idp.test,b@sub.idp.test]"
        ]
    );
    site.gateway.process.wait_for(&["outside the partner's scopes", "c@other.test"]);
}

#[test]
fn real_providers_metadata_is_enough_to_start_a_login() {
    let Some(corpus) = corpus() else { return };
    for (file, protocol, start) in [
        ("adfs4", "saml2", "https://fs.msidlab11.com/adfs/ls/?SAMLRequest="),
        ("adfs4", "wsfed", "https://fs.msidlab11.com/adfs/ls/?wa=wsignin1.0"),
        ("entra", "saml2", "/saml2?SAMLRequest="),
        ("entra", "wsfed", "/wsfed?wa=wsignin1.0"),
        ("blackbaud-wsfed", "wsfed", "wa=wsignin1.0"),
        ("google", "saml2", "idpid=C029op2ga&SAMLRequest="),
        ("pingone", "saml2", "SAMLRequest="),
        ("shibboleth-idp", "saml2", "Redirect/SSO?SAMLRequest="),
        ("shibboleth-idp", "saml1", "Shibboleth/SSO?providerId="),
    ] {
        let certificate = corpus.join(format!("certs/{file}-metadata.pem"));
        let signed = if certificate.exists() {
            format!("metadata_cert = {certificate:?}")
        } else {
            String::new()
        };
        let partner = format!(
            "metadata = {:?}\n{signed}\n[partner.source]\nprotocol = '{protocol}'",
            corpus.join(format!("{file}-metadata.xml"))
        );
        let gateway = Gateway::start(&by_metadata(&partner, "http://127.0.0.1:1"));
        assert_contains(Browser::default().get(&gateway.at("/wiki/")).location(), start);
    }
}

#[test]
fn our_metadata_is_valid_for_every_role_and_has_both_keys_during_a_rollover() {
    let sources = ["saml1", "saml2", "wsfed"].map(|name| format!("[[partner]]\nname = '{name}'\nissuer = '{name}'\ncerts = ['$CERT(burns)']\nsource = {{ protocol = '{name}' }}\n"));
    let site = Source::start(Extra {
        site: "spare_key = { cert = '$CERT(spare)', key = '$KEY(spare)' }",
        app: &sources.concat(),
        ..Extra::default()
    });
    let metadata = Browser::default().get(&site.gateway.at("/_sso/metadata")).text();
    assert_valid(&metadata);
    for path in [
        "/_sso/saml2/acs",
        "/_sso/saml2/slo",
        "/_sso/wsfed",
        "/amserver/SAMLAwareServlet",
        "/amserver/SAMLPOSTProfileServlet",
        "/amserver/SAMLSOAPReceiver",
    ] {
        assert_contains(&metadata, &format!("Location=\"{}\"", site.gateway.at(path)));
    }
    for name in ["ours", "spare"] {
        assert_eq!(
            metadata
                .matches(&base64(openssl(&format!("x509 -outform der -in $CERT({name})"), "")))
                .count(),
            4
        );
    }
    assert_valid(&Browser::default().get(&Gateway::start("").at("/_sso/metadata")).text());
}

#[test]
fn check_warns_before_a_certificate_expires() {
    let setup = Setup::new();
    setup.write("soon.pem", openssl("req -x509 -key $KEY(burns) -days 5 -subj /CN=soon", ""));
    let warnings = |certs: &str| {
        setup.configure(&by_metadata(
            &format!("issuer = 'idp'\ncerts = {certs}\nsource = {{}}"),
            "http://127.0.0.1:1",
        ));
        run(setup.command().arg("check"), "").errors()
    };
    assert_contains(&warnings("['soon.pem']"), "warning: the last certificate of `idp` expires at");
    assert_eq!(warnings("['soon.pem', '$CERT(spare)']"), "");
}
