//! Dependencies that stop answering without closing anything.

use crate::support::*;

/// Takes connections and requests, and never answers.
fn silent_server() -> Mock {
    Mock::raw(|mut wire| while wire.line().is_some() {})
}

#[test]
fn a_hung_upstream_is_skipped_even_if_the_timeout_is_longer_than_the_skip() {
    let hung = silent_server();
    let good = Mock::start();
    let app = format!("upstream = ['{}', '{}']\ntimeout = '11s'\n{PUBLIC}", hung.url(), good.url());
    let gateway = local_gateway("", &app);
    let statuses = [(); 4].map(|()| Browser::default().get(&gateway.at("/")).status());
    assert_eq!(statuses, [504, 200, 200, 200]);
}

#[test]
fn a_silent_first_sentinel_hides_no_failover() {
    let [old, new] = [(); 2].map(|()| Redis::start(""));
    let [first, second] = [(); 2]
        .map(|()| Redis::start(&format!("sentinel monitor main 127.0.0.1 {} 1", old.port.number)));
    let store = format!("redis = ['{}', '{}']\nsentinel = 'main'", first.url(), second.url());
    let node = Node::start(&format!("[store]\n{store}"));
    node.log_in("alice");
    assert_eq!(new.ask("dbsize").trim(), "0");

    // The old primary goes on taking writes, as a deposed one does for a while.
    first.process.signal("STOP");
    second.ask("sentinel remove main");
    second.ask(&format!("sentinel monitor main 127.0.0.1 {} 1", new.port.number));
    eventually("the gateway moves", || new.ask("keys *secret").contains("secret"));
    assert!(node.lets_in(&node.log_in("bob")));
    assert_contains(&new.ask("keys *:s:*"), "samlgate");
}
