//! `/_sso/auth` behind real nginx and Caddy, set up by the recipes in the manual.

use std::process::Command;

use crate::support::*;

const RULES: &str = "upstream = []\nheaders = { X-Remote-User = '{account}' }
    [[app.rule]]\npath = '/static'\npublic = true
    [[app.rule]]\npath = '/open'\npublic = true\n[[app.rule]]\npath = '/gold'\nrequire = { 'attr.level' = ['gold'] }
    [[app.rule]]\npath = '/open/save'\nmethods = ['POST']";

fn recipe(language: &str, gateway: &Gateway, app: u16) -> String {
    let page = std::fs::read_to_string(repository().join("docs/apps.md")).unwrap();
    let text = between(&page, &format!("```{language}\n"), "```");
    swap(
        &swap(text, "127.0.0.1:8443", &format!("127.0.0.1:{}", gateway.port())),
        "127.0.0.1:8080",
        &format!("127.0.0.1:{}", app),
    )
}

/// The recipes' app, and two that are public.
fn gateway() -> Gateway {
    let mut setup = Setup::new();
    setup.url = "https://wiki.example.org".to_owned();
    let public = |name, url| {
        format!(
            "[[app]]\nname = '{name}'\nurl = '{url}'\nupstream = []\nlogin = ['local']\n{PUBLIC}"
        )
    };
    let apps = [
        RULES.to_owned(),
        public("www", "https://www.test/"),
        public("port", "https://wiki.example.org:8444/"),
    ];
    setup.serve(&format!("trusted_proxies = ['127.0.0.1']\n{}", local_config("", &apps.join("\n"))))
}

/// The proxy at `front` speaks plain HTTP, as if TLS had ended before it.
fn exercise(gateway: &Gateway, front: u16, app: &Mock) {
    let mut nobody = Browser { default_port: Some(front), ..Browser::default() };
    let mut alice = nobody.clone();
    let mut bob = nobody.clone();
    bob.post(&gateway.at("/_sso/login"), &[("username", "bob"), ("password", "wonderland")]);

    assert_eq!(alice.browse(&gateway.at("/gold/a?b=c&d=e")).text(), "app");
    assert_eq!(app.last().target(), "/gold/a?b=c&d=e");
    assert_eq!(app.last().header("X-Remote-User"), Some("alice"));
    alice.send("POST", &gateway.at("/gold"), &["X-Remote-User: evil", "Cookie: a=1"], "body");
    assert_eq!(app.last().header("X-Remote-User"), Some("alice"));
    assert_eq!(app.last().header("Cookie"), Some("a=1"));
    assert_eq!(app.last().text(), "body");

    assert_eq!(
        nobody.send("GET", &gateway.at("/open"), &["X-Remote-User: evil"], "").text(),
        "app"
    );
    assert_eq!(app.last().header("X-Remote-User").unwrap_or_default(), "");
    for header in [
        "X_Remote_User: evil",
        "X-Original-URL: /evil",
        "X-Original-URI: /evil",
        "X_Original_URL: /evil",
        "X.Rewrite.URL: /evil",
        "X_Forwarded_For: evil",
        "X_Real_IP: evil",
        "Proxy: evil",
        "X-Forwarded-Host: evil",
        "X-Forwarded-For: evil",
        "X-Forwarded-Prefix: /evil",
        "Connection: Upgrade\r\nUpgrade: evil",
        "Connection: Upgrade\r\nUpgrade: evil\r\nUpgrade: websocket",
        "X-Real-IP: evil",
        "Forwarded: for=evil",
    ] {
        nobody.send("GET", &gateway.at("/open"), &[header], "");
        assert!(!format!("{:?}", app.requests()).contains("evil"), "{header}");
    }
    let claims =
        ["X-Forwarded-For: 192.0.2.1", "Forwarded: for=192.0.2.1", "X-Forwarded-Proto: http"];
    assert_eq!(alice.send("GET", &gateway.at("/"), &claims, "").text(), "app");

    let delivered = app.requests().len();
    assert_eq!(bob.send("GET", &gateway.at("/gold"), &claims, "").status(), 403);
    assert_contains(&gateway.process.wait_for(&["access-denied"]), "client=127.0.0.1 ");
    assert!(!gateway.process.output().contains("192.0.2.1"));
    assert_eq!(
        nobody.send("GET", &gateway.at("/"), &["Accept: application/json"], "").status(),
        401
    );
    assert_eq!(alice.get(&gateway.at("/_sso/auth")).status(), 404);
    for header in [
        "Host: www.test",
        "Host: wiki.example.org:8444",
        "X-Forwarded-Host: www.test",
        "X-Original-URL: https://wiki.example.org/open",
        "X-Forwarded-Uri: /open",
        "X-Original-URI: /open",
    ] {
        let answer = nobody.send("GET", &gateway.at("/gold"), &[header], "");
        // Caddy answers for a host that it does not know with an empty 200.
        assert!([302, 403].contains(&answer.status()) || answer.body.is_empty(), "{header}");
    }
    assert_eq!(
        alice.send("GET", &gateway.at("/open"), &["X-Rewrite-URL: /gold"], "").status(),
        403
    );
    assert_eq!(nobody.post(&gateway.at("/gold"), &[]).status(), 403);
    assert_eq!(nobody.send("GET", &gateway.at("/"), &["Sec-Fetch-Mode: cors"], "").status(), 401);
    assert_eq!(nobody.get(&gateway.at(&format!("/?{}", "%".repeat(2000)))).status(), 302);
    for header in ["X-Forwarded-Method: GET", "X-Original-Method: GET"] {
        assert_eq!(
            nobody.send("POST", &gateway.at("/open/save"), &[header], "").status(),
            403,
            "{header}"
        );
    }
    for path in ["/open/../gold", "/open/%c0%ae%c0%ae/gold", "//open/gold"] {
        assert_eq!(bob.get(&gateway.at(path)).status(), 403, "{path}");
    }
    assert_eq!(bob.send("MOVE", &gateway.at("/a"), &["Destination: /gold/a"], "").status(), 403);
    assert_eq!(app.requests().len(), delivered);
}

/// A front proxy, and whatever must be kept for as long as it runs.
type Front = (u16, Box<dyn std::any::Any>);

fn nginx(gateway: &Gateway, app: u16) -> Front {
    let port = Port::reserve();
    let server = format!("listen 127.0.0.1:{}; {}", port.number, recipe("nginx", gateway, app));
    (port.number, Box::new(Nginx::start(port, &server)))
}

fn caddy(gateway: &Gateway, app: u16) -> Front {
    let port = Port::reserve();
    let folder = tempfile::tempdir().unwrap();
    let listening = format!("http://wiki.example.org:{} {{\nbind 127.0.0.1", port.number);
    let site = swap(&recipe("caddyfile", gateway, app), "wiki.example.org {", &listening);
    std::fs::write(
        folder.path().join("Caddyfile"),
        format!("{{\nadmin off\nauto_https off\n}}\n{site}"),
    )
    .unwrap();
    let process = Process::start(
        Command::new("caddy")
            .arg("run")
            .current_dir(&folder)
            .env_clear()
            .env("HOME", folder.path()),
    );
    port.wait_until_open();
    (port.number, Box::new((process, port, folder)))
}

#[test]
fn behind_nginx() {
    let gateway = gateway();
    let app = Mock::start();
    let (front, _nginx) = nginx(&gateway, app.port);
    exercise(&gateway, front, &app);
}

#[test]
fn behind_caddy() {
    let gateway = gateway();
    let app = Mock::start();
    let (front, _caddy) = caddy(&gateway, app.port);
    exercise(&gateway, front, &app);
}

#[test]
fn neither_recipe_lets_an_unread_body_become_a_request() {
    let smuggled = "GET /admin/users HTTP/1.1\r\n\r\n";
    let sized = format!("Content-Length: {}\r\n\r\n{smuggled}", smuggled.len());
    let chunked = format!(
        "Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{smuggled}\r\n0\r\n\r\n",
        smuggled.len()
    );
    for start in [nginx, caddy] {
        let gateway = gateway();
        let python = RealApp::python();
        let (front, _proxy) = start(&gateway, python.port.number);
        for upgrade in [
            "",
            "Connection: Upgrade\r\nUpgrade: websocket\r\n",
            "Connection: Upgrade\r\nUpgrade: h2c\r\n",
        ] {
            for body in [&sized, &chunked] {
                // The folder exists, so the server answers with a redirect and keeps the connection.
                exchange(
                    front,
                    format!("GET /static HTTP/1.1\r\nHost: wiki.example.org\r\n{upgrade}{body}"),
                );
            }
        }
        let mut alice = Browser { default_port: Some(front), ..Browser::default() };
        assert_eq!(alice.browse(&gateway.at("/admin/users?own")).text(), "/admin/users\n");
        assert_contains(&python.process.wait_for(&["/admin/users"]), "?own");
        python.process.wait_for(&["GET /static"]);
    }
}

#[test]
fn both_recipes_pass_a_websocket() {
    for start in [nginx, caddy] {
        let gateway = gateway();
        let app = Mock::raw(websocket_app);
        let (front, _proxy) = start(&gateway, app.port);
        let mut wire = Wire::connect(front);
        wire.send(
            "GET /open HTTP/1.1\r\nHost: wiki.example.org\r\nConnection: Upgrade\r\nUpgrade: WebSocket\r\n\
             Sec-WebSocket-Key: a\r\nSec-WebSocket-Protocol: chat\r\n\r\n",
        );
        assert_eq!(wire.head().unwrap().status(), 101);
    }
}

#[test]
fn only_a_trusted_proxy_may_ask_and_only_about_our_hosts() {
    let ask = |gateway: &Gateway, url: &str| {
        gateway.log_in("alice").send(
            "GET",
            &gateway.at("/_sso/auth"),
            &[&format!("X-Original-URL: {url}")],
            "",
        )
    };
    let untrusting = local_gateway("", RULES);
    untrusting.assert_refused(
        &ask(&untrusting, &untrusting.at("/")),
        "unknown-caller",
        "trusted_proxies",
    );
    let gateway =
        Gateway::start(&format!("trusted_proxies = ['127.0.0.1']\n{}", local_config("", RULES)));
    gateway.assert_refused(
        &ask(&gateway, "http://other.example/open"),
        "not-found",
        "other.example",
    );
    assert_eq!(ask(&gateway, &gateway.at("/")).header("X-Remote-User"), Some("alice"));
}

#[test]
fn while_redis_is_away_only_public_pages_are_allowed() {
    let closed = Port::reserve();
    let store = format!("[store]\nredis = 'redis://127.0.0.1:{}'", closed.number);
    let gateway = Gateway::start(&format!(
        "trusted_proxies = ['127.0.0.1']\n{}\n{store}",
        local_config("", RULES)
    ));
    let cookie = format!("Cookie: samlgate-{}={}", gateway.port(), "A".repeat(64));
    let ask = |path| {
        Browser::default()
            .send(
                "GET",
                &gateway.at("/_sso/auth"),
                &[&cookie, &format!("X-Original-URL: {}", gateway.at(path))],
                "",
            )
            .status()
    };
    assert_eq!(["/open", "/"].map(ask), [200, 503]);
}

#[test]
fn an_app_that_the_gateway_proxies_is_not_described_to_anyone() {
    let secret = "headers = { X-Gateway-Secret = 'secret' }";
    for (upstream, status, told) in
        [("'http://127.0.0.1:1'", 403, None), ("[]", 200, Some("secret"))]
    {
        let config = local_config("", &format!("upstream = {upstream}\n{secret}"));
        let gateway = Gateway::start(&format!("trusted_proxies = ['127.0.0.1']\n{config}"));
        let original = format!("X-Original-URL: {}", gateway.at("/"));
        let answer =
            gateway.log_in("alice").send("GET", &gateway.at("/_sso/auth"), &[&original], "");
        assert_eq!((answer.status(), answer.header("X-Gateway-Secret")), (status, told));
        if told.is_none() {
            gateway.assert_refused(&answer, "not-found", "upstream = []");
        }
    }
}

#[test]
fn a_websocket_scheme_stands_for_the_http_one() {
    let gateway = gateway();
    for (scheme, path, status) in
        [("wss", "/open", 200), ("wss", "/gold", 401), ("ws", "/open", 403)]
    {
        let request = format!(
            "GET /_sso/auth HTTP/1.1\r\nX-Forwarded-Proto: {scheme}\r\n\
             X-Forwarded-Host: wiki.example.org\r\nX-Forwarded-Uri: {path}\r\n\r\n"
        );
        assert_eq!(exchange(gateway.port(), request).status(), status, "{scheme} {path}");
    }
}
