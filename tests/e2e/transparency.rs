//! The app sees its traffic as it came, and the client sees the app's.

use std::io::Read;
use std::sync::{Mutex, mpsc};

use crate::support::*;

fn public(app: &Mock) -> Gateway {
    local_gateway(&app.url(), PUBLIC)
}

#[test]
fn method_path_query_body_and_header_case_arrive_as_sent() {
    let app = Mock::start();
    app.answer(|_| {
        reply(
            "299 Odd Reason",
            &["x-lower: 1", "X-UPPER: 2", "Set-Cookie: a=1;path=/", "Set-Cookie: b=é"],
            "ok",
        )
    });
    let gateway = local_gateway(
        &app.url(),
        "headers = { SM_USER = '{account}', x-lower-user = '{account}', X-UID = '{account}' }",
    );
    let cookie = gateway.log_in("alice").cookie_for("127.0.0.1");
    let line = "PROPFIND /a%2Fb//c/./%7e;p=1/{é}?x=%zz&y='|[]&&z= HTTP/1.1";
    let head = format!(
        "{line}\r\nhOST: anything\r\nSOAPAction: \"\"\r\nx_under_score: 1\r\nX-Twice: 1\r\nx-twice: 2\r\nx-uid: evil\r\nCookie: {cookie}\r\nContent-Length: 3\r\n\r\n"
    );
    let response = exchange(gateway.port(), [head.as_bytes(), b"\0\xff\n"].concat());

    let seen = app.last();
    assert_eq!(
        (seen.start.chars().map(|c| c as u8).collect::<Vec<_>>(), seen.body.as_slice()),
        (line.into(), b"\0\xff\n".as_slice())
    );
    let has = |message: &Message, name: &str, value: &str| {
        message.headers.contains(&(name.to_owned(), value.to_owned()))
    };
    for (name, value) in [
        ("SOAPAction", "\"\""),
        ("x_under_score", "1"),
        ("X-Twice", "1"),
        ("x-twice", "2"),
        ("SM_USER", "alice"),
        ("x-lower-user", "alice"),
        ("X-UID", "alice"),
    ] {
        assert!(has(&seen, name, value), "{name} in {:?}", seen.headers);
    }
    assert_eq!(seen.header("Host"), Some(format!("127.0.0.1:{}", gateway.port()).as_str()));
    assert_eq!(response.start, "HTTP/1.1 299 Odd Reason");
    assert!(has(&response, "x-lower", "1") && has(&response, "X-UPPER", "2"));
    assert_eq!(response.all("Set-Cookie"), ["a=1;path=/", "b=Ã©"]);
}

#[test]
fn http2_arrives_as_http1_with_one_host_and_one_cookie_header() {
    let app = Mock::start();
    let gateway = public(&app);
    curl(&["--http2-prior-knowledge", "-H", "Cookie: a=1", "-H", "Cookie: b=2", &gateway.at("/p")])
        .success();
    let seen = app.last();
    assert_eq!(
        (seen.start.as_str(), seen.header("Cookie"), seen.all("Host").len()),
        ("GET /p HTTP/1.1", Some("a=1; b=2"), 1)
    );
    assert_eq!((seen.header("Transfer-Encoding"), seen.header("Content-Length")), (None, None));
}

#[test]
fn an_http_1_0_app_and_an_http_1_0_client_are_both_served() {
    let app = Mock::raw(|mut wire| {
        wire.message();
        wire.send("HTTP/1.0 200 OK\nContent-Type : text/plain\nX-Folded: a\n b\n\nuntil the end");
    });
    let gateway = public(&app);
    let mut client = Wire::connect(gateway.port());
    for _ in 0..2 {
        client.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n");
        assert_eq!(client.message().unwrap().text(), "until the end");
    }
    let old = exchange(gateway.port(), "GET / HTTP/1.0\r\n\r\n");
    assert_eq!((old.text().as_str(), old.header("Transfer-Encoding")), ("until the end", None));
}

#[test]
fn head_ranges_and_bodiless_answers_keep_their_framing() {
    let app = Mock::start();
    app.answer(|request| match (request.start.starts_with("HEAD"), request.header("Range")) {
        (true, _) => "HTTP/1.1 200 OK\r\nContent-Length: 1234\r\n\r\n".to_owned(),
        (_, Some("bytes=2-4")) => {
            reply("206 Partial Content", &["Content-Range: bytes 2-4/10"], "234")
        }
        _ => "HTTP/1.1 304 Not Modified\r\nETag: \"a\"\r\n\r\n".to_owned(),
    });
    let gateway = public(&app);
    let mut client = Wire::connect(gateway.port());
    client.send("HEAD / HTTP/1.1\r\nHost: a\r\n\r\nGET / HTTP/1.1\r\nHost: a\r\n\r\nGET / HTTP/1.1\r\nHost: a\r\nRange: bytes=2-4\r\n\r\n");
    assert_eq!(client.head().unwrap().header("Content-Length"), Some("1234"));
    assert_eq!(client.message().unwrap().status(), 304);
    let part = client.message().unwrap();
    assert_eq!(
        (part.status(), part.header("Content-Range"), part.text().as_str()),
        (206, Some("bytes 2-4/10"), "234")
    );
}

#[test]
fn a_get_keeps_its_chunked_body() {
    let app = Mock::start();
    let gateway = public(&app);
    exchange(
        gateway.port(),
        "GET / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n",
    );
    assert_eq!(app.last().text(), "ab");
}

#[test]
fn a_client_that_expects_100_continue_gets_it_unless_it_is_refused() {
    let app = Mock::raw(|mut wire| {
        let head = wire.head().unwrap();
        wire.send("HTTP/1.1 100 Continue\r\n\r\n");
        let body = wire.body_of(head).unwrap().text();
        wire.send(reply("200 OK", &[], &body));
    });
    let gateway = local_gateway(&app.url(), "[[app.rule]]\npath = '/open'\npublic = true");
    let expecting = |path| {
        let mut client = Wire::connect(gateway.port());
        client.send(format!(
            "PUT {path} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n"
        ));
        (client.head().unwrap().status(), client)
    };
    assert_eq!(expecting("/closed").0, 401);
    let (status, mut client) = expecting("/open");
    client.send("data");
    assert_eq!((status, client.message().unwrap().text().as_str()), (100, "data"));
}

#[test]
fn a_huge_upload_passes_through_without_being_held() {
    const MEBIBYTES: u64 = 512;
    let app = Mock::raw(|mut wire| {
        wire.head();
        let count =
            std::io::copy(&mut (&mut wire.0).take(MEBIBYTES << 20), &mut std::io::sink()).unwrap();
        wire.send(reply("200 OK", &[], &count.to_string()));
    });
    let gateway = public(&app);
    let before = gateway.process.peak_memory();
    let mut client = Wire::connect(gateway.port());
    client
        .send(format!("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n", MEBIBYTES << 20));
    let piece = vec![7; 1 << 20];
    (0..MEBIBYTES).for_each(|_| client.send(&piece));
    assert_eq!(client.message().unwrap().text(), (MEBIBYTES << 20).to_string());
    assert!(gateway.process.peak_memory() - before < 64 << 20);
}

#[test]
fn events_arrive_one_by_one_until_the_session_ends() {
    let (events, queue) = mpsc::channel::<&str>();
    let queue = Mutex::new(queue);
    let app = Mock::raw(move |mut wire| {
        wire.message();
        wire.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n");
        for event in queue.lock().unwrap().iter() {
            wire.send(format!("{:x}\r\n{event}\r\n", event.len()));
        }
    });
    let gateway = local_gateway(&app.url(), "");
    let mut browser = gateway.log_in("alice");
    let mut client = Wire::connect(gateway.port());
    client.send(format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", browser.cookie_for("127.0.0.1")));
    assert_eq!(client.head().unwrap().status(), 200);
    for event in ["data: 1\n\n", "data: 2\n\n"] {
        events.send(event).unwrap();
        assert_eq!(client.chunk().unwrap(), event.as_bytes());
    }
    browser.get(&gateway.at("/_sso/logout"));
    client.assert_closed();
}

#[test]
fn a_websocket_carries_its_subprotocol_and_closes_when_its_session_ends_or_expires() {
    let app = Mock::raw(websocket_app);
    let config = local_config(&app.url(), "");
    let open = |gateway: &Gateway, browser: &Browser| {
        let mut client = Wire::connect(gateway.port());
        client.send(format!(
            "GET /ws HTTP/1.1\r\nHost: a\r\nConnection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\nSec-WebSocket-Key: a2V5\r\n\
             Sec-WebSocket-Protocol: chat, other\r\nCookie: {}\r\n\r\n",
            browser.cookie_for("127.0.0.1")
        ));
        (client.head().unwrap(), client)
    };
    let gateway = Gateway::start(&config);
    assert_eq!(open(&gateway, &Browser::default()).0.status(), 401);
    let (mut alice, bob) = (gateway.log_in("alice"), gateway.log_in("bob"));
    let ((head, mut first), (_, mut second)) = (open(&gateway, &alice), open(&gateway, &bob));
    assert_eq!(
        (head.status(), head.header("Sec-WebSocket-Protocol"), head.header("Upgrade")),
        (101, Some("chat"), Some("websocket"))
    );
    first.send(b"\x81\x82\0\0\0\0hi");
    assert_eq!(first.exactly(10).unwrap(), b"\x81\x08alice hi");
    alice.get(&gateway.at("/_sso/logout"));
    first.assert_closed();
    second.send(b"\x81\x82\0\0\0\0hi");
    assert_eq!(second.exactly(8).unwrap(), b"\x81\x06bob hi");

    let brief = Gateway::start(&format!("[session]\nlifetime = '2s'\n{config}"));
    let (head, mut client) = open(&brief, &brief.log_in("alice"));
    assert_eq!(head.status(), 101);
    client.assert_closed();
}

#[test]
fn no_other_upgrade_reaches_the_app() {
    let app = Mock::start();
    let gateway = public(&app);
    exchange(
        gateway.port(),
        "GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n\r\n",
    );
    assert_eq!((app.last().header("Upgrade"), app.last().header("HTTP2-Settings")), (None, None));
}

#[test]
fn forwarded_headers_are_ours_and_believed_only_from_trusted_proxies() {
    let app = Mock::start();
    let claims = [
        "X-Forwarded-For: 6.6.6.6, 192.0.2.9, 10.0.0.1",
        "X-Forwarded-Host: evil",
        "X-Forwarded-Proto: https",
        "X-Forwarded-Port: 1",
        "Forwarded: for=6.6.6.6",
    ];
    let trusting = Gateway::start(&format!(
        "trusted_proxies = ['127.0.0.1', '10.0.0.0/8']\n{}",
        local_config(&app.url(), PUBLIC)
    ));
    for (gateway, client) in [(&public(&app), "127.0.0.1"), (&trusting, "192.0.2.9")] {
        Browser::default().send("GET", &gateway.at("/"), &claims, "");
        let (seen, host) = (app.last(), format!("127.0.0.1:{}", gateway.port()));
        let told = ["X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Port"]
            .map(|name| seen.header(name));
        assert_eq!(told, [Some(client), Some(&host), Some("http"), None]);
        assert_eq!(
            seen.header("Forwarded").unwrap(),
            format!("for={client};host=\"{host}\";proto=http")
        );
    }
    Browser::default().send(
        "GET",
        &trusting.at("/"),
        &["Forwarded: for=6.6.6.6, proto=http;for=\"[2001:db8::1]:80\""],
        "",
    );
    assert_eq!(app.last().header("X-Forwarded-For"), Some("2001:db8::1"));
}

#[test]
fn an_app_mounted_elsewhere_has_its_locations_and_cookies_rewritten() {
    let app = Mock::start();
    let gateway = local_gateway(
        &app.url(),
        "url = '$URL/public/wiki/'\nupstream_path = '/inner/'\nupstream_host = 'internal'",
    );
    let mut browser = gateway.log_in("alice");
    let mut answered = |header: String| {
        let name = header.split(':').next().unwrap().to_owned();
        app.answer(move |_| reply("200 OK", &[&header], ""));
        browser
            .get(&gateway.at("/public/wiki/a%2Fb?q=/inner/"))
            .header(&name)
            .unwrap()
            .replace(&gateway.at(""), "US")
    };
    for (sent, seen) in [
        ("Location: APP/inner/next?a=1#b", "US/public/wiki/next?a=1#b"),
        ("Location: /inner", "/public/wiki"),
        ("Location: /innermost", "/innermost"),
        ("Location: next?to=//x/inner/", "next?to=//x/inner/"),
        ("Location: https://other.example/inner/", "https://other.example/inner/"),
        ("Content-Location: /inner/a", "/public/wiki/a"),
        ("Refresh: 5; url=APP/inner/a", "5; url=US/public/wiki/a"),
        (
            "Set-Cookie: a=/inner; Path=/inner/x; Domain=app.internal; HttpOnly",
            "a=/inner; Path=/public/wiki/x; HttpOnly",
        ),
        ("Set-Cookie: a=1; path=/; domain=127.0.0.1", "a=1; path=/; domain=127.0.0.1"),
    ] {
        assert_eq!(answered(sent.replace("APP", &app.url())), seen);
    }
    assert_eq!(
        (app.last().target(), app.last().header("Host")),
        ("/inner/a%2Fb?q=/inner/", app.url().strip_prefix("http://"))
    );
    gateway.assert_refused(
        &browser.get(&gateway.at("/public/wiki/../wiki/a")),
        "ambiguous-path",
        "",
    );

    assert_eq!(
        browser.get(&gateway.at("/public/wiki?a")).location(),
        gateway.at("/public/wiki/?a")
    );

    let root = local_gateway(&app.url(), "upstream_path = '/inner/'");
    root.assert_refused(
        &root.log_in("alice").get(&root.at("/%2e%2e/secret")),
        "ambiguous-path",
        "upstream_path",
    );
}

#[test]
fn an_upload_does_not_outlive_its_session() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), "");
    let mut browser = gateway.log_in("alice");
    let mut client = Wire::connect(gateway.port());
    client.send(format!(
        "PUT / HTTP/1.1\r\nCookie: {}\r\nContent-Length: 2\r\n\r\na",
        browser.cookie_for("127.0.0.1")
    ));
    eventually("the upload has begun", || app.connections() == 1);
    browser.get(&gateway.at("/_sso/logout"));
    client.send("b");
    gateway.assert_refused(&client.message().unwrap(), "access-denied", "during the upload");
    assert!(app.requests().is_empty());
}

#[test]
fn taking_a_prefix_off_never_makes_a_redirect_to_another_host() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), &format!("upstream_path = '/slash/'\n{PUBLIC}"));
    let here = url::Url::parse(&gateway.at("/")).unwrap();
    for rest in ["/folder/", "//elsewhere.test/", "/\\elsewhere.test/", "/\t/elsewhere.test/"] {
        let headers = [format!("Location: /slash{rest}"), format!("Refresh: 0; url=/slash{rest}")];
        app.answer(move |_| reply("302 Found", &[&headers[0], &headers[1]], ""));
        let answer = Browser::default().get(here.as_str());
        for address in [answer.location(), &answer.header("Refresh").unwrap()["0; url=".len()..]] {
            assert_eq!(here.join(address).unwrap().origin(), here.origin(), "{address}");
            assert!(address.ends_with(rest) && !address.contains("/slash"));
        }
    }
}
