//! What the app is told about a person, and what a client cannot tell it.

use crate::support::*;

#[test]
fn every_placeholder_is_filled() {
    let site = Destination::plain(
        "headers = { X-All = '{account}|{subject}|{uid}|{issuer}|{partner}|{auth_method}|{attr.groups}' }",
    );
    site.log_in(&with_attribute(&assertion("uid=alice,dc=org"), "groups", &["a", "b"]))
        .get(&site.at("/wiki/"));
    assert_eq!(
        site.app.last().header("X-All"),
        Some("alice|uid=alice,dc=org|alice|burns.example.org|burns|urn:example:password|a;b")
    );
}

#[test]
fn a_clients_copies_are_removed_on_every_route_however_they_are_spelled() {
    let site = Destination::start(Extra {
        role: PLAIN,
        app: "headers = { X-Remote-User = '{account}', X-Absent = '{attr.absent}' }
              [[app.rule]]\npath = '/wiki/open/'\npublic = true
              [[app]]\nname = 'other'\nurl = '$URL/other/'\nupstream = '$UPSTREAM'\nlogin = ['burns']",
        ..Extra::default()
    });
    let forged = [
        "X-Remote-User: evil",
        "x-remote-user: evil",
        "X_REMOTE_USER: evil",
        "X.Remote_User: evil",
        "X-Absent: evil",
        "x_absent: evil",
        "X-Original-URL: /evil",
        "X_Forwarded_For: evil",
        "Proxy: evil",
        "X-Remote-Users: harmless",
    ];
    let (mut alice, mut nobody) = (site.log_in(&assertion("alice")), Browser::default());
    for (is_alice, path, account) in [
        (true, "/wiki/", Some("alice")),
        (true, "/wiki/open/", Some("alice")),
        (false, "/wiki/open/", None),
        (true, "/other/", None),
    ] {
        let browser = if is_alice { &mut alice } else { &mut nobody };
        assert_eq!(browser.send("GET", &site.at(path), &forged, "").text(), "app");
        let seen = site.app.last();
        assert!(!format!("{:?}", seen.headers).contains("evil"), "{path}: {:?}", seen.headers);
        assert_eq!((seen.header("X-Remote-User"), seen.header("X-Absent")), (account, None));
        assert_eq!(seen.header("X-Remote-Users"), Some("harmless"));
    }
}

#[test]
fn neither_connection_nor_a_trailer_can_touch_our_headers() {
    let site = Destination::plain("");
    let cookie = site.log_in(&assertion("alice")).cookie_for("127.0.0.1");
    exchange(
        site.gateway.port(),
        format!(
            "POST /wiki/ HTTP/1.1\r\nHost: a\r\nCookie: {cookie}\r\nConnection: X-Remote-User, x-forwarded-for, Host, X-Hop\r\nX-Hop: 1\r\n\
         Trailer: X-Remote-User\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nX-Remote-User: evil\r\n\r\n"
        ),
    );
    let seen = site.app.last();
    assert_eq!(
        (seen.header("X-Remote-User"), seen.header("X-Forwarded-For")),
        (Some("alice"), Some("127.0.0.1"))
    );
    assert_eq!(
        (seen.header("Connection"), seen.header("X-Hop"), seen.text().as_str()),
        (None, None, "a")
    );
    assert_eq!(seen.trailers, []);
}

#[test]
fn our_cookies_never_reach_the_app_and_the_app_cannot_set_them() {
    let site = Destination::plain("");
    let mut browser = site.log_in(&assertion("alice"));
    let ours = browser.cookie_for("127.0.0.1");
    browser.get(&site.at("/wiki/"));
    assert_eq!(site.app.last().header("Cookie"), None);

    let forged = format!("Set-Cookie: {}=chosen; Path=/", ours.split('=').next().unwrap());
    site.app.answer(move |_| reply("200 OK", &["Set-Cookie: a=1", &forged, "Set-Cookie: b=2"], ""));
    let response = Browser::default().send(
        "GET",
        &site.at("/wiki/"),
        &[&format!("Cookie: a=\"1 2\"; {ours};samlgateway=3"), "Cookie: __Host-samlgate=4; b"],
        "",
    );
    assert_eq!(site.app.last().header("Cookie"), Some("a=\"1 2\"; samlgateway=3; b"));
    assert_eq!(response.all("Set-Cookie"), ["a=1", "b=2"]);
}

#[test]
fn a_value_cannot_leave_its_header_or_pass_for_another_value() {
    let site = Destination::plain("headers = { X-Values = '{attr.v}' }");
    let values = ["a&#13;&#10;X-Admin: 1", "x;admin", "Åsa &amp; Co", "100%", "%C3%85sa"];
    site.log_in(&with_attribute(&assertion("alice"), "v", &values)).get(&site.at("/wiki/"));
    let seen = site.app.last();
    assert_eq!(
        seen.header("X-Values"),
        Some("a%0D%0AX-Admin: 1;x%3Badmin;%C3%85sa & Co;100%;%25C3%2585sa")
    );
    assert_eq!(seen.header("X-Admin"), None);
}
