//! Redis with limited rights, or unwise settings.

use crate::support::*;

fn node_as_user(redis: &Redis) -> Node {
    Node::start(&format!(
        "[store]\nredis = '{}'\nusername = 'samlgate'\npassword = 'PASSWORD'",
        redis.url()
    ))
}

#[test]
fn check_passes_exactly_the_acls_under_which_the_gateway_works() {
    let docs = std::fs::read_to_string(repository().join("docs/operations.md")).unwrap();
    let documented = between(&docs, "user samlgate on >PASSWORD ", "\n");
    for (rules, works) in [
        (documented, true),
        ("~samlgate:1:* +@all", true),
        ("~* +@read +@write +@scripting +@connection", true),
        ("~* +@all -@stream", false),
        ("~* +@all -xadd", false),
        ("~* +@all -hincrby", false),
        ("~other:* +@all", false),
    ] {
        let redis = Redis::start(&format!("user samlgate on >PASSWORD {rules}"));
        let node = node_as_user(&redis);
        let check = run(node.gateway.setup.command().args(["check", "--online"]), "");
        assert_eq!(check.0.status.success(), works, "{rules}");
        let cookie = session_cookie(&node.present(&signed_login("alice")));
        let serves = cookie.is_some_and(|cookie| {
            node.lets_in(&cookie) && node.get("/_sso/logout", &cookie).status() == 200
        });
        assert_eq!(serves, works, "{rules}");
        assert_eq!(redis.ask(if works { "keys *check*" } else { "keys *check*secret" }).trim(), "");
    }
}

#[test]
fn serve_warns_of_eviction_or_that_it_cannot_see() {
    for (settings, rules, warning) in [
        ("maxmemory-policy volatile-lru", "", Some("it may evict")),
        ("", "-@dangerous", Some("INFO is not allowed")),
        ("", "", None),
    ] {
        let redis = Redis::start(&format!(
            "appendonly yes\n{settings}\nuser samlgate on >PASSWORD ~* +@all {rules}"
        ));
        let log = node_as_user(&redis).gateway.process.output();
        assert_eq!(log.contains("Redis: "), warning.is_some(), "{log}");
        assert_contains(&log, warning.unwrap_or_default());
    }
}
