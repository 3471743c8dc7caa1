//! What becomes of an app's answer on its way to the browser.

use crate::support::*;

#[test]
fn odd_headers_are_relayed_and_odd_framing_is_not() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), PUBLIC);
    let fetch = |head: String| {
        app.answer(move |_| format!("{head}\r\n\r\nhi"));
        Browser::default().get(&gateway.at("/"))
    };
    let cookies: String = (0..120).map(|number| format!("Set-Cookie: c{number}=1\r\n")).collect();
    let many = fetch(format!("HTTP/1.1 200 OK\r\n{cookies}Content-Length: 2"));
    assert_eq!(many.all("Set-Cookie").len(), 120);
    for odd in [
        "no colon",
        ": no name",
        "Bad Name: x",
        "Näme: x",
        "A : b",
        "A: b\r\n c",
        "A: \x01",
        "Content-Length: 2",
    ] {
        let answer = fetch(format!("HTTP/1.1 200\r\n{odd}\r\nX-Kept: yes\nContent-Length: 2"));
        assert_eq!((answer.header("X-Kept"), answer.text().as_str()), (Some("yes"), "hi"), "{odd}");
    }
    let download = fetch(
        "HTTP/1.1 200\r\nContent-Disposition: attachment; filename=a\x01\r\nContent-Length: 2"
            .into(),
    );
    assert_eq!(download.header("Content-Disposition"), Some("attachment; filename=a_"));
    for framing in
        ["Content-Length: 2\r\nContent-Length: 3", "Content-Length: -2", "Content-Length: 2x"]
    {
        gateway.assert_refused(
            &fetch(format!("HTTP/1.1 200 OK\r\n{framing}")),
            "app-unreachable",
            "",
        );
    }
}

#[test]
fn an_answer_before_the_end_of_an_upload_reaches_the_client() {
    let app = Mock::raw(|mut wire| {
        wire.head();
        wire.exactly(100_000);
        wire.send(reply("413 Too Large", &["Connection: close"], "too much"));
    });
    let gateway = local_gateway(&app.url(), "");
    let mut browser = gateway.log_in("alice");
    for _ in 0..20 {
        assert_eq!(
            browser.send("POST", &gateway.at("/"), &[], vec![0; 8 << 20]).text(),
            "too much"
        );
    }
}

#[test]
fn configured_headers_replace_the_apps_and_cookies_are_secure_under_https() {
    let app = Mock::start();
    app.answer(|_| {
        reply(
            "200 OK",
            &["X-A: 1", "x-a: 2", "Server: old", "Set-Cookie: a=secure", "Set-Cookie: b=1; SECURE"],
            "",
        )
    });
    for (scheme, cookie) in [("http", "a=secure"), ("https", "a=secure; Secure")] {
        let mut setup = Setup::new();
        setup.url = format!("{scheme}://sso.test");
        let settings =
            format!("response_headers = {{ X-A = '3', Server = '', X-New = 'yes' }}\n{PUBLIC}");
        let gateway = setup.serve(&local_config(&app.url(), &settings));
        let answer = exchange(gateway.port(), "GET / HTTP/1.1\r\nHost: sso.test\r\n\r\n");
        assert_eq!(
            ["X-A", "Server", "X-New"].map(|name| answer.header(name)),
            [Some("3"), None, Some("yes")]
        );
        assert_eq!(answer.all("Set-Cookie"), [cookie, "b=1; SECURE"]);
        assert_contains(
            &gateway.reload(|text| swap(text, "X-New", "Content-Length")),
            "does not frame",
        );
    }
}

#[test]
fn check_warns_of_response_headers_that_turn_another_setting_off() {
    let warnings = |settings: &str| {
        let setup = Setup::new();
        setup.configure(&local_config("http://127.0.0.1:1", settings));
        let output = setup.command().arg("check").output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    for (header, setting) in [
        ("Cache-Control = 'no-store, no-transform'", "rewrite_links = true"),
        ("WWW-Authenticate = ''", "basic_auth = { user = '{account}' }"),
    ] {
        let alone = format!("response_headers = {{ {header} }}");
        assert_contains(&warnings(&format!("{alone}\n{setting}")), "take it out");
        assert!(!warnings(&alone).contains("take it out"));
    }
}
