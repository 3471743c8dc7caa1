//! Stops and restarts that no client should notice.

use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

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

/// Starts a gateway as systemd would, and waits for its word that it is ready.
fn activate(setup: &Setup, socket: &TcpListener, notifications: &UnixDatagram) -> Process {
    let mut command = Command::new("bash");
    command
        .args(["-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" serve 3<&0 </dev/null"#])
        .arg(env!("CARGO_BIN_EXE_samlgate"))
        .env("NOTIFY_SOCKET", notifications.local_addr().unwrap().as_pathname().unwrap())
        .current_dir(setup.folder.path());
    let process =
        Process::with_input(&mut command, OwnedFd::from(socket.try_clone().unwrap()).into());
    let mut message = [0; 16];
    let length = notifications.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1");
    process
}

#[test]
fn twenty_restarts_on_a_passed_socket_refuse_no_request() {
    let mut node = Node::start("access_log = false");
    let cookie = node.log_in("alice");
    node.gateway.process.kill();
    let setup = &node.gateway.setup;
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = socket.local_addr().unwrap().port();
    let notifications = UnixDatagram::bind(setup.folder.path().join("notify")).unwrap();
    notifications.set_read_timeout(Some(PATIENCE)).unwrap();

    let request = format!("POST / HTTP/1.1\r\nCookie: {cookie}\r\nContent-Length: 2\r\n\r\nhi");
    let mut process = activate(setup, &socket, &notifications);
    under_load(
        || assert_eq!(exchange(port, &request).text(), "app"),
        |more| {
            for _ in 0..20 {
                more();
                process.signal("TERM");
                assert!(process.wait().success());
                process = activate(setup, &socket, &notifications);
            }
            more();
        },
    );
}

#[test]
fn systemds_own_activator_starts_the_gateway_with_one_socket_but_not_two() {
    let setup = Setup::new();
    setup.configure("");
    let ports = [(); 2].map(|()| Port::reserve());
    let activate = |ports: &[Port]| {
        let mut command = Command::new("systemd-socket-activate");
        command.args(ports.iter().map(|port| format!("--listen=127.0.0.1:{}", port.number)));
        command.args([env!("CARGO_BIN_EXE_samlgate"), "serve"]).current_dir(setup.folder.path());
        let process = Process::start(&mut command);
        ports[0].wait_until_open();
        process
    };
    activate(&ports).wait_for(&["systemd passed 2 sockets"]);
    let _process = activate(&ports[..1]);
    assert_eq!(exchange(ports[0].number, "GET /_sso/jwks HTTP/1.1\r\n\r\n").status(), 200);
}

#[test]
fn a_client_that_never_closes_does_not_use_up_the_drain() {
    let mut node = Node::start("[limits]\ndrain_timeout = '4s'");
    let mut idle = Wire::connect(node.gateway.port());
    idle.send("GET /_sso/jwks HTTP/1.1\r\n\r\n");
    idle.message().unwrap();
    node.gateway.process.signal("TERM");
    node.gateway.process.wait_for(&["stopped"]);
    assert!(node.gateway.process.wait().success());
    assert!(!node.gateway.process.output().contains("drain_timeout has passed"));
}
