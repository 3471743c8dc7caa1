//! Tomcat, and broken servers, over AJP.

use crate::support::*;

#[test]
fn tomcat_learns_the_user_scheme_and_address_and_bodies_pass_whole() {
    let tomcat = RealApp::tomcat_by_ajp(false);
    let mut setup = Setup::new();
    setup.url = "https://sso.test".to_owned();
    let closed = Port::reserve();
    let settings = format!(
        "upstream = ['ajp://127.0.0.1:{}', 'ajp://127.0.0.1:{}']\najp_secret = 's3cret'\n{PUBLIC}",
        closed.number, tomcat.port.number
    );
    let gateway =
        setup.serve(&format!("trusted_proxies = ['127.0.0.1']\n{}", local_config("", &settings)));
    let mut alice = Browser { default_port: Some(gateway.port()), ..Browser::default() };
    let mut visitor = alice.clone();
    gateway.try_password(&mut alice, "alice", "wonderland");
    let url = gateway.at("/echo.jsp?a=b");

    let answer = alice.send("GET", &url, &["X-Forwarded-For: 192.0.2.7"], "");
    let seen =
        "GET https://sso.test/echo.jsp a=b user=alice secure=true from=192.0.2.7 header=alice";
    assert_eq!(answer.header("X-Seen"), Some(seen));
    let answer = visitor.send("PATCH", &url, &["X-Remote-User: alice", "remote_user: alice"], "x");
    let seen =
        "PATCH https://sso.test/echo.jsp a=b user=null secure=true from=127.0.0.1 header=null";
    assert_eq!(answer.header("X-Seen"), Some(seen));

    for length in [0, 1, 8186, 8187, 1 << 20] {
        let body: String = std::iter::repeat_with(fastrand::alphabetic).take(length).collect();
        assert!(alice.send("PUT", &url, &[], &body).text() == body, "{length}");
        assert_eq!(alice.send("PUT", &gateway.at("/echo.jsp?unread"), &[], &body).status(), 200);
    }
    let chunked = "PUT /echo.jsp HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n";
    assert_eq!(exchange(gateway.port(), chunked).text(), "abc");
    let large = format!("X-Large: {}", "x".repeat(9000));
    gateway.assert_refused(&alice.send("GET", &url, &[&large], ""), "too-large", "ajp_packet_size");

    let check = || {
        String::from_utf8(run(gateway.setup.command().args(["check", "--online"]), "").0.stdout)
            .unwrap()
    };
    assert_contains(&check(), "ok       app");
    gateway.reload(|text| swap(text, "s3cret", "wrong"));
    assert_eq!(alice.get(&url).status(), 403);
    assert_contains(&check(), "wrong ajp_secret");
}

#[test]
fn an_answer_that_is_not_ajp_or_is_cut_short_is_not_passed_off_as_whole() {
    const HEAD: &[u8] = b"AB\x00\x07\x04\x00\xC8\xFF\xFF\x00\x00AB\x00\x06\x03\x00\x02hi\x00";
    let fetch = |answer: Vec<u8>| {
        let app = Mock::raw(move |mut wire| {
            let header = wire.exactly(4).unwrap();
            wire.exactly(u16::from_be_bytes([header[2], header[3]]).into());
            wire.send(&answer);
        });
        let gateway = local_gateway(&format!("ajp://127.0.0.1:{}", app.port), PUBLIC);
        let mut wire = Wire::connect(gateway.port());
        wire.send("GET / HTTP/1.1\r\n\r\n");
        wire.message().map(|answer| answer.status())
    };
    assert_eq!(fetch([HEAD, b"AB\x00\x02\x05\x01"].concat()), Some(200));
    assert_eq!(fetch(HEAD.to_vec()), None);
    for answer in
        [&b"HTTP/1.1 400 Bad\r\n\r\n"[..], b"AB\x00\x02\x05\x01", b"AB\x00\x02\x04\x00", b""]
    {
        assert_eq!(fetch(answer.to_vec()), Some(502));
    }
}

#[test]
fn a_request_that_an_http_upstream_dropped_is_not_sent_on_by_ajp() {
    let dropping = Mock::raw(|mut wire| drop(wire.head()));
    let ajp = Mock::raw(|mut wire| {
        let header = wire.exactly(4).unwrap();
        wire.exactly(u16::from_be_bytes([header[2], header[3]]).into());
        wire.send(b"AB\x00\x07\x04\x00\xC8\xFF\xFF\x00\x00AB\x00\x02\x05\x00");
    });
    let upstreams =
        format!("upstream = ['{}', 'ajp://127.0.0.1:{}']\n{PUBLIC}", dropping.url(), ajp.port);
    let gateway = Gateway::start(&local_config("", &upstreams));
    let status = || Browser::default().get(&gateway.at("/public")).status();
    assert_eq!(status(), 502);
    assert_eq!(ajp.connections(), 0);
    assert_eq!(status(), 200);
}
