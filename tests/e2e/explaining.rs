//! `inspect`, `explain` and `check --online`.

use serde_json::{Value, json};

use crate::support::*;

fn inspect(setup: &Setup, options: &str, input: impl AsRef<[u8]>) -> Value {
    let options = with_keys(options);
    serde_json::from_str(
        &run(
            setup.command().args(["inspect", "-", "--json"]).args(options.split_whitespace()),
            input,
        )
        .success(),
    )
    .unwrap()
}

fn failed(report: &Value) -> Vec<&str> {
    let checks = report["login"]["checks"].as_array().unwrap().iter();
    checks
        .filter(|check| check["passed"] == false)
        .map(|check| check["code"].as_str().unwrap())
        .collect()
}

#[test]
fn inspect_reads_one_message_the_same_in_every_wrapping() {
    let (setup, xml) = (Setup::new(), sign(&response("", &assertion("zoë")), "burns"));
    let (plain, form) =
        (base64(&xml), format!("TARGET=%2F&SAMLResponse={}", encode(&base64(&xml))));
    let folded = plain.as_bytes().chunks(76).collect::<Vec<_>>().join(&b"\r\n"[..]);
    let har = |data: Value| {
        json!({ "log": { "entries": [{ "request": { "url": "https://a/b.css" } }, { "request": { "url": "https://a/acs", "postData": data } }] } }).to_string()
    };
    let latin1 = format!("<?xml version='1.0' encoding='ISO-8859-1'?>{xml}")
        .chars()
        .map(|character| character as u8)
        .collect();
    let utf16 =
        |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [
        xml.clone(),
        envelope(&xml),
        base64(format!("<?xml version='1.0'?>\n{xml}")),
        format!("\u{feff}\r\n  {}\r\n", xml.replace('\n', "\r\n")),
        plain.trim_end_matches('=').to_owned(),
        plain.replace('+', " "),
        format!("\"{plain}\"\n"),
        encode(&plain),
        encode(&xml),
        encode(&deflate(&xml)),
        form.clone(),
        format!("https://a/acs?x=1&SAMLResponse={}#top", encode(&deflate(&xml))),
        har(json!({ "text": form })),
        har(json!({ "params": [{ "name": "SAMLResponse", "value": encode(&plain) }] })),
    ];
    for input in
        texts.map(String::into_bytes).into_iter().chain([folded, latin1, utf16(&xml), utf16(&form)])
    {
        let report = inspect(&setup, "--cert $CERT(burns)", &input);
        assert_eq!(
            json!([
                report["kind"],
                report["issuer"],
                report["subject"],
                report["attributes"],
                report["signature"]
            ]),
            json!(["saml1-response", ISSUER, "zoë", { "email": ["someone@example.org"] }, "valid"])
        );
    }
    assert_eq!(
        ["", "--cert $CERT(stranger)"]
            .map(|options| inspect(&setup, options, &xml)["signature"].clone()),
        ["unchecked", "invalid"]
    );
    let artifact =
        inspect(&setup, "", format!("https://a/?SAMLart={}", encode(&artifact_of(ISSUER))));
    assert_eq!(
        json!([artifact["kind"], artifact["source_id"], artifact["subject"]]),
        json!(["saml1-artifact", base64(openssl::sha::sha1(ISSUER.as_bytes())), null])
    );
    for (input, cause) in [
        ("", "empty"),
        ("hello there", "not XML"),
        ("{}", "not a HAR"),
        ("<a/>", "<a> is not"),
        (&xml[..200], "not well formed"),
    ] {
        assert_contains(&run(setup.command().args(["inspect", "-"]), input).failure(), cause);
    }
}

#[test]
fn inspect_with_a_configuration_shows_every_failed_check_and_uses_nothing_up() {
    let site = modern("saml2", "", "");
    let (setup, mut login) = (&site.gateway.setup, Begun::at(&site, "/wiki/"));
    let signed = sign(&login.assertion("alice"), "burns");
    let good = login.response(&signed);
    let report = inspect(setup, "--config gateway.toml", &good);
    assert_eq!(
        (failed(&report), &report["login"]["account"], &report["signature"]),
        (vec![], &json!("alice"), &json!("valid"))
    );
    let late = inspect(setup, &format!("--config gateway.toml --at {}", time(7200)), &good);
    assert_eq!((failed(&late), &late["login"]["account"]), (vec!["expired"], &Value::Null));

    let encrypted = format!(
        "<saml:EncryptedAssertion>{}</saml:EncryptedAssertion>",
        encrypt(&signed, "aes128-cbc", "sha1", "ours")
    );
    assert_eq!(
        inspect(setup, "--config gateway.toml", login.response(&encrypted))["subject"],
        "alice"
    );

    let astray = swap(
        &swap(&login.assertion("alice"), IDP, "urn:other"),
        "<saml:Audience>",
        "<saml:Audience>x\u{9b}",
    );
    let bad = login.response(&sign(&astray, "stranger"));
    assert_eq!(
        failed(&inspect(setup, "--config gateway.toml", &bad)),
        ["bad-signature", "unsigned", "wrong-issuer", "wrong-audience"]
    );
    let text =
        run(setup.command().args(["inspect", "-", "--config", "gateway.toml"]), &bad).success();
    assert_contains(
        &text,
        &format!("wrong-issuer: the issuer is \"urn:other\"; the partner's `issuer` is \"{IDP}\""),
    );
    assert!(text.ends_with("refused\n") && !text.contains('\u{9b}'));
    assert_eq!(site.account_after(&login.post(&good)), "alice");
}

#[test]
fn explain_says_what_the_running_gateway_does() {
    let app = Mock::start();
    let gateway = local_gateway(
        &app.url(),
        "headers = { SM_USER = '{account}', X-Level = '{attr.level}' }\n[[app.rule]]\npath = '/gold'\nrequire = { 'attr.level' = ['gold'] }\n[[app.rule]]\npath = '/open'\npublic = true",
    );
    let explain = |path: &str, options: &str| {
        run(
            gateway
                .setup
                .command()
                .args(["explain", &gateway.at(path)])
                .args(options.split_whitespace()),
            "",
        )
        .success()
    };
    for (path, user, verdict, status) in [
        ("/gold/x", Some(("alice", "gold")), "allowed", 200),
        ("/gold/x", Some(("bob", "bronze")), "refused with 403, access-denied", 403),
        ("/gold/x", None, "sent to log in", 302),
        ("/open/x", None, "allowed", 200),
        ("/open/../gold", None, "refused with 400, ambiguous-path", 400),
    ] {
        let options = user
            .map(|(name, level)| format!("--account {name} --attr level={level}"))
            .unwrap_or_default();
        let (text, mut browser) = (
            explain(path, &options),
            user.map(|(name, _)| gateway.log_in(name)).unwrap_or_default(),
        );
        assert_contains(&text, &format!("Verdict  {verdict}"));
        assert_eq!(browser.get(&gateway.at(path)).status(), status);
        for (name, value) in
            text.lines().filter_map(|line| line.strip_prefix("Header   ")?.split_once(": "))
        {
            assert_eq!(app.last().header(name), Some(value));
        }
    }
    let text = explain("/gold", "--account alice");
    assert_contains(&text, "path /gold/; attr.level is one of [\"gold\"]");
    assert_contains(&text, "Header   SM_USER: alice");
}

#[test]
fn check_online_names_what_is_down_adrift_or_unwise() {
    let (app, responder, redis, closed) =
        (Mock::start(), Mock::start(), Redis::start(""), Port::reserve());
    let setup = Setup::new();
    let check = |upstream: &str, extra: &str| {
        let config = Destination::config(Extra { app: extra, ..Extra::default() });
        setup.configure(
            &config.replace("$RESPONDER", &responder.url()).replace("$UPSTREAM", upstream),
        );
        run(setup.command().arg("check"), "").success();
        let finished = run(setup.command().args(["check", "--online"]), "");
        (finished.0.status.success(), String::from_utf8(finished.0.stdout).unwrap())
    };
    let (is_ok, text) = check(&app.url(), &format!("[store]\nredis = '{}'", redis.url()));
    assert!(
        is_ok
            && text.contains("ok       partner `burns`, back channel")
            && text.contains("set appendonly yes"),
        "{text}"
    );

    let date = (jiff::Timestamp::now() + jiff::SignedDuration::from_hours(1))
        .strftime("Date: %a, %d %b %Y %T GMT")
        .to_string();
    responder.answer(move |_| reply("405 No", &[&date], ""));
    let port = closed.number;
    let (is_ok, text) = check(
        &closed.url(),
        &format!(
            "[store]\nredis = 'redis://127.0.0.1:{port}'\n[login.ldap]\nurl = 'ldap://127.0.0.1:{port}'\nbase_dn = 'o=x'"
        ),
    );
    assert!(!is_ok);
    for words in [
        "FAILED   app `wiki`",
        "ahead of ours, and site.clock_skew is 180s",
        "FAILED   LDAP",
        "FAILED   Redis",
    ] {
        assert_contains(&text, words);
    }
}

#[test]
fn inspect_judges_the_form_and_address_that_a_message_came_with() {
    let node = Node::start("");
    let (setup, form) = (&node.gateway.setup, signed_login("alice"));
    let har = |path: &str, data: Value| {
        json!({ "log": { "entries": [{ "request": { "url": format!("{PUBLIC_URL}{path}"), "postData": data } }] } }).to_string()
    };
    let params: Vec<_> = form
        .split('&')
        .map(|pair| pair.split_once('=').unwrap())
        .map(|(name, value)| json!({ "name": name, "value": value }))
        .collect();
    for (input, codes) in [
        (har("/amserver/SAMLPOSTProfileServlet", json!({ "params": params })), vec![]),
        (har("/_sso/saml2/acs", json!({ "text": form })), vec!["wrong-recipient"]),
        (swap(&form, "TARGET=%2F&", ""), vec!["bad-request"]),
        (swap(&form, "TARGET=%2F", "TARGET=//evil.test"), vec!["foreign-target"]),
        (format!("SAMLResponse: {}", decode(between(&form, "SAMLResponse=", "&"))), vec![]),
    ] {
        assert_eq!(failed(&inspect(setup, "--config gateway.toml", input)), codes);
    }
    let cut = har("/", json!({ "text": "SAMLResponse=!" }));
    assert_contains(
        &run(setup.command().args(["inspect", "-"]), cut).failure(),
        "SAMLResponse: this is not",
    );
    assert_eq!(
        inspect(setup, "", format!("https://a/?art={}", encode(&artifact_of(ISSUER))))["kind"],
        "saml1-artifact"
    );
    assert_contains(
        &inspect(setup, "", idp_metadata(IDP, "https://a", &["burns"]))["listed"].to_string(),
        "SingleSignOnService (HTTP-Redirect) at https://a/sso",
    );
}

#[test]
fn check_online_warns_of_a_servers_last_days_and_of_a_wrong_path() {
    let server = Setup::new();
    let certificate = openssl("req -x509 -key $KEY(ours) -subj /CN=app -days 5", "");
    server.write("short.pem", &certificate);
    let server = server.serve("[server]\nlisten = '127.0.0.1:$PORT'\npublic_url = 'https://app.test'\ntls = { cert = 'short.pem', key = '$KEY(ours)' }");
    let (setup, url) = (Setup::new(), format!("https://127.0.0.1:{}", server.port()));
    setup.configure(&format!("[[partner]]\nname = 'a'\nissuer = 'a'\n[partner.source]\nsoap_url = '{url}/typo'\nsoap_tls = {{ pin = '$CERT(ours)' }}"));
    let text = run(setup.command().args(["check", "--online"]), "").success();
    assert_contains(&text, "it answers 404 Not Found; its TLS certificate ends at");
}

#[test]
fn inspect_judges_a_posted_form_by_the_post_profile() {
    let node = Node::start("");
    let good = signed_login("alice");
    let for_artifact = signed_login_with("alice", |xml| swap(&xml, BEARER_METHOD, ARTIFACT_METHOD));
    let report = |form: &str| inspect(&node.gateway.setup, "--config gateway.toml", form);
    assert_eq!(failed(&report(&good)), [""; 0]);
    assert_eq!(failed(&report(&for_artifact)), ["wrong-confirmation"]);
    node.gateway.assert_refused(&node.present(&for_artifact), "wrong-confirmation", "");
}

#[test]
fn the_log_tells_a_wrong_certificate_and_an_artifact_that_was_escaped_twice() {
    let fingerprint = |name| {
        let printed =
            openssl(&format!("x509 -noout -fingerprint -sha256 -in {}", key(name).cert), "");
        between(&String::from_utf8(printed).unwrap(), "=", "\n")[..23].to_owned()
    };
    let site = Destination::strict();
    let cause = format!(
        "they are [{}], and the message shows {}",
        fingerprint("burns"),
        fingerprint("stranger")
    );
    site.gateway.assert_refused(
        &site.offer(&sign(&assertion("alice"), "stranger")),
        "bad-signature",
        &cause,
    );
    let twice = site.consumer_url(&site.at("/wiki/"), &encode("AAG+/w=="));
    site.gateway.assert_refused(
        &Browser::default().get(&twice),
        "bad-artifact",
        "escaped it twice",
    );
}

#[test]
fn inspect_reads_a_declaration_on_its_own_line_a_lone_assertion_and_a_cas_ticket() {
    let inspect = |site: &Destination, input: &str| {
        run(site.gateway.setup.command().args(["inspect", "-", "--config", "gateway.toml"]), input)
            .success()
    };
    let site = modern("saml2", "", "");
    let signed = sign(&Begun::at(&site, "/wiki/").assertion("alice"), "burns");
    for line_break in ["", "\n", "\r\n "] {
        let encoded = base64(format!("<?xml version=\"1.0\"?>{line_break}{signed}"));
        assert_contains(&inspect(&site, &encoded), "accepted, as alice");
    }
    assert_contains(&inspect(&site, &assertion2("alice", &site.at(""), "")), "unsigned");
    let old = Destination::strict();
    assert_contains(&inspect(&old, &sign(&assertion("bob"), "burns")), "accepted, as bob");
    assert_contains(&inspect(&old, &sign(&assertion("bob"), "stranger")), "refused");

    for input in ["ST-1-abc-cas.example.edu", "https://sso.test/_sso/cas?flow=1&ticket=ST-1"] {
        let report = inspect(&site, input);
        assert_contains(&report, "cas-ticket");
        assert_contains(&report, "no source has protocol");
    }
}
