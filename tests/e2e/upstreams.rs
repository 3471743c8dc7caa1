//! Several upstreams, stale connections, and TLS to the app.

use std::process::Command;
use std::sync::{Arc, Mutex};

use crate::support::*;

fn gateway_for(upstreams: &[String], rest: &str) -> Gateway {
    local_gateway("", &format!("upstream = {upstreams:?}\n{rest}"))
}

#[test]
fn requests_are_balanced_and_each_session_sticks_to_one_upstream() {
    let apps = [Mock::start(), Mock::start()];
    let site = Destination::plain(&format!(
        "upstream = {:?}\n[[app.rule]]\npath = '/wiki/open'\npublic = true",
        apps.each_ref().map(Mock::url)
    ));
    for _ in 0..6 {
        Browser::default().get(&site.at("/wiki/open"));
    }
    assert_eq!(apps.each_ref().map(|app| app.requests().len()), [3, 3]);
    for number in 0..40 {
        let mut browser = site.log_in(&assertion(&format!("user{number}")));
        (0..3).for_each(|_| drop(browser.get(&site.at("/wiki/"))));
    }
    let [first, second] = apps.map(|app| {
        app.requests()
            .iter()
            .filter_map(|seen| seen.header("X-Remote-User").map(str::to_owned))
            .collect::<Vec<_>>()
    });
    assert!(
        !first.is_empty() && !second.is_empty() && first.iter().all(|user| !second.contains(user))
    );
}

#[test]
fn a_failed_upstream_is_skipped_even_for_a_post_and_then_left_alone() {
    let (down, up) = (Port::reserve(), Mock::start());
    let gateway = gateway_for(&[down.url(), up.url()], PUBLIC);
    for _ in 0..6 {
        assert_eq!(Browser::default().post(&gateway.at("/"), &[("a", "1")]).text(), "app");
        assert_eq!(up.last().text(), "a=1");
    }
    gateway.process.wait_for_nth(5, &["method=POST"]);
    assert_eq!(gateway.process.output().matches("is skipped for now").count(), 1);
}

#[test]
fn a_stale_connection_is_hidden_where_that_is_safe_and_nothing_unsafe_is_sent_twice() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&seen);
    // Answers one request on each connection, and drops it on reading the next or a `/drop`.
    let app = Mock::raw(move |mut wire| {
        for answer in [reply("200 OK", &[], "app"), String::new()] {
            let Some(request) = wire.message() else { return };
            log.lock().unwrap().push(request.target().to_owned());
            if request.target() == "/drop" {
                return;
            }
            wire.send(answer);
        }
    });
    let gateway = gateway_for(&[app.url()], PUBLIC);
    assert_eq!(
        ["/1", "/2"].map(|path| Browser::default().get(&gateway.at(path)).text()),
        ["app", "app"]
    );
    gateway.assert_refused(
        &Browser::default().post(&gateway.at("/drop"), &[]),
        "app-unreachable",
        "closed",
    );
    assert_eq!(*seen.lock().unwrap(), ["/1", "/2", "/2", "/drop"]);
}

fn old_server(certificate: &str, options: &str) -> (Process, Port, String) {
    let port = Port::reserve();
    let line = with_keys(&format!(
        "s_server -www -accept 127.0.0.1:{} -cert $CERT({certificate}) -key $KEY({certificate}) {options}",
        port.number
    ));
    let server = Process::start(Command::new("openssl").args(line.split_whitespace()));
    port.wait_until_open();
    let url = format!("https://127.0.0.1:{}", port.number);
    (server, port, url)
}

fn fetch(url: &str, tls: &str) -> (Gateway, Message) {
    let gateway = local_gateway(url, &format!("upstream_tls = {{ {tls} }}\n{PUBLIC}"));
    let page = Browser::default().get(&gateway.at("/"));
    (gateway, page)
}

#[test]
fn an_https_app_is_trusted_by_ca_or_pin_and_shown_a_client_certificate() {
    let (_server, _port, url) = old_server("burns", "-Verify 1 -CAfile $CERT(ours)");
    for trust in ["ca", "pin"] {
        assert_contains(
            &fetch(
                &url,
                &format!("{trust} = '$CERT(burns)', cert = '$CERT(ours)', key = '$KEY(ours)'"),
            )
            .1
            .text(),
            "CN=ours",
        );
    }
    let (gateway, page) = fetch(&url, "");
    gateway.assert_refused(&page, "app-unreachable", "set `ca` or `pin`");
}

#[test]
fn a_server_held_to_tls_1_0_or_cbc_is_reached_only_with_the_legacy_client() {
    for (certificate, options, trust, shown) in [
        ("rsa1024", "-tls1 -cipher AES128-SHA:@SECLEVEL=0", "pin", "Protocol  : TLSv1\n"),
        ("burns", "-tls1_2 -cipher AES256-SHA", "ca", "AES256-SHA"),
    ] {
        let (_server, _port, url) = old_server(certificate, options);
        assert_contains(
            &fetch(&url, &format!("legacy = true, {trust} = '$CERT({certificate})'")).1.text(),
            shown,
        );
        for (tls, cause) in [
            (format!("{trust} = '$CERT({certificate})'"), "set legacy = true"),
            (format!("legacy = true, {trust} = '$CERT(stranger)'"), "certificate"),
        ] {
            let (gateway, page) = fetch(&url, &tls);
            gateway.assert_refused(&page, "app-unreachable", cause);
        }
    }
}

#[test]
fn an_upstream_that_hangs_is_skipped_after_its_first_timeout() {
    let (hung, up) = (Mock::start(), Mock::start());
    hung.answer(|_| String::new());
    let gateway = gateway_for(&[hung.url(), up.url()], &format!("timeout = '1s'\n{PUBLIC}"));
    assert_eq!(
        [(); 4].map(|()| Browser::default().get(&gateway.at("/")).status()),
        [504, 200, 200, 200]
    );
}

#[test]
fn an_idle_connection_is_closed_after_keepalive_timeout() {
    let (closed, was_closed) = std::sync::mpsc::channel();
    let app = Mock::raw(move |mut wire| {
        wire.message();
        wire.send(reply("200 OK", &[], "app"));
        wire.assert_closed();
        closed.send(()).unwrap();
    });
    let gateway = local_gateway(&app.url(), &format!("keepalive_timeout = '100ms'\n{PUBLIC}"));
    assert_eq!(Browser::default().get(&gateway.at("/")).text(), "app");
    was_closed.recv_timeout(PATIENCE / 2).unwrap();
}

#[test]
fn nginx_is_reached_by_a_unix_socket() {
    let setup = Setup::new();
    let socket = setup.folder.path().join("app.sock");
    let server =
        format!("listen unix:{}; return 302 http://$host/$http_x_remote_user;", socket.display());
    let gateway = setup.serve(&local_config("unix:app.sock", "upstream_host = 'internal'"));
    let mut browser = gateway.log_in("alice");
    gateway.assert_refused(&browser.get(&gateway.at("/")), "app-unreachable", "unix:app.sock");
    let _nginx = Nginx::start(Port::reserve(), &server);
    assert_eq!(browser.get(&gateway.at("/")).location(), gateway.at("/alice"));
    run(gateway.setup.command().args(["check", "--online"]), "").success();
}
