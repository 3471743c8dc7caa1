//! SIGHUP and SIGTERM.

use std::sync::{Mutex, mpsc};

use crate::support::*;

#[test]
fn fifty_reloads_under_load_fail_no_request() {
    let node = Node::start("access_log = false");
    let (cookie, port) = (node.log_in("alice"), node.gateway.port());
    let request = format!("POST / HTTP/1.1\r\nCookie: {cookie}\r\nContent-Length: 2\r\n\r\nhi");
    let kept_open = Mutex::new(Wire::connect(port));
    let both_ways = || {
        assert_eq!(exchange(port, &request).text(), "app");
        let mut wire = kept_open.lock().unwrap();
        wire.send(&request);
        assert_eq!(wire.message().unwrap().text(), "app");
    };
    under_load(both_ways, |more| {
        for _ in 0..50 {
            assert_contains(
                &node.gateway.reload(|text| swap(text, "{account}", "{account}!")),
                "reloaded",
            );
            more();
        }
    });
    assert!(node.lets_in(&cookie));
    assert_eq!(
        node.app.last().header("X-Remote-User").unwrap(),
        format!("alice{}", "!".repeat(50))
    );
}

#[test]
fn a_bad_file_keeps_the_old_state_and_a_good_one_applies_to_open_sessions() {
    let node = Node::start("");
    let (cookie, good) = (node.log_in("alice"), node.gateway.setup.read("gateway.toml"));
    for (old, new, cause) in [
        ("headers", "headres", "did you mean `headers`"),
        ("workers = 2", "workers = 3", "server.workers has changed"),
    ] {
        assert_contains(&node.gateway.reload(|_| swap(&good, old, new)), cause);
        assert!(node.lets_in(&cookie));
    }
    assert_contains(&node.admin("/metrics").text(), "samlgate_reloads_total{result=\"failed\"} 2");
    node.gateway
        .reload(|_| format!("{good}[[app.rule]]\npath = '/'\nrequire = {{ account = ['bob'] }}"));
    node.gateway.assert_refused(&node.get("/", &cookie), "access-denied", "account");

    // The session was opened without its assertion, so the person logs in again to bring one.
    node.gateway.reload(|_| swap(&good, "{account}", "{assertion}"));
    assert!(!node.lets_in(&cookie) && node.lets_in(&node.log_in("alice")));
}

#[test]
fn sessions_of_a_removed_user_or_partner_end_for_good() {
    let redis = Redis::start("");
    for store in [String::new(), format!("[store]\nredis = '{}'", redis.url())] {
        let node = Node::start(&store);
        let Gateway { setup, process } = &node.gateway;
        let (config, users) = (setup.read("gateway.toml"), setup.read("users.toml"));
        let [alice, bob] =
            ["alice", "bob"].map(|name| node.gateway.log_in(name).cookie_for("127.0.0.1"));
        let carol = node.log_in("carol");
        let alive = || {
            [&alice, &bob, &carol].map(|cookie| node.get("/_sso/whoami", cookie).status() == 200)
        };

        setup.write("users.toml", swap(&users, "name = 'bob'", "name = 'dave'"));
        node.gateway.reload(str::to_owned);
        assert_eq!(alive(), [true, false, true]);
        node.gateway.reload(|text| swap(text, "'burns'", "'smithers'"));
        assert_eq!(alive(), [true, false, false]);
        process.wait_for(&["logout", "carol", "by=\"configuration\""]);
        setup.write("users.toml", users);
        node.gateway.reload(|_| config.clone());
        assert_eq!(alive(), [true, false, false]);
    }
}

#[test]
fn tls_certificates_partner_keys_and_scripts_are_read_again() {
    let gateway = Gateway::start(
        "[server]\nlisten = '127.0.0.1:$PORT'\npublic_url = 'https://localhost'\ntls = { cert = '$CERT(ours)', key = '$KEY(ours)' }",
    );
    let url = format!("https://127.0.0.1:{}/_sso/jwks", gateway.port());
    let is_served_by = |name: &str| {
        curl(&["--cacert", &with_keys(&format!("$CERT({name})")), &url]).0.status.success()
    };
    assert!(is_served_by("ours") && !is_served_by("burns"));
    let replace = |text: &str, old: &str, new: &str| swap(text, &with_keys(old), new);
    gateway.reload(|text| {
        replace(&replace(text, "$CERT(ours)", "$CERT(burns)"), "$KEY(ours)", "$KEY(burns)")
    });
    assert!(!is_served_by("ours") && is_served_by("burns"));

    let node = Node::start("");
    for account in ["one", "two"] {
        node.gateway.setup.write("account.rhai", format!("\"{account}\""));
        node.gateway.reload(|text| {
            text.replace(
                "[partner.source]\n[",
                "[partner.source]\naccount_script = 'account.rhai'\n[",
            )
        });
        assert!(node.lets_in(&node.log_in("alice")));
        assert_eq!(node.app.last().header("X-Remote-User"), Some(account));
    }
    node.gateway.reload(|text| replace(text, "$CERT(burns)", "$CERT(stranger)"));
    node.gateway.assert_refused(&node.present(&signed_login("alice")), "bad-signature", "");
}

#[test]
fn sigterm_finishes_what_is_under_way_and_takes_nothing_new() {
    let mut node = Node::start("");
    let (cookie, (release, released)) = (node.log_in("alice"), mpsc::channel::<()>());
    let released = Mutex::new(released);
    node.app.answer(move |_| {
        released.lock().unwrap().recv().unwrap();
        reply("200 OK", &[], "slow")
    });
    let [mut idle, mut busy] = [(); 2].map(|()| Wire::connect(node.gateway.port()));
    idle.send("GET /_sso/jwks HTTP/1.1\r\n\r\n");
    idle.message().unwrap();
    busy.send(format!("GET /slow HTTP/1.1\r\nCookie: {cookie}\r\n\r\n"));
    eventually("the app has the request", || !node.app.requests().is_empty());

    node.gateway.process.signal("TERM");
    idle.assert_closed();
    assert_eq!(
        (node.admin("/readyz").text().as_str(), node.admin("/healthz").status()),
        ("draining\n", 200)
    );
    eventually("the port closes", || {
        std::net::TcpStream::connect(("127.0.0.1", node.gateway.port())).is_err()
    });
    release.send(()).unwrap();
    assert_eq!(busy.message().unwrap().text(), "slow");
    drop((idle, busy));
    assert!(node.gateway.process.wait().success());
    node.gateway.process.wait_for(&["path=\"/slow\"", "status=200"]);
}

#[test]
fn a_wider_clock_skew_makes_no_used_assertion_work_again() {
    let node = Node::start("[site]\nclock_skew = '0s'");
    let short_lived = |name| {
        signed_login_with(name, |xml| swap(&xml, between(&xml, "NotOnOrAfter=\"", "\""), &time(3)))
    };
    let unused = short_lived("bob");
    let used = short_lived("alice");
    assert_eq!(node.present(&used).status(), 302);
    eventually("the assertion lapses", || {
        node.present(&used).text().contains("<code>expired</code>")
    });
    let setup = &node.gateway.setup;
    setup.write("gateway.toml", swap(&setup.read("gateway.toml"), "'0s'", "'10m'"));
    node.gateway.process.signal("HUP");
    node.gateway.process.wait_for(&["reloaded"]);
    node.gateway.assert_refused(&node.present(&used), "replayed", "used before");
    assert_eq!(node.present(&unused).status(), 302);
}

#[test]
fn a_ca_that_was_added_to_the_system_is_trusted_after_a_reload() {
    let app = Gateway::start(
        "[server]\nlisten = '127.0.0.1:$PORT'\npublic_url = 'https://localhost'\ntls = { cert = '$CERT(burns)', key = '$KEY(burns)' }",
    );
    let setup = Setup::new();
    let trust =
        |setup: &Setup, name| setup.write("system.pem", std::fs::read(key(name).cert).unwrap());
    trust(&setup, "stranger");
    setup.configure(&local_config(&format!("https://127.0.0.1:{}", app.port()), PUBLIC));
    let process = Process::start(setup.command().arg("serve").env("SSL_CERT_FILE", "system.pem"));
    process.wait_for(&["listening"]);
    let gateway = Gateway { process, setup };
    let fetch = || Browser::default().get(&gateway.at("/"));
    gateway.assert_refused(&fetch(), "app-unreachable", "TLS failed");
    trust(&gateway.setup, "burns");
    gateway.reload(str::to_owned);
    assert_contains(&fetch().text(), "You are not logged in");
}

#[test]
fn a_renewed_redis_certificate_and_password_are_used_at_the_next_connection() {
    let secure = Port::reserve();
    let redis = Redis::start(&format!(
        "tls-port {}\ntls-cert-file $CERT(burns)\ntls-key-file $KEY(burns)\ntls-ca-cert-file $CERT(ours)\n\
         user gate on >old ~* +@all",
        secure.number
    ));
    let node = Node::start(&format!(
        "[store]\nredis = 'rediss://127.0.0.1:{}'\nusername = 'gate'\npassword = 'old'\n\
         tls = {{ ca = '$CERT(burns)', cert = '$CERT(ours)', key = '$KEY(ours)' }}",
        secure.number
    ));
    node.log_in("alice");
    redis.ask(&with_keys("config set tls-ca-cert-file $CERT(spare)"));
    redis.ask("acl setuser gate resetpass >new");
    redis.ask("client kill user gate");
    node.wait_until_ready(false);
    let renew = |text: &str| swap(&swap(text, "/ours.", "/spare."), "'old'", "'new'");
    assert_contains(&node.gateway.reload(renew), "reloaded");
    node.wait_until_ready(true);
    assert!(node.lets_in(&node.log_in("bob")));
}

#[test]
fn check_knows_what_the_running_gateway_would_refuse() {
    let mut node = Node::start("");
    let check = |node: &Node, flags: &[&str]| {
        run(node.gateway.setup.command().arg("check").args(flags), "")
    };
    let edit = |old, new| {
        let setup = &node.gateway.setup;
        setup.write("gateway.toml", swap(&setup.read("gateway.toml"), old, new));
    };
    edit("{account}", "{subject}");
    assert!(!check(&node, &[]).errors().contains("restart"));
    check(&node, &["--reload"]).success();

    edit("workers = 2", "workers = 3");
    let warned = check(&node, &[]);
    warned.success();
    assert_contains(&warned.errors(), "warning: server.workers has changed");
    assert_contains(&check(&node, &["--reload"]).failure(), "a reload would be refused");
    node.gateway.process.kill();
    check(&node, &[]).success();
    assert_contains(&check(&node, &["--reload"]).failure(), "it must be running");
}
