//! Certificates from Pebble.

use serde_json::json;

use crate::support::*;

fn config(server: &str, acme: &str) -> String {
    format!(
        "[server]\nlisten = '127.0.0.1:$PORT'\npublic_url = 'https://sso.test'\nworkers = 1\n{server}\n\
         [server.acme]\n{acme}\n"
    )
}

/// Waits for a certificate other than `old`.
fn new_certificate(ca: &Pebble, gateway: &Gateway, name: &str, old: &str) -> String {
    let mut found = None;
    eventually("a certificate is served", || {
        found = ca.certificate_at(gateway.port(), name).filter(|served| served != old);
        found.is_some()
    });
    found.unwrap()
}

#[test]
fn each_host_gets_a_certificate_by_tls_alpn_and_keeps_it_while_the_ca_is_down() {
    let setup = Setup::new();
    let admin = Port::reserve();
    let mut ca = Pebble::start(json!({ "tlsPort": setup.port.number }));
    let app = Mock::start();
    let wiki = local_config(&app.url(), "url = 'https://wiki.test/'");
    let server = format!("admin_listen = '127.0.0.1:{}'", admin.number);
    let mut gateway = setup
        .serve(&(config(&server, &format!("{}\nemail = 'ops@example.org'", ca.keys())) + &wiki));
    let names = ["sso.test", "wiki.test"];
    let issued = names.map(|name| Some(new_certificate(&ca, &gateway, name, "")));
    assert_eq!(ca.certificate_at(gateway.port(), "other.test"), None);
    assert_contains(
        &run(gateway.setup.command().args(["check", "--online"]), "").success(),
        "ok       ACME",
    );
    let metrics = Browser::default().get(&format!("{}/metrics", admin.url())).text();
    assert_contains(&metrics, "{kind=\"tls\",owner=\"wiki.test\"}");

    gateway.reload(str::to_owned);
    assert_eq!(ca.orders(), 2);
    ca.process.kill();
    gateway.restart();
    assert_eq!(names.map(|name| ca.certificate_at(gateway.port(), name)), issued);
    let log = std::fs::read(gateway.setup.folder.path().join("state/store.sqlite-wal")).unwrap();
    let log = String::from_utf8_lossy(&log);
    assert!(log.contains("wiki.test") && !log.contains("PRIVATE KEY"));
}

#[test]
fn http_01_works_with_a_bound_account_and_other_requests_go_to_https() {
    const KEY: &str = "c2VjcmV0LXNlY3JldC1zZWNyZXQtc2VjcmV0LXNlY3JldA";
    let http = Port::reserve();
    let ca = Pebble::start(json!({
        "httpPort": http.number,
        "externalAccountBindingRequired": true,
        "externalAccountMACKeys": { "ops": KEY },
    }));
    let gateway = Gateway::start(&config(
        "",
        &format!("{}\nhttp_listen = '127.0.0.1:{}'", ca.keys(), http.number),
    ));
    gateway.process.wait_for(&["no certificate was issued", "externalAccountRequired", "5m"]);
    assert_eq!(ca.certificate_at(gateway.port(), "sso.test"), None);
    gateway.reload(|text| format!("{text}eab_key_id = 'ops'\neab_key = '{KEY}'"));
    new_certificate(&ca, &gateway, "sso.test", "");

    let ask =
        |host, path| exchange(http.number, format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n"));
    assert_eq!(ask("sso.test", "/.well-known/acme-challenge/x").status(), 404);
    assert_eq!(ask("sso.test", "/a?b").location(), "https://sso.test/a?b");
    assert_eq!(ask("evil.test", "//evil.test/").location(), "https://sso.test//evil.test/");
}

#[test]
fn a_failed_validation_gives_the_cas_reason_and_the_configured_certificate_serves() {
    let closed = Port::reserve();
    let ca = Pebble::start(json!({ "tlsPort": closed.number }));
    let gateway =
        Gateway::start(&config("tls = { cert = '$CERT(ours)', key = '$KEY(ours)' }", &ca.keys()));
    gateway.process.wait_for(&["no certificate was issued", &closed.number.to_string()]);
    curl(&[
        "--cacert",
        &key("ours").cert,
        &format!("https://127.0.0.1:{}/_sso/jwks", gateway.port()),
    ])
    .success();
}

#[test]
fn a_certificate_is_renewed_unaided_and_stays_when_a_renewal_fails() {
    let setup = Setup::new();
    let mut ca =
        Pebble::start(json!({ "tlsPort": setup.port.number, "certificateValidityPeriod": 18 }));
    let gateway = setup.serve(&config("", &ca.keys()));
    let first = new_certificate(&ca, &gateway, "sso.test", "");
    let second = new_certificate(&ca, &gateway, "sso.test", &first);
    ca.process.kill();
    gateway.process.wait_for(&["no certificate was issued", "refused"]);
    // It may have expired by now, so it is not verified.
    let url = format!("https://127.0.0.1:{}/_sso/jwks", gateway.port());
    assert_contains(&curl(&["--insecure", "--write-out", "%{certs}", &url]).success(), &second);
}

#[test]
fn a_cluster_places_one_order_and_any_node_answers_the_challenge() {
    let redis = Redis::start("");
    let [reached, ordering] = [(); 2].map(|()| Setup::new());
    let ca = Pebble::start(json!({ "tlsPort": reached.port.number }));
    let config = format!("{}[store]\nredis = '{}'", config("", &ca.keys()), redis.url());
    ca.process.signal("STOP");
    let ordering = ordering.serve(&config);
    eventually("it holds the lease", || redis.ask("keys *r7:*").contains("samlgate"));
    let reached = reached.serve(&config);
    ca.process.signal("CONT");
    let certificate = new_certificate(&ca, &ordering, "sso.test", "");
    assert_eq!(new_certificate(&ca, &reached, "sso.test", ""), certificate);

    // A store that has lost it gets it back from a node.
    redis.ask(&format!("del {}", redis.ask("keys *:t1").trim()));
    ordering.reload(str::to_owned);
    eventually("it is written back", || redis.ask("keys *:t1").contains("samlgate"));
    assert_eq!(ca.certificate_at(Gateway::start(&config).port(), "sso.test"), Some(certificate));
    assert_eq!(ca.orders(), 1);
}

#[test]
fn settings_that_could_get_no_certificate_are_refused() {
    let setup = Setup::new();
    let good = config("", "directory = 'https://127.0.0.1:1/'");
    setup.configure(&good);
    run(setup.command().arg("check"), "").success();
    for (text, cause) in [
        (swap(&good, "https://sso.test", "http://sso.test"), "must both be https"),
        (swap(&good, "https://127", "http://127"), "must both be https"),
        (swap(&good, "sso.test", "192.0.2.1"), "ordered for names"),
        (format!("{good}names = ['*.sso.test']"), "no port or wildcard"),
        (format!("{good}eab_key_id = 'a'"), "go together"),
        (format!("{good}eab_key_id = 'a'\neab_key = '!'"), "base64url"),
    ] {
        setup.configure(&text);
        assert_contains(&run(setup.command().arg("check"), "").failure(), cause);
    }
}

#[test]
fn a_node_that_dies_during_its_order_is_reported_and_orders_again() {
    let redis = Redis::start("");
    let setup = Setup::new();
    let admin = Port::reserve();
    let ca = Pebble::start(json!({ "tlsPort": setup.port.number }));
    let server = format!("admin_listen = '127.0.0.1:{}'", admin.number);
    ca.process.signal("STOP");
    let mut gateway =
        setup.serve(&format!("{}[store]\nredis = '{}'", config(&server, &ca.keys()), redis.url()));
    eventually("it holds the lease", || redis.ask("keys *r7:*").contains("samlgate"));
    gateway.restart();
    let metrics = Browser::default().get(&format!("{}/metrics", admin.url())).text();
    assert_contains(&metrics, "{kind=\"acme\",name=\"sso.test\"} 0");
    assert_contains(&metrics, "{kind=\"tls\",owner=\"sso.test\"} 0");
    ca.process.signal("CONT");
    new_certificate(&ca, &gateway, "sso.test", "");
}
