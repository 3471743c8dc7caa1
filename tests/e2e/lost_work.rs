//! Held forms, requests that cannot log in, loops and the chooser. `in_chromium` has the same in a browser.

use crate::support::*;

/// A browser whose session has ended without a logout, as after expiry.
fn lapsed(site: &Destination, name: &str) -> Browser {
    let browser = site.log_in(&assertion(name));
    browser.clone().get(&site.at("/_sso/logout"));
    browser
}

/// Posts a form, and returns the TARGET with which the browser is sent to log in.
fn post_form(site: &Destination, browser: &mut Browser) -> String {
    let headers =
        ["Content-Type: multipart/form-data; boundary=b", &format!("Origin: {}", site.at(""))];
    parameter(
        browser.send("POST", &site.at("/wiki/save?id=1"), &headers, b"essay \xe9\0").location(),
        "TARGET",
    )
}

fn return_as(site: &Destination, browser: &mut Browser, name: &str, target: &str) -> Message {
    site.will_answer(&assertion(name));
    browser.browse(&site.consumer_url(target, &artifact_of(ISSUER)))
}

#[test]
fn a_form_posted_after_expiry_is_delivered_once_byte_for_byte() {
    let site = Destination::plain("");
    for mut browser in [lapsed(&site, "alice"), Browser::default()] {
        let target = post_form(&site, &mut browser);
        let mut reloading = browser.clone();
        assert_eq!(return_as(&site, &mut browser, "alice", &target).text(), "app");
        let seen = site.app.last();
        assert_eq!(
            (seen.start.as_str(), seen.body.as_slice()),
            ("POST /wiki/save?id=1 HTTP/1.1", b"essay \xe9\0".as_slice())
        );
        assert_eq!(
            [seen.header("Content-Type"), seen.header("Origin")],
            [Some("multipart/form-data; boundary=b"), Some(&site.at(""))]
        );
        reloading.cookies.extend(browser.cookies);
        reloading.get(&target);
        assert_eq!(site.app.last().start, "GET /wiki/save?id=1 HTTP/1.1");
    }
}

#[test]
fn a_held_form_is_not_delivered_for_another_account_browser_or_url_nor_past_a_rule() {
    let site = Destination::plain(
        "[[app.rule]]\npath = '/wiki/save'\nmethods = ['POST']\nrequire = { account = ['alice'] }",
    );
    let mut browser = lapsed(&site, "alice");
    let target = post_form(&site, &mut browser);
    site.gateway.assert_refused(
        &return_as(&site, &mut Browser::default(), "alice", &target),
        "form-lost",
        "another browser",
    );
    site.gateway.assert_refused(
        &return_as(&site, &mut browser, "bob", &target),
        "form-lost",
        "another account",
    );

    browser.get(&site.at("/_sso/logout"));
    let target = post_form(&site, &mut browser);
    site.gateway.assert_refused(
        &return_as(&site, &mut browser, "alice", &target),
        "form-lost",
        "another account",
    );

    let mut browser = Browser::default();
    let target = post_form(&site, &mut browser);
    site.gateway.assert_refused(
        &return_as(&site, &mut browser, "alice", &target.replace("save", "delete")),
        "form-lost",
        "another URL",
    );
    let mut browser = Browser::default();
    let target = post_form(&site, &mut browser);
    site.gateway.assert_refused(
        &return_as(&site, &mut browser, "bob", &target),
        "access-denied",
        "account",
    );
    assert!(site.app.requests().is_empty());
}

#[test]
fn where_a_form_cannot_be_held_the_page_says_so() {
    let site =
        Destination::start(Extra { site: "[session]\nmax_held_form = 10", ..Extra::default() });
    let own = format!("Origin: {}", site.at(""));
    let send = |method, header: &str, body| {
        Browser::default().send(method, &site.at("/wiki/"), &[header], body)
    };
    for (page, cause) in [
        (send("POST", &own, "12345678901"), "max_held_form"),
        (send("POST", "Origin: https://evil.example", "a"), "came from"),
        (send("POST", "Sec-Fetch-Site: same-site", "a"), "came from"),
        (send("POST", "Accept: text/html", "a"), "came from"),
        (send("PUT", &own, "a"), "PUT"),
    ] {
        site.gateway.assert_refused(&page, "form-not-held", cause);
        assert_contains(&page.text(), "was not delivered or kept");
    }
    assert_eq!(send("POST", &own, "1234567890").status(), 302);
}

#[test]
fn scripts_images_and_websockets_get_a_401_with_a_login_address_and_leave_nothing_behind() {
    let site = Destination::plain("");
    let own = format!("Origin: {}", site.at(""));
    for (method, headers) in [
        ("POST", vec!["Sec-Fetch-Mode: cors", "Accept: text/html", &own]),
        ("GET", vec!["X-Requested-With: XMLHttpRequest"]),
        ("GET", vec!["Accept: image/png,*/*"]),
        ("GET", vec!["Accept: application/json"]),
        ("GET", vec!["Accept: */*", "User-Agent: Mozilla/5.0 Gecko/20100101 Firefox/140.0"]),
        ("GET", vec!["Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Key: a2V5"]),
    ] {
        let response = Browser::default().send(method, &site.at("/wiki/api"), &headers, "");
        assert_eq!((response.status(), response.header("Set-Cookie")), (401, None), "{headers:?}");
        assert_eq!(
            serde_json::from_slice::<serde_json::Value>(&response.body).unwrap()["login_url"],
            response.location()
        );
        assert_eq!(
            parameter(Browser::default().get(response.location()).location(), "TARGET"),
            site.at("/wiki/api")
        );
    }
}

#[test]
fn a_loop_stops_at_a_page_that_names_the_cause() {
    let site = Destination::plain("");
    site.responder.answer(|request| {
        reply(
            "302 Found",
            &[&format!("Location: {}", decode(between(request.target(), "TARGET=", "&")))],
            "",
        )
    });
    site.gateway.assert_refused(
        &Browser::default().browse(&site.at("/wiki/")),
        "login-loop",
        "login_url",
    );

    for _ in 0..3 {
        assert_eq!(Browser::default().get(&site.at("/wiki/")).status(), 302);
        assert_eq!(site.offer(&assertion("alice")).status(), 302);
    }
    site.gateway.assert_refused(
        &Browser::default().get(&site.at("/wiki/")),
        "no-cookie",
        "never comes back",
    );
    for _ in 0..5 {
        site.log_in(&assertion("alice")).get(&site.at("/wiki/"));
        assert_eq!(Browser::default().get(&site.at("/wiki/")).status(), 302);
    }
}

#[test]
fn pages_carry_the_operators_brand_within_their_policy() {
    let setup = Setup::new();
    setup.write("logo.svg", "<svg/>");
    setup.write("brand.css", "h1 { color: teal }\r\n");
    let gateway = setup.serve("[pages]\nname = 'A & B'\nlogo = 'logo.svg'\nstylesheet = 'brand.css'\nhelp = 'Call <4357>.'");
    let page = Browser::default().get(&gateway.at("/missing"));
    for expected in ["A &#38; B</header>", &base64("<svg/>"), "color: teal", "Call &#60;4357&#62;."]
    {
        assert_contains(&page.text(), expected);
    }
    let hash =
        base64(openssl::sha::sha256(between(&page.text(), "<style>", "</style>").as_bytes()));
    assert_contains(page.header("Content-Security-Policy").unwrap(), &hash);
}
