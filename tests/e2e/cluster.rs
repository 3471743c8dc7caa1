//! Several nodes on one Redis.

use std::sync::Barrier;

use crate::support::*;

fn two_nodes(store: &str) -> [Node; 2] {
    let nodes = [(); 2].map(|()| Node::start(&format!("[store]\n{store}")));
    nodes.iter().for_each(|node| node.wait_until_ready(true));
    nodes
}

fn assert_they_share_sessions([one, other]: &[Node; 2]) {
    let login = signed_login("alice");
    let cookie = session_cookie(&one.present(&login)).unwrap();
    assert!(other.lets_in(&cookie) && one.lets_in(&cookie));
    other.gateway.assert_refused(&other.present(&login), "replayed", "used before");
    assert_contains(&other.sessions("list").success(), "alice");
    one.get("/_sso/logout", &cookie);
    assert!(!one.lets_in(&cookie));
    eventually("the logout arrives", || !other.lets_in(&cookie));
}

#[test]
fn fifty_racing_uses_of_one_assertion_open_one_session() {
    let redis = Redis::start("");
    let nodes = two_nodes(&format!("redis = '{}'", redis.url()));
    let (login, start) = (signed_login("bob"), Barrier::new(50));
    let statuses: Vec<_> = std::thread::scope(|scope| {
        let race = |port| {
            let (login, start) = (&login, &start);
            scope.spawn(move || {
                start.wait();
                present(port, login).unwrap().status()
            })
        };
        let racers: Vec<_> = (0..50).map(|index| race(nodes[index % 2].gateway.port())).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).collect()
    });
    assert_eq!(
        [302, 403].map(|wanted| statuses.iter().filter(|status| **status == wanted).count()),
        [1, 49]
    );
    nodes[0].get("/_sso/logout", &format!("samlgate={}", "A".repeat(64)));
    assert_eq!(redis.ask("keys *ended").trim(), "");
    assert_eq!(nodes[1].sessions("revoke --account bob").success(), "Sessions ended: 1\n");
    assert_they_share_sessions(&nodes);
}

#[test]
fn a_login_begun_on_one_node_ends_on_another() {
    let redis = Redis::start("");
    let site = modern("saml2", "", &format!("[store]\nredis = '{}'", redis.url()));
    let other = site.gateway.twin();
    let page = format!("/wiki/{}", "long".repeat(100));
    let mut login = Begun::at(&site, &page);
    let response = base64(login.response(&sign(&login.assertion("alice"), "burns")));
    let arrival = login.browser.post(&other.at("/_sso/saml2/acs"), &[("SAMLResponse", &response)]);
    assert_eq!(arrival.location(), site.at(&page));
    assert_eq!(login.browser.get(arrival.location()).text(), "app");

    let source = Source::start(Extra {
        app: &format!("[store]\nredis = '{}'", redis.url()),
        ..Extra::default()
    });
    let other = Source { gateway: source.gateway.twin() };
    let artifact = source.artifact(&mut other.gateway.log_in("alice"));
    assert_contains(&other.resolve(&artifact), "alice@example.org");
    assert_empty_success(&source.resolve(&artifact));
    assert_contains(&source.resolve(&artifact_of("another")), "samlp:Requester");
}

#[test]
fn redis_is_stopped_and_restarted_under_load() {
    let mut redis = Redis::start("appendonly yes\nappendfsync always");
    let nodes = two_nodes(&format!("redis = '{}'", redis.url()));
    let [one, other] = &nodes;
    let (cached, login) = (one.log_in("carol"), signed_login("bob"));
    assert!(one.lets_in(&cached));
    let port = one.gateway.port();
    let request = || {
        assert_eq!(
            exchange(port, format!("GET / HTTP/1.1\r\nCookie: {cached}\r\n\r\n")).status(),
            200
        )
    };
    under_load(request, |more| {
        more();
        redis.stop();
        one.wait_until_ready(false);
        one.gateway.assert_refused(&one.present(&login), "unavailable", "Redis at 127.0.0.1");
        assert_eq!(other.get("/", &cached).status(), 503);
        assert_contains(&one.admin("/metrics").text(), "samlgate_store_up 0");
        more();
        redis.start_again();
        nodes.iter().for_each(|node| node.wait_until_ready(true));
        more();
    });
    assert!(
        other.lets_in(&cached) && other.lets_in(&session_cookie(&one.present(&login)).unwrap())
    );
    assert_they_share_sessions(&nodes);
}

#[test]
fn a_sentinel_failover_is_survived() {
    let mut primary = Redis::start("repl-diskless-sync-delay 0");
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", primary.port.number));
    eventually("the replica follows", || primary.ask("info replication").contains("state=online"));
    let sentinel = Redis::start(&format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main \
         1000\nsentinel failover-timeout main 3000",
        primary.port.number
    ));
    sentinel.process.wait_for(&["+slave"]);
    let absent = Port::reserve();
    let nodes = two_nodes(&format!(
        "redis = ['redis://127.0.0.1:{}', '{}']\nsentinel = 'main'",
        absent.number,
        sentinel.url()
    ));
    let login = signed_login("bob");
    let cookie = session_cookie(&nodes[0].present(&login)).unwrap();
    eventually("the session is replicated", || replica.ask("keys *:s:*").contains("samlgate"));

    primary.stop();
    sentinel.process.wait_for(&["+switch-master"]);
    for node in &nodes {
        node.gateway.process.wait_for(&["the store works again"]);
        assert!(node.lets_in(&cookie));
    }
    nodes[1].gateway.assert_refused(&nodes[1].present(&login), "replayed", "used before");
    assert_they_share_sessions(&nodes);
}

#[test]
fn a_redis_cluster_of_three_serves() {
    let buses = [(); 3].map(|()| Port::reserve());
    let shards = buses
        .each_ref()
        .map(|bus| Redis::start(&format!("cluster-enabled yes\ncluster-port {}", bus.number)));
    for (shard, slots) in shards.iter().zip(["0 5000", "5001 11000", "11001 16383"]) {
        shard.ask(&format!("cluster addslotsrange {slots}"));
        shard.ask(&format!("cluster meet 127.0.0.1 {} {}", shards[0].port.number, buses[0].number));
    }
    eventually("the cluster forms", || {
        shards.iter().all(|shard| shard.ask("cluster info").contains("state:ok"))
    });
    assert_they_share_sessions(&two_nodes(&format!(
        "redis = '{}'\ncluster = true",
        shards[0].url()
    )));
}

#[test]
fn redis_over_tls_needs_the_right_authority_certificate_and_password() {
    let redis = Redis::start(
        "port 0\ntls-port $PORT\ntls-cert-file $CERT(redis)\ntls-key-file \
         $KEY(redis)\ntls-ca-cert-file $CERT(ours)\nrequirepass hunter2",
    );
    let good = format!(
        "redis = 'rediss://127.0.0.1:{}'\npassword = 'hunter2'\ntls = {{ ca = '$CERT(redis)', \
         cert = '$CERT(ours)', key = '$KEY(ours)' }}",
        redis.port.number
    );
    assert_they_share_sessions(&two_nodes(&good));
    for bad in [
        swap(&good, "hunter2", "hunter3"),
        swap(&good, "(redis)", "(stranger)"),
        swap(&good, "(ours)", "(stranger)"),
    ] {
        let node = Node::start(&format!("[store]\n{bad}"));
        assert_eq!(
            (node.admin("/readyz").status(), node.present(&signed_login("bob")).status()),
            (503, 503)
        );
        assert!(!node.gateway.process.output().contains("hunter"));
    }
}

#[test]
fn a_user_removed_while_redis_is_away_loses_their_sessions_and_public_pages_go_on() {
    let mut redis = Redis::start("appendonly yes\nappendfsync always");
    let app = Mock::start();
    let gateway = local_gateway(
        &app.url(),
        &format!("[[app.rule]]\npath = '/open'\npublic = true\n[store]\nredis = '{}'", redis.url()),
    );
    let mut bob = gateway.log_in("bob");
    redis.stop();
    gateway.process.wait_for(&["the store has failed"]);
    assert_eq!(["/open", "/other"].map(|path| bob.get(&gateway.at(path)).status()), [200, 503]);
    gateway.setup.write("users.toml", swap(&gateway.setup.read("users.toml"), "'bob'", "'dave'"));
    gateway.process.signal("HUP");
    gateway.process.wait_for(&["reloaded"]);
    redis.start_again();
    gateway.process.wait_for(&["logout", "bob", "configuration"]);
}

#[test]
fn a_logout_ends_the_session_everywhere_although_redis_has_evicted_its_index() {
    let redis = Redis::start("");
    let nodes = two_nodes(&format!("redis = '{}'", redis.url()));
    let [alice, bob] = ["alice", "bob"].map(|name| nodes[0].log_in(name));
    assert!(nodes.iter().all(|node| node.lets_in(&alice)));
    for index in redis.ask("keys *:h:*").lines() {
        assert_eq!(redis.ask(&format!("del {index}")).trim(), "1");
    }
    nodes[0].get("/_sso/logout", &alice);
    assert_eq!(nodes[0].get("/", &alice).status(), 403);
    eventually("the logout arrives", || nodes[1].get("/", &alice).status() == 403);
    assert!(nodes.iter().all(|node| node.lets_in(&bob)));
}

#[test]
fn no_node_keeps_a_cached_session_after_redis_was_flushed() {
    let redis = Redis::start("");
    let nodes = two_nodes(&format!("redis = '{}'", redis.url()));
    let cookie = nodes[0].log_in("alice");
    assert!(nodes.iter().all(|node| node.lets_in(&cookie)));
    redis.ask("flushall");
    for node in &nodes {
        eventually("the copy is dropped", || node.get("/", &cookie).status() == 403);
    }
    assert_they_share_sessions(&nodes);
}

#[test]
fn a_node_that_has_not_reached_redis_publishes_no_key_of_its_own() {
    let redis = Redis::start("");
    let store = format!("[store]\nredis = '{}'", redis.url());
    let keys = Node::start(&store).get("/_sso/jwks", "").text();
    redis.process.signal("STOP");
    let late = Node::start(&store);
    late.gateway.assert_refused(&late.get("/_sso/jwks", ""), "unavailable", "not been reached");
    redis.process.signal("CONT");
    eventually("it has a key", || late.get("/_sso/jwks", "").status() == 200);
    assert_eq!(late.get("/_sso/jwks", "").text(), keys);
}
