//! The embedded store, through crashes, full disks and damage.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::mpsc;

use crate::support::*;

#[test]
fn twenty_kills_amid_logins_lose_no_acknowledged_session_and_admit_no_replay() {
    let mut node = Node::start("");
    let (mut acknowledged, mut cut_off) = (Vec::new(), 0);
    for round in 0..20 {
        let logins: Vec<_> =
            (0..8).map(|index| signed_login(&format!("user{round}-{index}"))).collect();
        let (port, (answered, answers)) = (node.gateway.port(), mpsc::channel());
        let outcomes: Vec<_> = std::thread::scope(|scope| {
            for login in &logins {
                let answered = answered.clone();
                scope.spawn(move || answered.send((login.clone(), present(port, login))).unwrap());
            }
            let early: Vec<_> = answers.iter().take(1 + round % 3).collect();
            node.gateway.process.kill();
            drop(answered);
            early.into_iter().chain(answers).collect()
        });
        node.gateway.process = node.gateway.setup.launch();
        for (login, answer) in outcomes {
            match answer {
                Some(answer) => acknowledged.push((login, session_cookie(&answer).unwrap())),
                None => cut_off += 1,
            }
        }
    }
    assert!(cut_off > 0, "no kill came in the middle of a login");
    for (login, cookie) in acknowledged {
        assert!(node.lets_in(&cookie));
        node.gateway.assert_refused(&node.present(&login), "replayed", "used before");
    }
}

#[test]
fn a_logout_an_artifact_and_its_use_survive_a_kill() {
    let mut site = Source::start(Extra::default());
    let (mut alice, bob) = (site.gateway.log_in("alice"), site.gateway.log_in("bob"));
    let artifact = site.artifact(&mut alice);
    bob.clone().get(&site.gateway.at("/_sso/logout"));
    site.gateway.restart();
    assert_eq!(bob.clone().get(&site.gateway.at("/_sso/whoami")).status(), 401);
    assert_contains(&site.resolve(&artifact), "alice@example.org");
    site.gateway.restart();
    assert_empty_success(&site.resolve(&artifact));
}

#[test]
fn the_store_is_private_holds_no_cookie_and_serves_one_gateway() {
    let node = Node::start("");
    let cookie = node.log_in("alice");
    let value = cookie.split_once('=').unwrap().1;
    let secret = &unbase64(&value.replace('-', "+").replace('_', "/"))[..32];
    let state = node.gateway.setup.folder.path().join("state");
    let mut stored = Vec::new();
    for path in state.read_dir().unwrap().map(|entry| entry.unwrap().path()).chain([state]) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o77, 0, "{path:?}");
        stored.extend(std::fs::read(path).unwrap_or_default());
    }
    let holds = |needle: &[u8]| stored.windows(needle.len()).any(|window| window == needle);
    assert!(holds(b"alice") && !holds(value.as_bytes()) && !holds(secret));

    let second = swap(
        &node.gateway.setup.read("gateway.toml"),
        &format!(":{}'", node.gateway.port()),
        ":0'",
    );
    node.gateway.setup.write("second.toml", second);
    let errors =
        run(node.gateway.setup.command().args(["serve", "--config", "second.toml"]), "").failure();
    assert_contains(&errors, "another samlgate is using it");
}

#[test]
fn a_full_disk_refuses_logins_by_name_keeps_sessions_and_recovers() {
    let node = Node::start("");
    let limit = |bytes: &str| {
        let id = node.gateway.process.id().to_string();
        run(Command::new("prlimit").args(["--pid", &id, &format!("--fsize={bytes}:")]), "")
            .success();
    };
    let (alice, carol) = (node.log_in("alice"), node.log_in("carol"));
    limit("1");
    node.gateway.assert_refused(&node.present(&signed_login("bob")), "unavailable", "disk is full");
    // Asking again must not bring a logout that a crash could undo.
    assert_eq!([(); 2].map(|()| node.get("/_sso/logout", &carol).status()), [503; 2]);
    assert!(node.lets_in(&alice) && !node.lets_in(&carol));
    assert_contains(&node.admin("/readyz").text(), "store.sqlite");
    limit("unlimited");
    node.wait_until_ready(true);
    assert!(node.lets_in(&node.log_in("bob")));
}

/// The fixture has a session of alice's and a used assertion, both good until the year 2200.
fn with_fixture(damage: impl Fn(&mut Vec<u8>)) -> (Node, Vec<u8>) {
    let mut node = Node::start("[session]\nidle_timeout = '366d'");
    node.gateway.process.kill();
    let state = node.gateway.setup.folder.path().join("state");
    for name in ["store.sqlite-wal", "store.commits"] {
        std::fs::remove_file(state.join(name)).ok();
    }
    let mut bytes = std::fs::read(repository().join("tests/fixtures/store-1.sqlite")).unwrap();
    damage(&mut bytes);
    std::fs::write(state.join("store.sqlite"), &bytes).unwrap();
    (node, bytes)
}

#[test]
fn a_store_in_format_1_opens() {
    let (mut node, _) = with_fixture(|_| {});
    node.gateway.process = node.gateway.setup.launch();
    let cookie =
        std::fs::read_to_string(repository().join("tests/fixtures/store-1.cookie")).unwrap();
    assert!(node.lets_in(cookie.trim()));
    assert_eq!(node.app.last().header("X-Remote-User"), Some("alice"));
    assert_contains(&node.get("/_sso/whoami", cookie.trim()).text(), "alice@example.org");
    let again = signed_login_with("alice", |xml| {
        swap(&xml, between(&xml, "AssertionID=\"", "\""), "_fixture")
    });
    node.gateway.assert_refused(&node.present(&again), "replayed", "used before");
}

#[test]
fn a_session_from_before_cookies_were_bound_to_hosts_goes_on_at_every_host() {
    let (mut node, _) = with_fixture(|_| {});
    let setup = &node.gateway.setup;
    let crm = format!(
        "[[app]]\nname = 'crm'\nurl = 'http://crm.test/'\nupstream = '{}'\nlogin = ['burns']",
        node.app.url()
    );
    setup.write("gateway.toml", setup.read("gateway.toml") + &crm);
    node.gateway.process = node.gateway.setup.launch();
    let old = std::fs::read_to_string(repository().join("tests/fixtures/store-1.cookie")).unwrap();
    for (cookie, status) in [(old.trim(), 200), (&node.log_in("bob"), 302)] {
        let request = format!("GET / HTTP/1.1\r\nHost: crm.test\r\nCookie: {cookie}\r\n\r\n");
        assert_eq!(exchange(node.gateway.port(), request).status(), status);
    }
}

#[test]
fn a_damaged_or_newer_store_stops_the_start_and_is_left_alone() {
    type Damage = fn(&mut Vec<u8>);
    let rename: Damage = |bytes| {
        let at = bytes.windows(7).rposition(|window| window == b"\"alice\"").unwrap();
        bytes[at + 1..at + 6].copy_from_slice(b"admin");
    };
    let cases: [(Damage, &str); 5] = [
        (Vec::clear, "it is empty"),
        (|bytes| bytes.truncate(6000), "malformed"),
        (|bytes| bytes[..16].fill(b'x'), "not a database"),
        (|bytes| bytes[63] = 2, "from a newer samlgate"),
        (rename, "checksum"),
    ];
    for (damage, cause) in cases {
        let (node, bytes) = with_fixture(damage);
        let errors = run(node.gateway.setup.command().arg("serve"), "").failure();
        assert_contains(&errors, cause);
        assert_contains(&errors, "store.sqlite");
        assert!(
            std::fs::read(node.gateway.setup.folder.path().join("state/store.sqlite")).unwrap()
                == bytes
        );
    }
}

#[test]
fn a_damaged_log_does_not_undo_a_logout_unnoticed() {
    let mut node = Node::start("");
    let (cookie, log) =
        (node.log_in("alice"), node.gateway.setup.folder.path().join("state/store.sqlite-wal"));
    let before = std::fs::read(&log).unwrap().len();
    node.get("/_sso/logout", &cookie);
    node.gateway.process.kill();
    let mut bytes = std::fs::read(&log).unwrap();
    bytes[before + 200] ^= 1;
    std::fs::write(&log, &bytes).unwrap();
    assert_contains(&run(node.gateway.setup.command().arg("serve"), "").failure(), "lacks changes");
    assert!(std::fs::read(&log).unwrap() == bytes);
}
