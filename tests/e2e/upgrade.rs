//! What an earlier release left in Redis and in browsers. `restart.rs` has the embedded store.

use std::process::Command;

use crate::support::*;

fn fixture(name: &str) -> String {
    std::fs::read_to_string(repository().join("tests/fixtures").join(name)).unwrap()
}

/// Its app has a cookie of its own, which is bound to the session.
fn node_on(redis: &Redis) -> Node {
    let store = format!("[store]\nredis = '{}'\n[session]\nidle_timeout = '366d'", redis.url());
    let mut node = Node::start(&store);
    let setup = &node.gateway.setup;
    setup.write("gateway.toml", setup.read("gateway.toml") + "cookies = ['SID']\n");
    node.gateway.restart();
    node.wait_until_ready(true);
    node
}

fn login_of_the_fixture() -> String {
    signed_login_with("alice", |xml| swap(&xml, between(&xml, "AssertionID=\"", "\""), "_fixture"))
}

#[test]
fn redis_keys_and_cookies_of_format_1_still_work() {
    let redis = Redis::start("");
    let port = redis.port.number.to_string();
    run(Command::new("redis-cli").args(["-p", &port]), fixture("redis-1.commands")).success();
    let node = node_on(&redis);
    let cookies = fixture("redis-1.cookies");
    let cookies = cookies.trim();

    assert!(node.lets_in(cookies));
    assert_eq!(node.app.last().header("X-Remote-User"), Some("alice"));
    assert_eq!(node.app.last().header("Cookie"), Some("SID=of-alice"));
    assert!(node.lets_in(&swap(cookies, "SID=of-alice", "SID=of-bob")));
    assert_eq!(node.app.last().header("Cookie"), None);
    node.gateway.assert_refused(&node.present(&login_of_the_fixture()), "replayed", "used before");

    assert_eq!(node.sessions("revoke --account alice").success(), "Sessions ended: 1\n");
    node.gateway.assert_refused(&node.get("/", cookies), "login-elsewhere", "");
}

const INTO_SQLITE: &str = "
import sqlite3, sys, zlib
store = sqlite3.connect('state/store.sqlite')
store.execute('CREATE TABLE IF NOT EXISTS entries (kind, name, format, value, sum, PRIMARY KEY (kind, name))')
for line in sys.stdin:
    kind, name, value = line.strip().split('\t')
    checksum = zlib.crc32(bytes([int(kind)]) + (name + value).encode())
    store.execute('INSERT INTO entries VALUES (?, ?, 1, ?, ?)', (int(kind), name, value.encode(), checksum))
store.commit()
";

#[test]
fn pins_tokens_and_passwords_of_format_1_work_in_stores_that_began_without_any() {
    let redis = Redis::start("");
    let port = redis.port.number.to_string();
    run(Command::new("redis-cli").args(["-p", &port]), fixture("redis-1.commands")).success();
    let secret_key = redis.ask("KEYS *:secret");
    for line in fixture("entries-1.tsv").lines() {
        let (table, entry) = line.split_once('\t').unwrap();
        let key = swap(secret_key.trim(), "secret", &format!("t{table}"));
        run(
            Command::new("redis-cli").args(["-p", &port, "HSET", &key]).args(entry.split('\t')),
            "",
        )
        .success();
    }
    let mut embedded = Node::start("");
    embedded.gateway.process.kill();
    let state = embedded.gateway.setup.folder.path().join("state");
    for file in ["store.sqlite-wal", "store.commits"] {
        let _ = std::fs::remove_file(state.join(file));
    }
    std::fs::copy(repository().join("tests/fixtures/store-1.sqlite"), state.join("store.sqlite"))
        .unwrap();
    let mut python = Command::new("/usr/bin/python3");
    run(
        python.args(["-c", INTO_SQLITE]).current_dir(&embedded.gateway.setup.folder),
        fixture("entries-1.tsv"),
    )
    .success();
    embedded.gateway.process = embedded.gateway.setup.launch();

    for node in [embedded, node_on(&redis)] {
        node.gateway.reload(|text| {
            let text = swap(
                text,
                "login = ['burns']",
                "login = ['burns', 'local']\nshared_accounts = true\ntokens = true",
            );
            swap(&text, "[partner.source]", "[partner.source]\npin_account = true")
        });
        assert!(node.lets_in(&node.log_in("alice")));
        assert_eq!(node.app.last().header("X-Remote-User"), Some("smith"));
        let token = format!("sgt_b8ebf1e9cee7377100{}", "0".repeat(48));
        exchange(
            node.gateway.port(),
            format!("GET / HTTP/1.1\r\nAuthorization: Bearer {token}\r\n\r\n"),
        );
        assert_eq!(node.app.last().header("X-Remote-User"), Some("robot"));

        node.gateway.reload(|text| {
            let text =
                swap(text, "[server]", &format!("[server]\npassword_key = '{}'", "k".repeat(32)));
            swap(&text, "tokens = true", "basic_auth = { user = '{account}' }")
        });
        node.app.answer(|_| reply("200 OK", &[], ""));
        node.gateway.log_in("alice").get(&node.gateway.at("/"));
        assert_eq!(node.app.last().header("Authorization"), Some("Basic YWxpY2U6aW5zaWRl"));
    }
}
