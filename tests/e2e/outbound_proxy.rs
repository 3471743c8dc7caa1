//! Calls to partners through Tinyproxy.

use std::process::Command;

use crate::support::*;

struct Tinyproxy {
    port: Port,
    process: Process,
    _folder: tempfile::TempDir,
}

impl Tinyproxy {
    fn start() -> Self {
        let port = Port::reserve();
        let folder = tempfile::tempdir().unwrap();
        let settings = format!(
            "Listen 127.0.0.1\nPort {}\nLogLevel Connect\nBasicAuth gate se.cret\n",
            port.number
        );
        std::fs::write(folder.path().join("proxy.conf"), settings).unwrap();
        let process = Process::start(
            Command::new("tinyproxy").args(["-d", "-c", "proxy.conf"]).current_dir(&folder),
        );
        port.wait_until_open();
        Self { port, process, _folder: folder }
    }

    fn setting(&self, credentials: &str) -> String {
        format!("outbound_proxy = 'http://{credentials}127.0.0.1:{}'", self.port.number)
    }
}

const CREDENTIALS: &str = "gate:se%2Ecret@";

#[test]
fn a_back_channel_goes_through_the_proxy_and_the_app_does_not() {
    let proxy = Tinyproxy::start();
    let site = Destination::start(Extra {
        site: &proxy.setting(CREDENTIALS),
        role: PLAIN,
        ..Extra::default()
    });
    let mut browser = site.log_in(&assertion("alice"));
    assert_contains(site.responder.last().header("Via").unwrap(), "tinyproxy");
    assert_eq!(site.responder.last().header("Proxy-Authorization"), None);
    assert_eq!(browser.get(&site.at("/wiki/")).text(), "app");
    assert_eq!(site.app.last().header("Via"), None);

    site.gateway.reload(|text| swap(text, CREDENTIALS, ""));
    site.gateway.assert_refused(&site.offer(&assertion("bob")), "partner-unreachable", "\"407\"");
    site.gateway.reload(|text| {
        swap(text, "outbound_proxy", "no_proxy = 'a.test, 127.0.0.0/8'\noutbound_proxy")
    });
    site.log_in(&assertion("bob"));
    assert_eq!(site.responder.last().header("Via"), None);
}

#[test]
fn https_metadata_is_fetched_by_connect_and_its_certificate_still_counts() {
    let proxy = Tinyproxy::start();
    let provider = Gateway::start(&format!(
        "[server]\nlisten = '127.0.0.1:$PORT'\npublic_url = 'https://127.0.0.1:$PORT'\n\
         tls = {{ cert = '$CERT(burns)', key = '$KEY(burns)' }}\n{}",
        Source::config(Extra::default())
    ));
    let setup = Setup::new();
    let check = |credentials, trusted| {
        setup.configure(&format!(
            "{}\n[[partner]]\nname = 'idp'\nmetadata = 'https://127.0.0.1:{}/_sso/metadata'\n\
             metadata_tls = {{ ca = '$CERT({trusted})' }}",
            proxy.setting(credentials),
            provider.port()
        ));
        run(setup.command().arg("check"), "")
    };
    check(CREDENTIALS, "burns").success();
    proxy.process.wait_for(&[&format!("CONNECT 127.0.0.1:{}", provider.port())]);
    assert_contains(&check(CREDENTIALS, "stranger").failure(), "TLS failed");
    assert_contains(&check("", "burns").failure(), "put a Basic user and password");
    let refused = check("gate:hunter2@", "burns").failure();
    assert!(refused.contains("outbound_proxy") && !refused.contains("hunter2"), "{refused}");
}
