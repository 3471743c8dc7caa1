//! `[limits]`: each is refused just past its value, and taken just within it.

use std::sync::{Mutex, mpsc};

use crate::support::*;

const GET: &str = "GET / HTTP/1.1\r\n\r\n";

fn open_gateway(app: &Mock, limits: &str) -> Gateway {
    local_gateway(&app.url(), &format!("{PUBLIC}\n[limits]\n{limits}"))
}

#[test]
fn connections_over_the_limit_are_closed_until_one_leaves() {
    let app = Mock::start();
    let gateway = open_gateway(&app, "connections = 2");
    let try_one = || {
        let mut stream = std::net::TcpStream::connect(("127.0.0.1", gateway.port())).unwrap();
        std::io::Write::write_all(&mut stream, GET.as_bytes()).ok()?;
        let mut wire = Wire::new(stream);
        wire.message().map(|_| wire)
    };
    let (first, _second) = (try_one().unwrap(), try_one().unwrap());
    assert!(try_one().is_none());
    gateway.process.wait_for(&["limits.connections"]);
    drop(first);
    eventually("there is room again", || try_one().is_some());
}

#[test]
fn heads_and_bodies_over_the_limit_never_reach_the_app_whole() {
    let app = Mock::start();
    let gateway = open_gateway(&app, "header_bytes = 8192\nbody_bytes = 10");
    let status = |request: String| exchange(gateway.port(), request).status();
    assert_eq!(
        [7000, 20_000]
            .map(|size| status(format!("GET / HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(size)))),
        [200, 431]
    );
    for (size, expected) in [(10, 200), (11, 413)] {
        let body = "x".repeat(size);
        assert_eq!(
            status(format!("POST / HTTP/1.1\r\nContent-Length: {size}\r\n\r\n{body}")),
            expected
        );
        assert_eq!(
            status(format!(
                "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n{size:x}\r\n{body}\r\n0\r\n\r\n"
            )),
            expected
        );
    }
    assert!(app.requests().iter().all(|request| request.body.len() <= 10));
}

#[test]
fn a_client_that_never_finishes_a_head_is_dropped_and_one_that_waits_for_the_app_is_not() {
    let (app, (release, released)) = (Mock::start(), mpsc::channel::<()>());
    let released = Mutex::new(released);
    app.answer(move |_| {
        released.lock().unwrap().recv().unwrap();
        reply("200 OK", &[], "slow")
    });
    let gateway = open_gateway(&app, "header_timeout = '1s'");
    let [mut waiting, mut silent, mut first, mut second] =
        [(); 4].map(|()| Wire::connect(gateway.port()));
    waiting.send(GET);
    first.send("GET / HTTP/1.1\r\nX: ");
    second.send("GET /_sso/jwks HTTP/1.1\r\n\r\n");
    second.message().unwrap();
    second.send("GET / HTTP/1.1\r\nX: ");
    for wire in [&mut silent, &mut first, &mut second] {
        wire.assert_closed();
    }
    release.send(()).unwrap();
    assert_eq!(waiting.message().unwrap().text(), "slow");
}

#[test]
fn a_partner_that_hangs_holds_up_only_its_own_logins() {
    let site = Destination::plain("[limits]\nbackchannel_calls = 1");
    let (mut alice, (release, released)) =
        (site.log_in(&assertion("alice")), mpsc::channel::<()>());
    let released = Mutex::new(released);
    site.responder.answer(move |_| {
        released.lock().unwrap().recv().unwrap();
        reply("500 Oops", &[], "")
    });
    let url = site.consumer_url(&site.at("/wiki/"), &artifact_of(ISSUER));
    let hanging = std::thread::spawn(move || Browser::default().get(&url).status());
    eventually("the partner is called", || site.responder.requests().len() == 2);
    let refused = site.arrive(&mut Browser::default(), "/wiki/");
    site.gateway.assert_refused(&refused, "unavailable", "limits.backchannel_calls");
    assert_eq!(alice.get(&site.at("/wiki/")).text(), "app");
    release.send(()).unwrap();
    assert_eq!(hanging.join().unwrap(), 502);
    site.log_in(&assertion("bob"));
}

#[test]
fn no_room_for_pending_logins_stops_no_login_and_no_room_for_sessions_ends_none() {
    let site = modern("saml2", "", "[limits]\npending_logins = 0\nsessions = 1");
    let mut alice = Begun::at(&site, &format!("/wiki/{}", "long".repeat(100)));
    assert_eq!(alice.answer("alice", |xml| xml).location(), site.at("/wiki/"));
    let refused = Begun::at(&site, "/wiki/").answer("bob", |xml| xml);
    site.gateway.assert_refused(&refused, "unavailable", "limits.sessions");
    assert_eq!(alice.browser.get(&site.at("/wiki/")).text(), "app");
}

#[test]
fn password_attempts_can_be_set() {
    let gateway = open_gateway(&Mock::start(), "password_attempts = 1");
    let guess = || {
        Browser::default()
            .post(&gateway.at("/_sso/login"), &[("username", "alice"), ("password", "x")])
            .status()
    };
    assert_eq!([guess(), guess()], [401, 429]);
}

#[test]
fn messages_past_each_fixed_limit_are_refused_in_little_memory() {
    let site = modern("saml2", "", "");
    let before = site.gateway.process.peak_memory();
    let post = |xml: String| {
        Browser::default().post(&site.at("/_sso/saml2/acs"), &[("SAMLResponse", &base64(xml))])
    };
    let numbered = |count: usize, name: &str| {
        format!(
            "<a{}/>",
            (0..count).map(|index| format!(" {name}{index}='urn:x'")).collect::<String>()
        )
    };
    let nested = |depth: usize| format!("{}{}", "<a>".repeat(depth), "</a>".repeat(depth));
    let wide = |count: usize| format!("<a>{}</a>", "<b/>".repeat(count - 1));
    let long = |bytes: usize| format!("<a>{}</a>", "x".repeat(bytes - 7));
    let scoped = |count: usize| {
        numbered(20, "xmlns:m").replace("/>", &format!(">{}</a>", numbered(count - 20, "xmlns:n")))
    };
    for (within, past, cause) in [
        (nested(40), nested(41), "40 levels"),
        (nested(40), nested(100_000), "40 levels"),
        (wide(20_000), wide(20_001), "20000 elements"),
        (numbered(40, "a"), numbered(41, "a"), "40 attributes"),
        (scoped(40), scoped(41), "40 namespaces"),
        (long(1 << 20), long((1 << 20) + 1), "1048576 bytes"),
        (
            nested(1),
            "<!DOCTYPE a [<!ENTITY b 'b'><!ENTITY c '&b;&b;'>]><a>&c;</a>".to_owned(),
            "DTD",
        ),
    ] {
        site.gateway.assert_refused(&post(within), "bad-xml", "<a> is not");
        site.gateway.assert_refused(&post(past), "bad-xml", cause);
    }
    let bomb = Browser::default().get(
        &site.at(&format!("/_sso/saml2/slo?SAMLRequest={}", encode(&deflate(&long(20 << 20))))),
    );
    site.gateway.assert_refused(&bomb, "bad-xml", "inflates to more");
    let announced = exchange(
        site.gateway.port(),
        "POST /_sso/saml2/acs HTTP/1.1\r\nContent-Length: 9000000000\r\n\r\n",
    );
    site.gateway.assert_refused(&announced, "too-large", "2097152");
    assert!(site.gateway.process.peak_memory() - before < 64 << 20);
}

#[test]
fn a_client_that_takes_no_byte_is_dropped_and_a_drain_does_not_wait_for_ever() {
    let (cut, was_cut) = mpsc::channel();
    let app = Mock::raw(move |mut wire| {
        if wire.message().unwrap().target() == "/endless" {
            wire.send("HTTP/1.1 200 OK\r\n\r\n");
            let is_cut = (0..1000)
                .any(|_| std::io::Write::write_all(wire.0.get_mut(), &[b'x'; 1 << 20]).is_err());
            cut.send(is_cut).unwrap();
        }
        wire.head();
    });
    let mut gateway = open_gateway(&app, "slow_reader_timeout = '500ms'\ndrain_timeout = '100ms'");
    let [mut deaf, mut waiting] = [(); 2].map(|()| Wire::connect(gateway.port()));
    waiting.send(GET);
    deaf.send("GET /endless HTTP/1.1\r\n\r\n");
    assert!(was_cut.recv_timeout(PATIENCE).unwrap());
    gateway.process.signal("TERM");
    assert!(gateway.process.wait().success());
    gateway.process.wait_for(&["limits.drain_timeout"]);
}

/// Asks for `/` in HTTP/2 with this much window, answers pings, and returns the body's bytes that
/// arrived before the stream or the connection ended.
fn read_by_http2(gateway: &Gateway, window: u32) -> usize {
    let frame = |kind: u8, flags: u8, stream: u8, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
    };
    let mut wire = Wire::connect(gateway.port());
    wire.send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    wire.send(frame(4, 0, 0, &[&[0, 4], &window.to_be_bytes()[..]].concat()));
    // GET, http and /, from HPACK's static table, and a literal authority.
    wire.send(frame(1, 5, 1, &[0x82, 0x86, 0x84, 0x01, 1, b'a']));
    let mut received = 0;
    while let Some(head) = wire.exactly(9) {
        let payload = wire.exactly(usize::from(head[1]) << 8 | usize::from(head[2])).unwrap();
        match (head[3], head[4] & 1) {
            (0, 0) => received += payload.len(),
            (0, _) => return received + payload.len(),
            (6, 0) => wire.send(frame(6, 1, 0, &payload)),
            _ => {}
        }
    }
    wire.assert_closed();
    received
}

#[test]
fn an_http2_client_that_opens_no_window_is_dropped() {
    let app = Mock::start();
    app.answer(|_| reply("200 OK", &[], &"x".repeat(40_000)));
    let gateway = open_gateway(&app, "slow_reader_timeout = '500ms'");
    // With a little window, hyper takes the whole of a short body and keeps it itself.
    for (window, received) in [(0, 0), (39_999, 39_999), (65_000, 40_000)] {
        assert_eq!(read_by_http2(&gateway, window), received);
    }
}

#[test]
fn short_of_address_space_a_login_works_and_a_script_is_refused_by_name() {
    let node = Node::start("");
    let process = &node.gateway.process;
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let kilobytes: u64 = between(&status, "VmSize:", "kB").trim().parse().unwrap();
    let limit = |room: u64| {
        let arguments =
            [format!("--pid={}", process.id()), format!("--as={}:", (kilobytes << 10) + room)];
        run(std::process::Command::new("prlimit").args(arguments), "").success();
    };
    limit(200 << 20);
    assert!(node.lets_in(&node.log_in("alice")));
    node.gateway.setup.write("account.rhai", "uid");
    node.gateway.reload(|text| {
        swap(text, "[partner.source]", "[partner.source]\naccount_script = 'account.rhai'")
    });
    node.gateway.assert_refused(
        &node.present(&signed_login("bob")),
        "unavailable",
        "address space",
    );
    limit(2 << 30);
    assert!(node.lets_in(&node.log_in("bob")));
}
