//! Files as people really have them.

use crate::support::*;

/// The same text as Windows tools and hasty hands leave it.
fn spellings(text: &str) -> [Vec<u8>; 5] {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        text.into(),
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        format!("\n \n{}\n\n", text.replace('\n', "  \n\n ")).into(),
    ]
}

#[test]
fn configuration_users_and_metadata_serve_alike_in_every_spelling() {
    let app = Mock::start();
    for index in 0..5 {
        let setup = Setup::new();
        setup.configure(&format!(
            "{}[partner.source]\n[login]\nusers = 'users.toml'\n",
            by_metadata("metadata = 'idp.xml'\n", &app.url())
        ));
        setup.write("idp.xml", idp_metadata(IDP, "https://idp.test", &["burns"]));
        for name in ["gateway.toml", "users.toml", "idp.xml"] {
            setup.write(name, &spellings(&setup.read(name).replace("alice@", "zoë@"))[index]);
        }
        let gateway = Gateway { process: setup.launch(), setup };
        assert_eq!(
            gateway.whoami(&mut gateway.log_in("alice"))["attributes"]["mail"][0],
            "zoë@example.org"
        );
        assert_contains(
            Browser::default().get(&gateway.at("/wiki/")).location(),
            "https://idp.test/sso?",
        );
    }
    let setup = Setup::new();
    setup.write("gateway.toml", b"[server]\n# caf\xe9\n");
    assert_contains(&run(setup.command().arg("check"), "").failure(), "gateway.toml:2: ");
}

#[test]
fn times_with_fractions_or_offsets_are_the_same_time() {
    let (setup, xml) = (Setup::new(), assertion("alice"));
    for time in [
        "2030-01-01T12:00:00Z",
        "2030-01-01T12:00:00.000000Z",
        "2030-01-01T13:30:00+01:30",
        " 2030-01-01T12:00:00 ",
    ] {
        let input = swap(&xml, between(&xml, "NotOnOrAfter=\"", "\""), time);
        assert_contains(
            &run(setup.command().args(["inspect", "-"]), input).success(),
            "Valid until   2030-01-01T12:00:00Z",
        );
    }
}

#[test]
fn keys_and_certificates_are_taken_in_every_form_and_must_match() {
    let setup = Setup::new();
    let check = |key: &[u8], certificate: &[u8], password: &str| {
        setup.write("key", key);
        setup.write("cert", certificate);
        setup.configure(&format!("[site]\nsigning_key = 'key'\nsigning_cert = 'cert'\nsigning_key_password = '{password}'"));
        run(setup.command().arg("check"), "")
    };
    let (key, pem) = (openssl("pkey -in $KEY(ours)", ""), openssl("x509 -in $CERT(ours)", ""));
    let (der, other) =
        (openssl("x509 -in $CERT(ours) -outform der", ""), openssl("x509 -in $CERT(burns)", ""));
    let annotated = String::from_utf8(openssl("x509 -in $CERT(ours) -text", "")).unwrap();
    for certificate in [der.clone(), base64(&der).into(), [other.clone(), pem.clone()].concat()]
        .into_iter()
        .chain(spellings(&annotated))
    {
        check(&key, &certificate, "unused").success();
    }
    let bundle = openssl("pkcs12 -export -in $CERT(ours) -inkey $KEY(ours) -passout pass:open", "");
    let encrypted = ["-aes256", "-traditional -aes128"]
        .map(|how| openssl(&format!("rsa -in $KEY(ours) {how} -passout pass:open"), ""));
    let plain = ["-traditional", "-outform der"]
        .map(|how| openssl(&format!("rsa -in $KEY(ours) {how}"), ""));
    for form in [&plain[..], &encrypted, &spellings(str::from_utf8(&key).unwrap())].concat() {
        check(&form, &pem, "open").success();
    }
    check(&bundle, &bundle, "open").success();
    for (key, certificate, cause) in [
        (&bundle[..], &bundle, "password"),
        (&encrypted[0], &pem, "password"),
        (&key, &other, "does not match the certificate"),
        (b"\xfe\xed\xfe\xed\0\0\0\x02", &pem, "keytool -importkeystore"),
    ] {
        assert_contains(&check(key, certificate, "wrong").failure(), cause);
    }
}
