//! Metrics, logs and the sessions command.

use serde_json::Value;

use crate::support::*;

#[test]
fn metrics_count_by_app_partner_and_cause_on_the_admin_listener_alone() {
    let node = Node::start("");
    let login = signed_login("alice");
    let cookie = session_cookie(&node.present(&login)).unwrap();
    node.present(&login);
    assert!(node.lets_in(&cookie));
    assert_eq!(node.get("/metrics", &cookie).text(), "app");
    let metrics = node.admin("/metrics").text();
    for line in [
        "samlgate_requests_total{app=\"wiki\",status=\"2xx\"} 2",
        "samlgate_request_duration_seconds_count{app=\"wiki\"} 2",
        "samlgate_logins_total{partner=\"burns\"} 1",
        "samlgate_refusals_total{code=\"replayed\",partner=\"burns\"} 1",
        "samlgate_sessions 1",
        "samlgate_reloads_total{result=\"failed\"} 0",
        "samlgate_connections_refused_total 0",
        "samlgate_certificate_expiry_timestamp_seconds{kind=\"partner\",owner=\"burns\"} ",
    ] {
        assert_contains(&metrics, line);
    }
}

#[test]
fn the_json_log_has_an_audit_event_for_each_step_and_keeps_text_as_text() {
    let config = format!("{SERVER}log_format = 'json'\n{}", Source::config(Extra::default()));
    let site = Source { gateway: Gateway::start(&config) };
    let mut alice = site.gateway.log_in("alice");
    let artifact = site.artifact(&mut alice);
    site.resolve(&artifact);
    site.ask(&attribute_query("x\"\n\u{2028}y", ""));
    alice.get(&site.gateway.at("/_sso/logout"));
    site.gateway.process.wait_for(&["\"path\":\"/_sso/logout\""]);

    let output = site.gateway.process.output();
    let events: Vec<Value> =
        output.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let is_request = |event: &&Value| event["event"] == "request";
    let audit: Vec<_> =
        events.iter().filter(|event| event["request"].is_string() && !is_request(event)).collect();
    let names: Vec<_> = audit.iter().map(|event| event["event"].as_str().unwrap()).collect();
    assert_eq!(names, ["login", "issued", "query", "query", "refused", "logout"]);
    assert_eq!(audit[3]["subject"], "x\"\n\u{2028}y");
    for event in audit {
        event["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
        assert!(
            events.iter().filter(is_request).any(|access| access["request"] == event["request"])
        );
    }
    assert!(!output.contains(&artifact) && !output.contains('\u{2028}'));
}

#[test]
fn sessions_are_listed_and_revoked_by_account_or_partner() {
    let mut node = Node::start(&format!("state_dir = '{}'", "long/".repeat(30)));
    let cookies = ["alice", "alice", "bob"].map(|name| node.log_in(name));
    node.gateway.log_in("alice");
    let count = |filter: &str| {
        serde_json::from_str::<Vec<Value>>(
            &node.sessions(&format!("list --json{filter}")).success(),
        )
        .unwrap()
        .len()
    };
    assert_eq!(["", " --account alice", " --partner local"].map(count), [4, 3, 1]);
    assert_contains(&node.sessions("revoke").errors(), "required");
    assert_eq!(
        node.sessions("revoke --account alice --partner burns").success(),
        "Sessions ended: 2\n"
    );
    node.gateway.process.wait_for(&["logout", "by=\"operator\""]);
    node.gateway.restart();
    assert_eq!(cookies.map(|cookie| node.lets_in(&cookie)), [false, false, true]);
    node.gateway.process.kill();
    assert_contains(&node.sessions("list").failure(), "it must be running");
}

#[test]
fn metrics_time_the_back_channel_and_date_the_metadata() {
    let (responder, setup, admin) = (Mock::start(), Setup::new(), Port::reserve());
    setup.write(
        "idp.xml",
        swap(
            &idp_metadata(IDP, "https://idp.test", &["burns"]),
            " entityID",
            " validUntil=\"2100-01-01T00:00:00Z\" entityID",
        ),
    );
    let partners = Destination::config(Extra {
        app: "[[partner]]\nname = 'idp'\nmetadata = 'idp.xml'\n[partner.source]",
        ..Extra::default()
    });
    let partners =
        partners.replace("$RESPONDER", &responder.url()).replace("$UPSTREAM", &responder.url());
    let gateway =
        setup.serve(&format!("{SERVER}admin_listen = '127.0.0.1:{}'\n{partners}", admin.number));
    let site = Destination { gateway, app: Mock::start(), responder };
    site.offer(&assertion("alice"));
    let metrics = Browser::default().get(&format!("{}/metrics", admin.url())).text();
    assert_contains(&metrics, "samlgate_backchannel_duration_seconds_count{partner=\"burns\"} 1");
    assert_contains(
        &metrics,
        "samlgate_metadata_expiry_timestamp_seconds{partner=\"idp\"} 4102444800",
    );
}
