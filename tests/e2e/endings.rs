//! Nothing that was derived from a session outlives it.

use std::sync::{Mutex, mpsc};

use crate::support::*;

fn revoke(gateway: &Gateway, account: &str) {
    run(gateway.setup.command().args(["sessions", "revoke", "--account", account]), "").success();
}

fn begin(gateway: &Gateway, browser: &Browser, start: &str, headers: &str) -> Wire {
    let mut wire = Wire::connect(gateway.port());
    wire.send(format!(
        "{start} HTTP/1.1\r\nCookie: {}\r\n{headers}\r\n",
        browser.cookie_for("127.0.0.1")
    ));
    wire
}

#[test]
fn no_websocket_opens_at_the_apps_logout_url() {
    let app = Mock::raw(websocket_app);
    let gateway = local_gateway(&app.url(), "logout = ['/logout']");
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Key: a\r\n\
                   Sec-WebSocket-Protocol: chat\r\n";
    for path in ["/logout", "/logout;/../socket", "/%6Cogout", "/a/../LOGOUT/"] {
        let mut bob = gateway.log_in("bob");
        let answer = begin(&gateway, &bob, &format!("GET {path}"), upgrade).message().unwrap();
        gateway.assert_refused(&answer, "bad-request", "logout URL");
        assert_eq!(bob.get(&gateway.at("/")).status(), 302);
    }
    let mut socket = begin(&gateway, &gateway.log_in("bob"), "GET /socket", upgrade);
    assert_eq!(socket.head().unwrap().status(), 101);
    revoke(&gateway, "bob");
    socket.assert_closed();
}

#[test]
fn an_endless_answer_at_the_apps_logout_url_is_cut() {
    let app = Mock::raw(|mut wire| {
        wire.head();
        wire.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nbye\r\n");
        wire.0.get_ref().set_read_timeout(None).unwrap();
        wire.head();
    });
    let gateway = local_gateway(&app.url(), "logout = ['/logout']");
    let mut stream = begin(&gateway, &gateway.log_in("bob"), "GET /logout", "");
    assert_eq!(stream.head().unwrap().status(), 200);
    assert_eq!(stream.chunk().unwrap(), b"bye");
    stream.assert_closed();
}

#[test]
fn a_form_that_the_guard_is_still_reading_is_not_delivered_after_the_end() {
    let site = Destination::plain("post_to_target = ['/wiki/in']");
    for (is_revoked, status, delivered) in [(true, 403, 0), (false, 200, 1)] {
        let alice = site.log_in(&assertion("alice"));
        let mut wire = begin(
            &site.gateway,
            &alice,
            "POST /wiki/in",
            "Expect: 100-continue\r\nContent-Length: 3\r\n",
        );
        assert_eq!(wire.head().unwrap().status(), 100);
        if is_revoked {
            revoke(&site.gateway, "alice");
        }
        wire.send("a=1");
        assert_eq!(wire.message().unwrap().status(), status);
        assert_eq!(site.app.connections(), delivered);
    }
}

#[test]
fn a_long_poll_is_not_answered_after_the_end() {
    let app = Mock::start();
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    app.answer(move |_| {
        released.lock().unwrap().recv().unwrap();
        reply("200 OK", &[], "news")
    });
    let gateway = local_gateway(&app.url(), "");
    let [mut alice, mut bob] =
        ["alice", "bob"].map(|name| begin(&gateway, &gateway.log_in(name), "GET /poll", ""));
    eventually("both wait", || app.requests().len() == 2);
    revoke(&gateway, "bob");
    (0..2).for_each(|_| release.send(()).unwrap());
    assert_eq!(alice.message().unwrap().text(), "news");
    gateway.assert_refused(&bob.message().unwrap(), "access-denied", "session ended");
}

#[test]
fn a_session_id_in_the_url_is_tied_like_its_cookie_and_never_logged() {
    let app = Mock::start();
    app.answer(|_| {
        reply("200 OK", &["Set-Cookie: JSESSIONID=hers", "Set-Cookie: PHPSESSID=hers"], "")
    });
    let gateway = local_gateway(
        &app.url(),
        &format!("cookies = ['JSESSIONID', 'PHPSESSID', 'sid']\n{PUBLIC}"),
    );
    let mut alice = gateway.log_in("alice");
    alice.get(&gateway.at("/"));
    let others = [gateway.log_in("bob"), Browser::default()];
    for (sent, for_others) in [
        ("/page;jsessionid=hers", "/page"),
        ("/a;v=1;JSessionID=hers/b?sid=1", "/a;v=1/b?sid=1"),
        ("/page%3Bjsessionid=hers?", "/page?"),
        ("/page?a=1&PHPSESSID=hers&b=2", "/page?a=1&b=2"),
        ("/page?+%50HPSESSID=hers", "/page"),
    ] {
        alice.get(&gateway.at(sent));
        assert_eq!(app.last().target(), sent);
        for other in &others {
            other.clone().get(&gateway.at(sent));
            assert_eq!(app.last().target(), for_others);
        }
    }
    gateway.process.wait_for(&["path=\"/page;jsessionid=\""]);
    assert!(!gateway.process.output().contains("hers"));
}

#[test]
fn a_tied_cookie_does_not_come_back_with_the_next_login_of_the_same_person() {
    let site = modern("saml2", "", "cookies = ['SID']");
    site.app.answer(|request| match request.target() {
        "/wiki/set" => reply("200 OK", &["Set-Cookie: SID=hers; Path=/"], ""),
        _ => reply("200 OK", &[], request.header("Cookie").unwrap_or_default()),
    });
    let by_back_channel = || {
        let request =
            sign(&message2("LogoutRequest", "", "<saml:NameID>alice</saml:NameID>"), "burns");
        Browser::default().send(
            "POST",
            &site.at("/_sso/saml2/slo"),
            &["Content-Type: text/xml"],
            envelope(&request),
        );
    };
    let endings: [(&dyn Fn(), &str); 3] =
        [(&|| (), "SID=hers"), (&by_back_channel, ""), (&|| revoke(&site.gateway, "alice"), "")];
    for (end, seen) in endings {
        let mut first = Begun::at(&site, "/wiki/");
        first.answer("alice", |xml| xml);
        first.browser.get(&site.at("/wiki/set"));
        end();
        let mut second = Begun::by(first.browser, &site, "/_sso/login?target=/wiki/");
        second.answer("alice", |xml| xml);
        let page = second.browser.get(&site.at("/wiki/"));
        assert_eq!((page.status(), page.text().as_str()), (200, seen));
    }
}

#[test]
fn a_cas_ticket_ends_with_its_session_and_meets_renew_only_if_its_login_did() {
    let site =
        Source::start(Extra { role: "cas_services = ['https://a.test/']", ..Extra::default() });
    let service = encode("https://a.test/");
    for (at_login, is_revoked, at_validation, status) in [
        ("", false, "", "samlp:Success"),
        ("", true, "", "samlp:RequestDenied"),
        ("", false, "&renew=true", "samlp:RequestDenied"),
        ("&renew=true", false, "&renew=true", "samlp:Success"),
    ] {
        let login = site.gateway.at(&format!("/_sso/cas/login?service={service}{at_login}"));
        let ticket = parameter(site.gateway.log_in("alice").get(&login).location(), "ticket");
        if is_revoked {
            revoke(&site.gateway, "alice");
        }
        let validation =
            site.gateway.at(&format!("/_sso/cas/samlValidate?TARGET={service}{at_validation}"));
        let answer = Browser::default().send(
            "POST",
            &validation,
            &[],
            envelope(&artifact_request(&[&ticket])),
        );
        assert_contains(&answer.text(), status);
    }
}

#[test]
fn a_ws_federation_clean_up_that_ends_nothing_says_so() {
    let site = modern("saml2", "", "");
    let mut login = Begun::at(&site, "/wiki/");
    login.answer("alice", |xml| xml);
    let url = site.at("/_sso/wsfed?wa=wsignoutcleanup1.0");
    let receipt_alone = format!("Cookie: samlgate-{}.app.AAAAAAAA=a", site.gateway.port());
    for page in
        [login.browser.get(&url), Browser::default().send("GET", &url, &[&receipt_alone], "")]
    {
        assert_contains(&page.text(), "No session was ended");
    }
    assert_eq!(login.browser.get(&site.at("/wiki/")).text(), "app");
}
