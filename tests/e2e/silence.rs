//! Dependencies that stop answering without closing anything.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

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

#[test]
fn a_silent_cluster_primary_is_reported_and_its_replica_is_found() {
    let buses = [(); 3].map(|()| Port::reserve());
    let servers = buses.each_ref().map(|bus| {
        let settings =
            "cluster-enabled yes\nrepl-diskless-sync-delay 0\ncluster-node-timeout 60000";
        Redis::start(&format!("{settings}\ncluster-port {}", bus.number))
    });
    let [kept, stopped, replica] = &servers;
    // With equal epochs, the replica's takeover would not convince the other primary.
    for (server, epoch) in [(replica, 1), (stopped, 2), (kept, 3)] {
        server.ask(&format!("cluster set-config-epoch {epoch}"));
    }
    // The keys that every node polls are all in the upper range.
    kept.ask("cluster addslotsrange 9000 16383");
    stopped.ask("cluster addslotsrange 0 8999");
    for (server, bus) in servers.iter().zip(&buses) {
        for other in &servers {
            other.ask(&format!("cluster meet 127.0.0.1 {} {}", server.port.number, bus.number));
        }
    }
    let follow = format!("cluster replicate {}", stopped.ask("cluster myid").trim());
    eventually("the replica is accepted", || replica.ask(&follow).trim() == "OK");
    eventually("the cluster forms", || {
        servers.iter().all(|server| server.ask("cluster info").contains("state:ok"))
            && stopped.ask("info replication").contains("state=online")
    });
    let node = Node::start(&format!("[store]\nredis = '{}'\ncluster = true", kept.url()));
    let everyone_logs_in = || {
        (0..10).all(|_| {
            session_cookie(&node.present(&signed_login("alice")))
                .is_some_and(|cookie| node.lets_in(&cookie))
        })
    };
    assert!(everyone_logs_in());
    for polled in ["secret", "sessions"] {
        assert_contains(&kept.ask(&format!("keys *:{polled}")), polled);
    }

    stopped.process.signal("STOP");
    node.gateway.process.wait_for(&["the store has failed"]);
    // Connecting anew, to the servers that do answer, must not count as a recovery.
    let slot_queries = || -> u32 {
        let calls = [kept, replica].map(|server| {
            let stats = server.ask("info commandstats");
            let rest = stats.split_once("cluster|slots:calls=").map_or("0,", |(_, rest)| rest);
            rest.split(',').next().unwrap().parse::<u32>().unwrap()
        });
        calls.iter().sum()
    };
    let earlier = slot_queries();
    eventually("the gateway has connected anew", || slot_queries() >= earlier + 4);
    assert!(!node.gateway.process.output().contains("the store works again"));
    assert_eq!(node.admin("/readyz").status(), 503);
    assert_contains(&node.admin("/metrics").text(), "samlgate_store_up 0");
    replica.ask("cluster failover takeover");
    // The client may time out once more, while it learns the new layout.
    eventually("logins work again", everyone_logs_in);
    node.wait_until_ready(true);
}

#[test]
fn a_stopped_redis_fails_logins_closed_and_the_node_recovers_unaided() {
    let redis = Redis::start("");
    let node = Node::start(&format!("[store]\nredis = '{}'", redis.url()));
    let cookie = node.log_in("alice");
    assert!(node.lets_in(&cookie));

    redis.process.signal("STOP");
    node.wait_until_ready(false);
    node.gateway.assert_refused(&node.present(&signed_login("bob")), "unavailable", "Redis at");
    assert_contains(&node.admin("/metrics").text(), "samlgate_store_up 0");
    assert!(node.lets_in(&cookie));
    let lenient = node.admin("/readyz?exclude=store");
    assert_eq!(lenient.status(), 200);
    assert_contains(&lenient.text(), "ready, but Redis at");

    redis.process.signal("CONT");
    node.wait_until_ready(true);
    assert!(node.lets_in(&node.log_in("bob")));
}

#[test]
fn a_stopped_replica_or_last_sentinel_is_not_even_noticed() {
    let primary = Redis::start("");
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", primary.port.number));
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 2", primary.port.number);
    let [first, last] = [(); 2].map(|()| Redis::start(&monitor));
    let store = format!("redis = ['{}', '{}']\nsentinel = 'main'", first.url(), last.url());
    replica.process.signal("STOP");
    last.process.signal("STOP");
    let node = Node::start(&format!("[store]\n{store}"));
    assert!(node.lets_in(&node.log_in("alice")));
    assert_eq!(node.admin("/readyz").text(), "ready\n");
}

#[test]
fn a_stopped_provider_times_out_is_reported_and_is_used_again() {
    let node = Node::start("");
    let provider = Source::start(Extra { role: "targets = ['sso.test']", ..Extra::default() });
    let issuer = format!("issuer = '{}'", provider.gateway.setup.url);
    let source = format!(
        "[partner.source]\nsoap_url = '{}'",
        provider.gateway.at("/amserver/SAMLSOAPReceiver")
    );
    node.gateway.reload(|text| {
        swap(&swap(text, "issuer = 'burns.example.org'", &issuer), "[partner.source]", &source)
    });
    let arrive = || {
        let artifact = encode(&artifact_of(&provider.gateway.setup.url));
        node.get(&format!("/amserver/SAMLAwareServlet?TARGET=%2F&SAMLart={artifact}"), "")
    };

    provider.gateway.process.signal("STOP");
    node.gateway.assert_refused(&arrive(), "partner-timeout", "within 10s");
    assert!(node.reports_failing("partner"));
    provider.gateway.process.signal("CONT");
    assert_eq!(arrive().status(), 403);
    assert!(!node.reports_failing("partner"));
}

#[test]
fn a_stopped_app_is_reported_until_it_answers() {
    let node = Node::start("");
    let app = Gateway::start("");
    let upstream = format!("{}'\ntimeout = '1s", app.setup.url);
    node.gateway.reload(|text| swap(text, &node.app.url(), &upstream));
    let cookie = node.log_in("alice");
    app.process.signal("STOP");
    node.gateway.assert_refused(&node.get("/", &cookie), "app-timeout", "silent");
    assert!(node.reports_failing("upstream"));
    app.process.signal("CONT");
    assert_contains(&node.get("/", &cookie).text(), "You are not logged in");
    assert!(!node.reports_failing("upstream"));
}

/// A gateway whose log goes to a pipe that nobody reads, and has begun to drop lines.
struct UnreadLog {
    child: Child,
    admin: Port,
    _setup: Setup,
}

impl UnreadLog {
    fn start() -> Self {
        let setup = Setup::new();
        let admin = Port::reserve();
        setup.configure(&format!("admin_listen = '127.0.0.1:{}'", admin.number));
        let child = setup.command().arg("serve").stderr(Stdio::piped()).spawn().unwrap();
        let port = setup.port.number;
        let gateway = Self { child, admin, _setup: setup };
        gateway.admin.wait_until_open();
        assert_eq!(gateway.admin("/readyz"), "ready\n");

        let mut wire = Wire::connect(port);
        for _ in 0..1500 {
            wire.send(format!("GET /{} HTTP/1.1\r\n\r\n", "x".repeat(1000)));
            assert_eq!(wire.message().unwrap().status(), 404);
        }
        assert_contains(&gateway.admin("/readyz"), "the log is not being read");
        gateway
    }

    fn admin(&self, path: &str) -> String {
        Browser::default().get(&format!("{}{path}", self.admin.url())).text()
    }
}

impl Drop for UnreadLog {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn a_stalled_log_reader_holds_up_no_request_and_is_told_what_it_missed() {
    let mut gateway = UnreadLog::start();
    let metrics = gateway.admin("/metrics");
    let dropped = between(&metrics, "\nsamlgate_log_lines_dropped_total ", "\n");
    assert!(dropped.parse::<u32>().unwrap() > 0);
    let mut lines = BufReader::new(gateway.child.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("so lines were dropped")));
    assert_eq!(gateway.admin("/readyz"), "ready\n");
}

#[test]
fn a_stalled_log_reader_does_not_prevent_a_stop() {
    let mut gateway = UnreadLog::start();
    run(Command::new("bash").args(["-c", &format!("kill {}", gateway.child.id())]), "").success();
    eventually("it exits", || gateway.child.try_wait().unwrap().is_some());
    assert!(gateway.child.wait().unwrap().success());
}

#[test]
fn a_start_that_waits_for_metadata_can_be_stopped() {
    let federation = silent_server();
    let setup = Setup::new();
    let partner = format!("name = 'idp'\nmetadata = '{}/idp.xml'", federation.url());
    setup.configure(&format!("[[partner]]\n{partner}\n[partner.source]"));
    let mut process = Process::start(setup.command().arg("serve"));
    eventually("the download begins", || federation.connections() > 0);
    process.signal("TERM");
    assert!(process.wait().success());
}

#[test]
fn reloads_pile_up_no_downloads_from_a_silent_server() {
    let federation = Mock::start();
    let metadata = idp_metadata("https://idp.test/", "https://idp.test", &["burns"]);
    let answer = xml_reply(&metadata);
    federation.answer(move |_| answer.clone());
    let partner = format!("name = 'idp'\nmetadata = '{}/idp.xml'", federation.url());
    let gateway = Gateway::start(&format!("[[partner]]\n{partner}\n[partner.source]"));
    gateway.process.wait_for(&["metadata refreshed"]);

    let earlier = federation.connections();
    federation.answer(|_| {
        loop {
            std::thread::park();
        }
    });
    for count in 0..8 {
        gateway.process.signal("HUP");
        gateway.process.wait_for_nth(count, &["reloaded"]);
    }
    eventually("two downloads hang", || federation.connections() >= earlier + 2);
    assert_eq!(federation.connections(), earlier + 2);
}
