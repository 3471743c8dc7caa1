//! HTTP versions, TLS, streaming and pooling.

use std::sync::{Mutex, mpsc};

use crate::support::*;

fn tls_gateway(app: &Mock) -> Gateway {
    let server = swap(SERVER, "$URL", "https://127.0.0.1:$PORT");
    Gateway::start(&format!(
        "{server}tls = {{ cert = '$CERT(ours)', key = '$KEY(ours)' }}\n{}",
        local_config(&app.url(), PUBLIC).replace("$URL", "https://127.0.0.1:$PORT")
    ))
}

#[test]
fn every_version_of_http_is_served_with_and_without_tls() {
    let app = Mock::start();
    let plain = local_gateway(&app.url(), PUBLIC);
    let secure = tls_gateway(&app);
    let (http, https) = (plain.at("/p?q"), secure.at("/p?q").replace("http:", "https:"));
    for (url, flags, version) in [
        (&http, "--http1.0", "HTTP/1.0"),
        (&http, "--http1.1", "HTTP/1.1"),
        (&http, "--http2-prior-knowledge", "HTTP/2"),
        (&https, "--http1.0 --no-alpn", "HTTP/1.0"),
        (&https, "--http1.0", "HTTP/1.0"),
        (&https, "--http1.1 --tls-max 1.2", "HTTP/1.1"),
        (&https, "--http2", "HTTP/2"),
    ] {
        let certificate = key("ours").cert;
        let arguments: Vec<_> =
            flags.split(' ').chain(["-i", "--cacert", &certificate, "-d", "body", url]).collect();
        let answer = curl(&arguments).success();
        assert!(
            answer.starts_with(&format!("{version} 200")) && answer.ends_with("app"),
            "{flags}: {answer}"
        );
        assert_eq!(
            (app.last().start.as_str(), app.last().text().as_str()),
            ("POST /p?q HTTP/1.1", "body")
        );
    }
}

#[test]
fn a_tls_session_is_resumed_after_a_reload_but_not_after_a_restart() {
    let mut gateway = tls_gateway(&Mock::start());
    let ticket = gateway.setup.folder.path().join("ticket");
    let connect = |gateway: &Gateway, options: String| {
        let line = format!(
            "s_client -connect 127.0.0.1:{} -ign_eof {options} {}",
            gateway.port(),
            ticket.display()
        );
        String::from_utf8_lossy(&openssl(&line, "GET / HTTP/1.0\r\n\r\n")).into_owned()
    };
    for version in ["-tls1_2", "-tls1_3"] {
        assert_contains(&connect(&gateway, format!("{version} -sess_out")), "\nNew, ");
        gateway.reload(str::to_owned);
        assert_contains(&connect(&gateway, format!("{version} -sess_in")), "\nReused, ");
        gateway.restart();
        assert_contains(&connect(&gateway, format!("{version} -sess_in")), "\nNew, ");
    }
}

#[test]
fn bodies_stream_in_both_directions() {
    let app = Mock::raw(|mut wire| {
        wire.head();
        wire.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
        while let Some(chunk) = wire.chunk() {
            wire.send(format!(
                "{:x}\r\n{}\r\n",
                chunk.len(),
                String::from_utf8(chunk).unwrap().to_uppercase()
            ));
        }
    });
    let gateway = local_gateway(&app.url(), PUBLIC);
    let mut client = Wire::connect(gateway.port());
    client.send("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n");
    assert_eq!(client.head().unwrap().status(), 200);
    // Each piece comes back before the next is sent, so neither body can have been buffered.
    assert_eq!(client.chunk().unwrap(), b"ONE");
    client.send("3\r\ntwo\r\n");
    assert_eq!(client.chunk().unwrap(), b"TWO");
}

#[test]
fn upstream_connections_are_reused_unless_one_was_logged_in() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), PUBLIC);
    for _ in 0..5 {
        assert_eq!(Browser::default().get(&gateway.at("/")).text(), "app");
    }
    assert_eq!(app.connections(), 1);
    Browser::default().send("GET", &gateway.at("/"), &["Authorization: NTLM abc"], "");
    Browser::default().get(&gateway.at("/"));
    assert_eq!(app.connections(), 2);
}

#[test]
fn an_app_that_is_down_or_silent_gets_a_page_and_a_cause() {
    let closed = Port::reserve();
    let gateway = local_gateway(&closed.url(), PUBLIC);
    gateway.assert_refused(
        &Browser::default().get(&gateway.at("/")),
        "app-unreachable",
        &closed.url(),
    );

    let (_hold, held) = mpsc::channel::<()>();
    let held = Mutex::new(held);
    let silent = Mock::raw(move |_wire| held.lock().unwrap().recv().unwrap_or_default());
    let gateway = local_gateway(&silent.url(), &format!("timeout = '100ms'\n{PUBLIC}"));
    gateway.assert_refused(
        &Browser::default().get(&gateway.at("/")),
        "app-timeout",
        "silent for 100ms",
    );
}

#[test]
fn a_request_that_could_be_read_two_ways_is_refused() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), PUBLIC);
    for (request, cause) in [
        ("GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n", "more than one Host"),
        (
            "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
            "Transfer-Encoding",
        ),
        ("CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\n", "no path"),
    ] {
        gateway.assert_refused(&exchange(gateway.port(), request), "bad-request", cause);
    }
    assert_eq!(app.connections(), 0);
    assert_eq!(
        exchange(gateway.port(), "GET http://elsewhere.example/p HTTP/1.1\r\nHost: a\r\n\r\n")
            .text(),
        "app"
    );
    assert_eq!(app.last().target(), "/p");
}

#[test]
fn no_app_is_asked_to_echo_the_password_that_we_add() {
    let app = Mock::start();
    let gateway =
        local_gateway(&app.url(), "basic_auth = { user = '{account}', password = 'shared' }");
    let mut bob = gateway.log_in("bob");
    for (method, path) in
        [("TRACE", "/"), ("trace", "/"), ("TRACK", "/"), ("POST", "/?_method=TRACE")]
    {
        gateway.assert_refused(
            &bob.send(method, &gateway.at(path), &[], ""),
            "wrong-method",
            "TRACE",
        );
    }
    assert_eq!(app.connections(), 0);
    assert_eq!(bob.send("OPTIONS", &gateway.at("/"), &[], "").text(), "app");
}
