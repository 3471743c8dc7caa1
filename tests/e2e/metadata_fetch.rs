//! How metadata is fetched: once, compressed, and only when it has changed.

use std::io::Write;
use std::time::SystemTime;

use crate::support::*;

fn metadata(key: &str) -> String {
    idp_metadata(IDP, "https://idp.test", &[key])
}

#[test]
fn nginx_serves_metadata_once_in_gzip_and_then_says_that_it_has_not_changed() {
    let files = Setup::new();
    let path = files.folder.path().join("idp.xml");
    files.write("idp.xml", metadata("burns"));
    std::fs::File::open(&path).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    run(std::process::Command::new("chmod").arg("-R").arg("a+rX").arg(files.folder.path()), "")
        .success();
    let port = Port::reserve();
    let url = port.url();
    let log = files.folder.path().join("access.log");
    let server = format!(
        "listen 127.0.0.1:{}; root {}; gzip on; gzip_types *; access_log {};",
        port.number,
        files.folder.path().display(),
        log.display()
    );
    let _nginx = Nginx::start(port, &server);
    let app = Mock::start();
    let gateway = Gateway::start(&by_metadata(&format!("metadata = '{url}/idp.xml'"), &app.url()));
    let mut site = Destination { gateway, responder: Mock::start(), app };
    let assert_answers = |expected: &[&str]| {
        eventually("nginx logs", || files.read("access.log").lines().count() >= expected.len());
        let log = files.read("access.log");
        let statuses: Vec<_> = log.lines().map(|line| between(line, "HTTP/1.1\" ", " ")).collect();
        assert_eq!(statuses, expected);
    };

    site.gateway.process.wait_for(&["metadata refreshed"]);
    assert_answers(&["200"]);
    let sent: usize = between(&files.read("access.log"), "\" 200 ", " ").parse().unwrap();
    assert!(sent < metadata("burns").len());
    site.gateway.restart();
    site.gateway.process.wait_for(&["metadata refreshed"]);
    assert_answers(&["200", "304"]);

    files.write("idp.xml", metadata("spare"));
    let mut login = Begun::at(&site, "/wiki/");
    assert_eq!(
        login.post(&login.response(&sign(&login.assertion("alice"), "spare"))).status(),
        302
    );
    assert_answers(&["200", "304", "200"]);
}

#[test]
fn a_date_is_a_validator_only_if_it_is_before_the_answer() {
    const NOON: &str = "Sat, 01 Jan 2000 12:00:00 GMT";
    for (date, asked) in [("Sat, 01 Jan 2000 12:00:01 GMT", Some(NOON)), (NOON, None)] {
        let server = Mock::start();
        let answer = reply(
            "200 OK",
            &[&format!("Date: {date}"), &format!("Last-Modified: {NOON}")],
            &metadata("burns"),
        );
        server.answer(move |_| answer.clone());
        let partner = format!("metadata = '{}/'\nmetadata_refresh = '50ms'", server.url());
        let gateway = Gateway::start(&by_metadata(&partner, &server.url()));
        gateway.process.wait_for_nth(1, &["metadata refreshed"]);
        assert_eq!(server.last().header("If-Modified-Since"), asked);
    }
}

#[test]
fn what_cannot_be_fetched_is_named() {
    let mut megabyte = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    megabyte.write_all(&[b' '; 1 << 20]).unwrap();
    let bomb = megabyte.finish().unwrap().repeat(600);
    let setup = Setup::new();
    for (head, body, cause) in [
        (
            "302 Found\r\nLocation: http://idp.test/",
            vec![],
            "leads to http://idp.test/, which is not https",
        ),
        ("304 Not Modified", vec![], "HTTP 304"),
        ("200 OK\r\nContent-Encoding: br", vec![1], "Content-Encoding is br"),
        ("200 OK\r\nContent-Encoding: gzip", vec![1; 20], "unpacking its gzip"),
        ("200 OK\r\nContent-Encoding: gzip", bomb, "it is larger than"),
    ] {
        let server = Mock::raw(move |mut wire| {
            wire.head();
            wire.send(format!("HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n", body.len()));
            wire.send(&body);
        });
        setup.configure(&by_metadata(&format!("metadata = '{}/'", server.url()), &server.url()));
        assert_contains(&run(setup.command().arg("check"), "").failure(), cause);
    }
    std::fs::File::create(setup.folder.path().join("huge.xml")).unwrap().set_len(1 << 33).unwrap();
    setup.configure(&by_metadata("metadata = 'huge.xml'", "http://127.0.0.1:1"));
    assert_contains(&run(setup.command().arg("check"), "").failure(), "it is larger than");
}

#[test]
fn one_entity_is_taken_by_mdq_if_it_is_the_right_one_and_signed() {
    const ENTITY: &str = "https://idp.test/saml?x=a b";
    let server = Mock::start();
    let setup = Setup::new();
    let check = |keys: &str, answer: String| {
        server.answer(move |_| answer.clone());
        let partner = format!(
            "name = 'idp'\nmdq = '{}/global/'\nmetadata_cert = '$CERT(ours)'",
            server.url()
        );
        setup.configure(&format!("[[partner]]\n{partner}\n{keys}"));
        run(setup.command().arg("check"), "")
    };
    let signed =
        |entity, key| xml_reply(&sign(&idp_metadata(entity, "https://idp.test", &["burns"]), key));
    let issuer = format!("issuer = '{ENTITY}'");

    check(&issuer, signed(ENTITY, "ours")).success();
    assert_eq!(
        server.last().target(),
        "/global/entities/https%3A%2F%2Fidp.test%2Fsaml%3Fx%3Da%20b"
    );
    assert_eq!(server.last().header("Accept"), Some("application/samlmetadata+xml"));
    for (keys, answer, cause) in [
        (issuer.as_str(), signed(ENTITY, "stranger"), "does not verify"),
        (&issuer, signed("https://other.test/", "ours"), "cannot use the metadata"),
        (&issuer, reply("404 Not Found", &[], ""), "knows no entity"),
        ("", signed(ENTITY, "ours"), "set `issuer`"),
        ("metadata = 'idp.xml'", signed(ENTITY, "ours"), "alternatives"),
    ] {
        assert_contains(&check(keys, answer).failure(), cause);
    }
}
