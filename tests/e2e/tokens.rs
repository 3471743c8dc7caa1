//! The gateway's own tokens.

use std::process::Command;

use crate::support::*;

const TOKENS: &str =
    "tokens = true\n[[app.rule]]\npath = '/gold'\nrequire = { 'attr.level' = ['gold'] }";

fn call(gateway: &Gateway, path: &str, token: &str) -> Message {
    Browser::default().send(
        "GET",
        &gateway.at(path),
        &[&format!("Authorization: Bearer {token}")],
        "",
    )
}

fn machine_token(gateway: &Gateway, flags: &str) -> String {
    gateway
        .run(format!("tokens create --app app --account robot {flags}").trim())
        .success()
        .trim()
        .to_owned()
}

fn submit(gateway: &Gateway, browser: &mut Browser, field: (&str, &str)) -> Message {
    let url = gateway.at("/_sso/tokens");
    let page = browser.get(&url).text();
    browser.post(&url, &[("csrf", between(&page, "name=\"csrf\" value=\"", "\"")), field])
}

fn own_token(gateway: &Gateway, user: &str) -> String {
    between(
        &submit(gateway, &mut gateway.log_in(user), ("app", "app")).text(),
        "id=\"token\">",
        "<",
    )
    .to_owned()
}

#[test]
fn a_token_opens_one_app_under_its_rules_and_never_reaches_it() {
    let app = Mock::start();
    let other = format!(
        "[[app]]\nname = 'other'\nurl = '$URL/other/'\nupstream = '{}'\nlogin = \
         ['local']\n[[app.rule]]\npath = '/other/'\npublic = true",
        app.url()
    );
    let gateway = local_gateway(&app.url(), &format!("{TOKENS}\n{other}"));
    let token = own_token(&gateway, "bob");
    for credentials in [
        format!("Bearer {token}"),
        format!("token \"{token}\""),
        format!("Basic {}", base64(format!("anyone:{token}"))),
    ] {
        Browser::default().send(
            "GET",
            &gateway.at("/"),
            &[&format!("Authorization: {credentials}")],
            "",
        );
        assert_eq!(
            [app.last().header("X-Remote-User"), app.last().header("Authorization")],
            [Some("bob"), None]
        );
    }
    let denied = call(&gateway, "/gold", &token);
    gateway.assert_refused(&denied, "access-denied", "");
    assert_contains(denied.header("WWW-Authenticate").unwrap(), "insufficient_scope");
    assert_eq!(call(&gateway, "/gold", &own_token(&gateway, "alice")).text(), "app");
    assert_eq!(
        call(&gateway, "/gold", &machine_token(&gateway, "--attr level=gold")).text(),
        "app"
    );

    gateway.assert_refused(&call(&gateway, "/other/", &token), "invalid-token", "is for app `app`");
    gateway.assert_refused(&call(&gateway, "/", &format!("{token}0")), "invalid-token", "unknown");
    gateway.assert_refused(
        &call(&gateway, "/", &machine_token(&gateway, "--lifetime 1ns")),
        "invalid-token",
        "expired",
    );
    assert_contains(call(&gateway, "/_sso/tokens", &token).location(), "/_sso/login");
    let stored = std::fs::read(gateway.setup.folder.path().join("state/store.sqlite-wal")).unwrap();
    let secret = &token[token.len() - 40..];
    assert!(
        !String::from_utf8_lossy(&stored).contains(secret)
            && !gateway.process.output().contains(secret)
    );
}

#[test]
fn a_client_that_asks_for_no_page_gets_a_challenge_and_a_browser_gets_no_dialog() {
    let gateway = local_gateway(&Mock::start().url(), TOKENS);
    let get = |headers: &[&str]| Browser::default().send("GET", &gateway.at("/"), headers, "");
    let challenge = get(&["Accept: */*"]);
    assert_eq!((challenge.status(), challenge.header("Location")), (401, None));
    assert_eq!(challenge.all("WWW-Authenticate"), ["Basic realm=\"app\"", "Bearer realm=\"app\""]);
    assert_eq!(
        get(&["User-Agent: Mozilla/5.0 Gecko/1"]).all("WWW-Authenticate"),
        ["Bearer realm=\"app\""]
    );
    assert_eq!(get(&["Accept: text/html"]).status(), 302);
}

#[test]
fn people_manage_only_their_own_tokens_and_only_from_their_own_page() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), TOKENS);
    let token = own_token(&gateway, "alice");
    let mut alice = gateway.log_in("alice");
    let id =
        between(&alice.get(&gateway.at("/_sso/tokens")).text(), "name=\"revoke\" value=\"", "\"")
            .to_owned();
    assert!(!submit(&gateway, &mut gateway.log_in("bob"), ("revoke", &id)).text().contains(&id));
    gateway.assert_refused(
        &alice.post(&gateway.at("/_sso/tokens"), &[("revoke", &id)]),
        "cross-site",
        "",
    );
    gateway.assert_refused(&submit(&gateway, &mut alice, ("app", "absent")), "access-denied", "");
    assert_eq!(call(&gateway, "/", &token).text(), "app");
    submit(&gateway, &mut alice, ("revoke", &id));
    gateway.assert_refused(&call(&gateway, "/", &token), "invalid-token", "revoked");
    for made in 0..21 {
        assert_eq!(submit(&gateway, &mut alice, ("app", "app")).text().contains("sgt_"), made < 20);
    }
}

#[test]
fn tokens_outlast_a_restart_and_a_logout_but_not_their_owner() {
    let redis = Redis::start("");
    let app = Mock::start();
    for store in [String::new(), format!("[store]\nredis = '{}'", redis.url())] {
        let mut gateway = local_gateway(&app.url(), &format!("{TOKENS}\n{store}"));
        let tokens = [
            own_token(&gateway, "alice"),
            own_token(&gateway, "bob"),
            machine_token(&gateway, "--label backup"),
        ];
        gateway.log_in("alice").get(&gateway.at("/_sso/logout"));
        gateway.restart();
        let working = || tokens.each_ref().map(|token| call(&gateway, "/", token).status() == 200);
        assert_eq!(working(), [true; 3]);
        assert_contains(
            &gateway.run("sessions revoke --account alice").success(),
            "Tokens revoked: 1",
        );
        assert_eq!(working(), [false, true, true]);
        gateway
            .setup
            .write("users.toml", gateway.setup.read("users.toml").replace("'bob'", "'carol'"));
        gateway.reload(str::to_owned);
        assert_eq!(working(), [false, false, true]);
        let listed = gateway.run("tokens list").success();
        assert!(listed.lines().count() == 2 && listed.contains("backup"), "{listed}");
        gateway.run(&format!("tokens revoke {}", between(&listed, "\n", " "))).success();
        assert_eq!(working(), [false; 3]);
    }
}

#[test]
fn a_revocation_at_one_node_cuts_a_stream_at_another_and_a_removed_partner_ends_its_tokens() {
    let redis = Redis::start("");
    let nodes = [(); 2].map(|()| Node::start(&format!("[store]\nredis = '{}'", redis.url())));
    for node in &nodes {
        node.gateway.reload(|text| format!("{text}tokens = true"));
    }
    let create = || {
        nodes[0].gateway.run("tokens create --app wiki --account robot").success().trim().to_owned()
    };
    nodes[1]
        .app
        .answer(|_| "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n".to_owned());
    let mut wire = Wire::connect(nodes[1].gateway.port());
    wire.send(format!("GET / HTTP/1.1\r\nAuthorization: Bearer {}\r\n\r\n", create()));
    assert_eq!(wire.head().unwrap().status(), 200);
    wire.chunk().unwrap();
    nodes[0].gateway.run("tokens revoke --account robot").success();
    wire.assert_closed();

    let token = create();
    let gateway = &nodes[0].gateway;
    assert_eq!(call(gateway, "/", &token).text(), "app");
    gateway.reload(|text| swap(text, "'burns'", "'another'"));
    gateway.reload(|text| swap(text, "'another'", "'burns'"));
    gateway.assert_refused(&call(gateway, "/", &token), "invalid-token", "revoked");
}

#[test]
fn guessing_is_throttled_and_repeating_one_old_token_is_not() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), TOKENS);
    let [in_use, unused] = [(); 2].map(|()| machine_token(&gateway, ""));
    for _ in 0..30 {
        assert_eq!(call(&gateway, "/", &format!("sgt_{:066}", 0)).status(), 401);
    }
    assert_eq!(call(&gateway, "/", &in_use).status(), 200);
    for guess in 1..20 {
        assert_eq!(call(&gateway, "/", &format!("sgt_{guess:066}")).status(), 401);
    }
    gateway.assert_refused(&call(&gateway, "/", &unused), "throttled", "20 wrong tokens");
    assert_eq!(call(&gateway, "/", &in_use).status(), 200);
}

#[test]
fn git_clones_and_pushes_directly_and_by_nginxs_forward_auth() {
    let app = RealApp::scripted("git");
    let direct = local_gateway(&app.port.url(), TOKENS);
    let front = Port::reserve();
    let mut setup = Setup::new();
    setup.url = front.url();
    let beside = setup.serve(&format!(
        "trusted_proxies = ['127.0.0.1']\n{}",
        local_config("", &format!("upstream = []\n{TOKENS}"))
    ));
    let page = std::fs::read_to_string(repository().join("docs/apps.md")).unwrap();
    let recipe =
        between(&page, "```nginx\n", "```").replace("https://wiki.example.org", &front.url());
    let recipe = recipe
        .replace(":8443", &format!(":{}", beside.port()))
        .replace(":8080", &format!(":{}", app.port.number));
    let server = format!("listen 127.0.0.1:{}; {recipe}", front.number);
    let _nginx = Nginx::start(front, &server);

    for gateway in [&direct, &beside] {
        let git = |line: &str| {
            let mut git = Command::new("git");
            git.args(["-c", "user.name=a", "-c", "user.email=a@test", "-c", "http.proxy="])
                .args(line.split(' '));
            run(
                git.current_dir(&gateway.setup.folder)
                    .env("GIT_TERMINAL_PROMPT", "0")
                    .env("GIT_CONFIG_GLOBAL", "/dev/null"),
                "",
            )
        };
        let url =
            |password: &str| gateway.at("/notes.git").replace("//", &format!("//me:{password}@"));
        assert_contains(
            &git(&format!("clone {} notes", url("wrong"))).errors(),
            "Authentication failed",
        );
        git(&format!("clone {} notes", url(&machine_token(gateway, "")))).success();
        git("-C notes commit --allow-empty -m more").success();
        git("-C notes push origin HEAD:main").success();
    }
    let log = run(
        Command::new("git")
            .args(["-C", "notes", "log", "--oneline"])
            .current_dir(&beside.setup.folder),
        "",
    );
    assert_eq!(log.success().lines().count(), 2);
}
