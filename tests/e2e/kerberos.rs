//! Constrained delegation, with MIT's KDC and mod_auth_gssapi.

use std::process::Command;

use crate::support::*;

const DELEGATION: &str =
    "[app.kerberos]\nspn = 'HTTP/app.lab.test@LAB.TEST'\nuser = '{account}@LAB.TEST'";

struct Realm {
    lab: Lab,
    _ports: [Port; 2],
}

impl Realm {
    fn start() -> Self {
        let lab = Lab::new();
        let ports = [Port::reserve(), Port::reserve()];
        lab.start("kdc", &ports[0], &[&ports[1].number.to_string()]);
        Self { lab, _ports: ports }
    }

    fn command(&self, setup: &Setup) -> Command {
        let mut command = setup.command();
        command.env("KRB5_CONFIG", self.lab.path("kdc/krb5.conf"));
        command
    }

    fn gateway(&self, upstream: &str) -> Gateway {
        let setup = Setup::new();
        let keytab = self.lab.path("kdc/gate.keytab");
        setup.configure(&format!(
            "{}\n[kerberos]\nkeytab = '{keytab}'",
            local_config(upstream, DELEGATION)
        ));
        let process = Process::start(self.command(&setup).arg("serve"));
        process.wait_for(&["listening"]);
        Gateway { process, setup }
    }

    fn signal_kdc(&self, signal: &str) {
        let process = self.lab.read("kdc/kdc.proc");
        run(Command::new("kill").args([signal, process.split(' ').next().unwrap()]), "").success();
    }
}

#[test]
fn interleaved_requests_are_never_mixed_and_need_the_kdc_only_once() {
    let realm = Realm::start();
    let app = Port::reserve();
    let gateway = realm.gateway(&realm.lab.start("gssapi-app", &app, &[]));
    let url = gateway.at("/");
    assert_contains(&gateway.log_in("alice").get(&url).text(), "GSS_NAME=alice@LAB.TEST");

    realm.signal_kdc("-STOP");
    let silent = gateway.log_in("bob").get(&url);
    let cached = gateway.log_in("alice").get(&url);
    realm.signal_kdc("-CONT");
    assert_eq!(silent.status(), 503);
    gateway.assert_refused(&silent, "kdc-unreachable", "did not answer");
    assert_contains(&cached.text(), "REMOTE_USER=alice ");

    std::thread::scope(|scope| {
        for user in ["alice", "bob", "alice", "bob"] {
            let mut browser = gateway.log_in(user);
            let url = &url;
            scope.spawn(move || {
                for _ in 0..25 {
                    assert_contains(&browser.get(url).text(), &format!("REMOTE_USER={user} "));
                }
            });
        }
    });
}

#[test]
fn a_connection_that_carried_one_persons_ticket_serves_no_other() {
    let realm = Realm::start();
    // As IIS does, it takes the whole connection for the first person on it.
    let app = Mock::raw(|mut wire| {
        let mut first = None;
        while let Some(request) = wire.message() {
            assert_contains(request.header("Authorization").unwrap(), "Negotiate ");
            wire.send(reply(
                "200 OK",
                &[],
                first.get_or_insert(request.header("X-Remote-User").unwrap().to_owned()),
            ));
        }
    });
    let gateway = realm.gateway(&app.url());
    let mut balancer = Wire::connect(gateway.port());
    for user in ["alice", "bob", "alice"] {
        let cookie = gateway.log_in(user).cookie_for("127.0.0.1");
        for _ in 0..2 {
            balancer.send(format!(
                "GET / HTTP/1.1\r\nHost: 127.0.0.1:{}\r\nCookie: {cookie}\r\n\r\n",
                gateway.port()
            ));
            assert_eq!(balancer.message().unwrap().text(), user);
        }
    }
}

#[test]
fn each_refusal_names_the_setting_to_change() {
    let realm = Realm::start();
    let app = Port::reserve();
    let gateway = realm.gateway(&realm.lab.start("gssapi-app", &app, &[]));
    let check = |user: &str| {
        run(realm.command(&gateway.setup).args(["check", "--online", "--user", user]), "")
    };
    assert_contains(&check("alice").success(), "ok       app `app`, the ticket at");
    assert_contains(&String::from_utf8_lossy(&check("carol").0.stdout), "sensitive");

    let mut alice = gateway.log_in("alice");
    let refusing = Mock::start();
    refusing.answer(|_| reply("401 Unauthorized", &["WWW-Authenticate: Negotiate"], ""));
    let working = gateway.setup.read("gateway.toml");
    for (old, new, cause) in [
        ("HTTP/app", "HTTP/other", "msDS-AllowedToDelegateTo"),
        ("HTTP/app", "HTTP/absent", "setspn"),
        ("{account}@", "no-{account}@", "that this account exists"),
        ("{account}@", "HTTP/{account}@", "not the plain name"),
        ("spn =", "realms = ['OTHER.TEST']\nspn =", "allowed realm"),
        ("spn =", "partners = []\nspn =", "not in the `partners`"),
        (&app.url(), &refusing.url(), "answers a ticket with 401"),
    ] {
        gateway.reload(|_| swap(&working, old, new));
        let answer = alice.get(&gateway.at("/"));
        gateway.assert_refused(&answer, "delegation-refused", cause);
        assert_eq!(answer.header("WWW-Authenticate"), None);
    }
    gateway.reload(|_| working.clone());
    assert_contains(&alice.get(&gateway.at("/")).text(), "REMOTE_USER=alice ");
}
