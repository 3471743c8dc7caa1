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
