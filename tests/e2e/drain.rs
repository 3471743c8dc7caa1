//! Stops and restarts that no client should notice.

use crate::support::*;

#[test]
fn a_drain_ends_event_streams_and_websockets_but_waits_for_a_download() {
    let app = Mock::raw(|mut wire| {
        let Some(request) = wire.message() else { return };
        let chunked = "Transfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n";
        match request.target() {
            "/events" => wire.send(format!(
                "HTTP/1.1 200 OK\r\nContent-Type: Text/Event-Stream; charset=utf-8\r\n{chunked}"
            )),
            "/socket" => wire.send(
                "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
            ),
            _ => wire.send(format!("HTTP/1.1 200 OK\r\n{chunked}")),
        }
        while wire.line().is_some() {}
    });
    let mut gateway =
        local_gateway(&app.url(), &format!("{PUBLIC}\n[limits]\ndrain_timeout = '1h'"));
    let open = |path: &str, headers: &str, status| {
        let mut wire = Wire::connect(gateway.port());
        wire.send(format!("GET {path} HTTP/1.1\r\n{headers}\r\n"));
        assert_eq!(wire.head().unwrap().status(), status);
        wire
    };
    let mut events = open("/events", "", 200);
    let mut socket = open("/socket", "Connection: Upgrade\r\nUpgrade: websocket\r\n", 101);
    let mut download = open("/download", "", 200);
    assert_eq!(events.chunk().unwrap(), b"first");
    assert_eq!(download.chunk().unwrap(), b"first");

    gateway.process.signal("TERM");
    assert_eq!(events.line().unwrap(), "0");
    socket.assert_closed();
    drop((events, socket));
    gateway.process.signal("TERM");
    assert!(gateway.process.wait().success());
    assert_eq!(download.line(), None);
    assert!(!gateway.process.output().contains("stopped"));
}

#[test]
fn with_a_drain_delay_readiness_turns_while_the_port_still_serves() {
    let mut node = Node::start("[limits]\ndrain_delay = '1h'");
    assert_eq!(node.admin("/readyz").status(), 200);
    node.gateway.process.signal("TERM");
    node.wait_until_ready(false);
    assert!(node.lets_in(&node.log_in("alice")));
    node.gateway.process.signal("TERM");
    assert!(node.gateway.process.wait().success());
}
