//! Pages on other origins.

use crate::support::*;

const LISTED: &str = "Origin: https://spa.test";
const PREFLIGHT: &str = "Access-Control-Request-Method: POST";

#[test]
fn a_plain_preflight_from_a_listed_origin_passes_with_no_identity_and_learns_only_cors_headers() {
    let app = Mock::start();
    app.answer(|_| {
        reply(
            "200 OK",
            &["Access-Control-Allow-Origin: *", "X-Secret: 1", "Set-Cookie: a=1"],
            "page",
        )
    });
    let gateway = local_gateway(&app.url(), "cors_origins = ['https://SPA.test:443/']");
    for mut browser in [Browser::default(), gateway.log_in("alice")] {
        let answer = browser.send(
            "OPTIONS",
            &gateway.at("/api"),
            &[LISTED, PREFLIGHT, "Authorization: x"],
            "",
        );
        assert_eq!(
            (answer.status(), answer.header("Access-Control-Allow-Origin")),
            (200, Some("*"))
        );
        assert!(
            answer.body.is_empty()
                && answer.header("X-Secret").or(answer.header("Set-Cookie")).is_none()
        );
        assert_eq!(
            ["X-Remote-User", "Authorization"].map(|name| app.last().all(name).len()),
            [0, 0]
        );
    }
    for (method, path, headers, body) in [
        ("OPTIONS", "/api", &["Origin: https://evil.test", PREFLIGHT][..], ""),
        ("OPTIONS", "/api", &[LISTED], ""),
        ("OPTIONS", "/api", &[LISTED, PREFLIGHT], "body"),
        ("OPTIONS", "/api", &[LISTED, PREFLIGHT, "X-HTTP-Method-Override: DELETE"], ""),
        ("OPTIONS", "/api?_method=DELETE", &[LISTED, PREFLIGHT], ""),
        ("OPTIONS", "/api/../x", &[LISTED, PREFLIGHT], ""),
        ("GET", "/api", &[LISTED, PREFLIGHT], ""),
    ] {
        Browser::default().send(method, &gateway.at(path), headers, body);
        assert_eq!(app.requests().len(), 2, "{method} {path} {headers:?}");
    }
    assert_contains(&gateway.reload(|text| swap(text, ":443/", "/app")), "no path or wildcard");
}

#[test]
fn a_listed_origin_can_read_our_answers_and_the_apps_are_left_alone() {
    let app = Mock::start();
    let gateway = local_gateway(
        &app.url(),
        "cors_origins = ['https://spa.test']\n[[app.rule]]\npath = '/no'\nrequire = { account = [] }",
    );
    for (mut browser, path, origin, status, allowed) in [
        (Browser::default(), "/", LISTED, 401, Some("https://spa.test")),
        (Browser::default(), "/", "Origin: https://evil.test", 401, None),
        (gateway.log_in("alice"), "/no", LISTED, 403, Some("https://spa.test")),
        (gateway.log_in("alice"), "/", LISTED, 200, None),
    ] {
        let answer = browser.send("GET", &gateway.at(path), &[origin, "Sec-Fetch-Mode: cors"], "");
        assert_eq!(
            (answer.status(), answer.header("Access-Control-Allow-Origin")),
            (status, allowed)
        );
    }
}

#[test]
fn a_session_is_handed_only_to_a_host_that_lists_the_page() {
    let app = Mock::start();
    let api = |name, origins| {
        format!(
            "\n[[app]]\nname = '{name}'\nurl = 'http://{name}.test:$PORT/'\nupstream = '{}'\nlogin = ['local']\ncors_origins = [{origins}]",
            app.url()
        )
    };
    let gateway =
        Gateway::start(&(local_config(&app.url(), "") + &api("api", "'$URL'") + &api("other", "")));
    let at = |name, path: &str| format!("http://{name}.test:{}{path}", gateway.port());
    let mut browser = gateway.log_in("alice");
    let page = gateway.at("/page");
    let load =
        |browser: &mut Browser| browser.send("GET", &page, &["Upgrade-Insecure-Requests: 1"], "");
    let detour = load(&mut browser);
    let forged = detour.location().replace("api.test", "other.test");
    gateway.assert_refused(&browser.get(&forged), "foreign-target", "");
    assert_eq!(browser.carry_on(&page, detour).text(), "app");
    assert_eq!(load(&mut browser).text(), "app");
    assert_eq!(["api", "other"].map(|name| browser.get(&at(name, "/")).status()), [200, 302]);
}

#[test]
fn a_foreign_frame_passes_through_our_pages_and_never_shows_the_password_form() {
    let site = modern("saml2", "request_binding = 'post'", "");
    site.responder.answer(|_| {
        reply(
            "200 OK",
            &["Content-Type: text/html"],
            "<script>top.postMessage('there', '*')</script>",
        )
    });
    let portal = Mock::start();
    let frame = format!(
        "<script>onmessage = event => document.write(event.data)</script><iframe src='{}'></iframe>",
        site.at("/wiki/")
    );
    portal.answer(move |_| reply("200 OK", &["Content-Type: text/html"], &frame));
    let chromium = Chromium::start();
    chromium.open(&format!("http://localhost:{}/", portal.port));
    chromium.wait_for("there");

    let gateway = local_gateway(&portal.url(), "");
    for (mut browser, path) in
        [(Browser::default(), "/_sso/login"), (gateway.log_in("bob"), "/_sso/logout")]
    {
        let page = browser.send("GET", &gateway.at(path), &["Sec-Fetch-Site: cross-site"], "");
        assert_contains(page.header("Content-Security-Policy").unwrap(), "frame-ancestors 'none'");
    }
}
