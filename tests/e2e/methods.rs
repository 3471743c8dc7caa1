//! Method overrides, WebDAV's second path, and bodies that an app may leave unread.

use crate::support::*;

const GOLD: &str = "require = { 'attr.level' = ['gold'] }";

#[test]
fn an_override_in_any_spelling_meets_the_rule_on_its_method() {
    let app = Mock::start();
    let gateway = local_gateway(
        &app.url(),
        &format!("[[app.rule]]\npath = '/pages'\nmethods = ['DELETE']\n{GOLD}"),
    );
    let post = |cookie: &str, query: &str, header: &[u8]| {
        let start = format!("POST /pages/1{query} HTTP/1.1\r\nCookie: {cookie}\r\n");
        exchange(gateway.port(), [start.as_bytes(), header, b"\r\n\r\n"].concat())
    };
    let [alice, bob] = ["alice", "bob"].map(|name| gateway.log_in(name).cookie_for("127.0.0.1"));
    let commas = format!("X-HTTP-Method: {}DELETE", ",".repeat(60_000));
    let overrides: [(&str, &[u8]); 10] = [
        ("?+_method=DELETE", b"A: b"),
        ("?_method%00x=DELETE", b"A: b"),
        ("", b"X-HTTP-Method-Override: DELETE,\xff"),
        ("", b"X-HTTP-Method-Override: DELETE\xa0"),
        ("", b"X-HTTP-Method.Override: DELETE"),
        ("", b"X_Method_Override: delete"),
        ("", b"X-HTTP-Method: PUT\r\nX-HTTP-Method: DELETE"),
        ("", commas.as_bytes()),
        ("?_method=DELETE", b"A: b"),
        ("?a=1&.METHOD=%44ELETE", b"A: b"),
    ];
    for (query, header) in overrides {
        gateway.assert_refused(&post(&bob, query, header), "ambiguous-path", "method");
        assert_eq!(post(&alice, query, header).text(), "app");
    }
    assert_eq!(post(&bob, "?_method=PUT", b"X-HTTP-Method-Override: PUT").text(), "app");
}

#[test]
fn a_destination_is_judged_as_a_write_and_its_source_as_a_read() {
    let app = Mock::start();
    let rules = format!(
        "[[app.rule]]\npath = '/dav/admin'\n{GOLD}
         [[app.rule]]\npath = '/read-only'\nmethods = ['PUT']\n{GOLD}
         [[app.rule]]\npath = '/archive'\nmethods = ['DELETE']\n{GOLD}
         [[app.rule]]\npath = '/secret'\nmethods = ['GET']\n{GOLD}"
    );
    let gateway = local_gateway(&app.url(), &rules);
    let mut people = [gateway.log_in("bob"), gateway.log_in("alice")];
    let whole_url = gateway.at("/dav/admin/a");
    for (method, source, destination, statuses) in [
        ("MOVE", "/a", "/b", [200, 200]),
        ("MOVE", "/a", whole_url.as_str(), [403, 200]),
        ("COPY", "/a", "http://elsewhere.test/dav/%61dmin/a", [403, 200]),
        ("COPY", "/a", "/x/%c0%ae%c0%ae/dav/admin/a", [400, 200]),
        ("COPY", "/a", "/read-only/a", [403, 200]),
        ("COPY", "/read-only/a", "/a", [200, 200]),
        ("COPY", "/a", "/archive/a", [403, 200]),
        ("COPY", "/a", "/archive/a\r\nOverwrite: F", [200, 200]),
        ("MOVE", "/archive/a", "/a", [403, 200]),
        ("COPY", "/secret/a", "/a", [403, 200]),
        // A folder takes all that is below it along.
        ("MOVE", "/dav", "/mine", [403, 200]),
        ("COPY", "/mine", "/dav", [403, 200]),
        ("DELETE", "/dav/", "", [403, 200]),
        ("DELETE", "/dav/other", "", [200, 200]),
        ("POST", "/a?_method=MOVE", "/dav/admin/a", [403, 200]),
        ("COPY", "/a", "dav/admin/a", [403, 200]),
        ("COPY", "/a", "../a", [400, 400]),
        ("COPY", "/a", "/b\r\nDestination: /dav/admin/a", [400, 400]),
        ("GET", "/a", "anything", [200, 200]),
    ] {
        let header = format!("Destination: {destination}");
        let answers = people
            .each_mut()
            .map(|person| person.send(method, &gateway.at(source), &[&header], ""));
        assert_eq!(
            answers.map(|answer| answer.status()),
            statuses,
            "{method} {source} {destination}"
        );
    }
}

#[test]
fn a_destination_stays_within_its_app_and_is_mapped_like_the_path() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), "url = '$URL/files/'\nupstream_path = '/'");
    let mut bob = gateway.log_in("bob");
    let mut move_to = |path| {
        bob.send(
            "MOVE",
            &gateway.at("/files/a"),
            &[&format!("Destination: {}", gateway.at(path))],
            "",
        )
    };
    gateway.assert_refused(&move_to("/admin/b"), "access-denied", "Destination");
    assert_eq!(move_to("/files/b").text(), "app");
    assert_eq!(app.last().header("Destination"), Some(gateway.at("/b").as_str()));
}

#[test]
fn a_body_that_pythons_server_leaves_unread_never_becomes_a_request() {
    let python = RealApp::python();
    let gateway =
        local_gateway(&python.port.url(), "[[app.rule]]\npath = '/static/'\npublic = true");
    let public = gateway.at("/static/x");
    for smuggled in ["GET /admin/users HTTP/1.1\r\nRest: ", "GET /admin/users HTTP/1.1\r\n\r\n"] {
        for headers in [&[][..], &["Connection: Upgrade", "Upgrade: websocket"]] {
            assert_eq!(
                Browser::default().send("GET", &public, headers, smuggled).text(),
                "/static/x\n"
            );
            assert_eq!(Browser::default().get(&public).text(), "/static/x\n");
        }
    }
    assert_eq!(
        gateway.log_in("alice").get(&gateway.at("/admin/users?own")).text(),
        "/admin/users\n"
    );
    assert_contains(&python.process.wait_for(&["/admin/users"]), "?own");
}

#[test]
fn only_a_logged_in_users_post_put_or_patch_leaves_its_connection_open() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), PUBLIC);
    let alice = gateway.log_in("alice");
    let nobody = Browser::default();
    for (browser, method, path, body, connection) in [
        (&nobody, "POST", "/", "body", Some("close")),
        (&alice, "GET", "/", "body", Some("close")),
        (&alice, "DELETE", "/", "body", Some("close")),
        (&alice, "OPTIONS", "/", "body", Some("close")),
        (&alice, "POST", "/?_method=GET", "body", Some("close")),
        (&alice, "POST", "/", "body", None),
        (&nobody, "GET", "/", "", None),
    ] {
        browser.clone().send(method, &gateway.at(path), &[], body);
        assert_eq!(app.last().header("Connection"), connection, "{method} {path}");
        assert_eq!(app.last().text(), body);
        if connection.is_some() {
            // The mock would go on reading, so a new connection is the gateway's own choice.
            let before = app.connections();
            browser.clone().get(&gateway.at("/"));
            assert_eq!(app.connections(), before + 1);
        }
    }
}
