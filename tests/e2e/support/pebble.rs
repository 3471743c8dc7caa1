//! Pebble, Let's Encrypt's test CA, with a DNS server in which every name is 127.0.0.1.

use std::process::Command;

use serde_json::{Value, json};

use super::*;

pub struct Pebble {
    pub process: Process,
    api: Port,
    files: Setup,
    _dns: Process,
    _ports: [Port; 3],
}

impl Pebble {
    /// `settings` must have `tlsPort` or `httpPort`, where it looks for challenges.
    pub fn start(mut settings: Value) -> Self {
        let [api, management, dns, dns_management] = [(); 4].map(|()| Port::reserve());
        let address = |port: &Port| format!("127.0.0.1:{}", port.number);
        let mut command = Command::new("pebble-challtestsrv");
        command.args(["-dns01", &address(&dns), "-management", &address(&dns_management)]);
        command.args([
            "-defaultIPv4",
            "127.0.0.1",
            "-defaultIPv6",
            "",
            "-http01",
            "",
            "-https01",
            "",
            "-tlsalpn01",
            "",
        ]);
        let dns_server = Process::start(&mut command);
        dns_management.wait_until_open();

        settings["listenAddress"] = address(&api).into();
        settings["managementListenAddress"] = address(&management).into();
        settings["certificate"] = key("burns").cert.into();
        settings["privateKey"] = key("burns").key.into();
        let files = Setup::new();
        files.write("pebble.json", json!({ "pebble": settings }).to_string());
        let mut command = Command::new("pebble");
        command.args(["-config", "pebble.json", "-dnsserver", &address(&dns)]);
        let process =
            Process::start(command.env("PEBBLE_VA_NOSLEEP", "1").current_dir(&files.folder));
        api.wait_until_open();
        management.wait_until_open();
        let root = curl(&[
            "--cacert",
            &key("burns").cert,
            &format!("https://{}/roots/0", address(&management)),
        ]);
        files.write("root.pem", root.success());
        Self { process, api, files, _dns: dns_server, _ports: [management, dns, dns_management] }
    }

    /// The keys of `[server.acme]` that lead to it.
    pub fn keys(&self) -> String {
        format!(
            "directory = 'https://127.0.0.1:{}/dir'\ntls = {{ ca = '$CERT(burns)' }}",
            self.api.number
        )
    }

    pub fn orders(&self) -> usize {
        self.process.output().matches("Added order").count()
    }

    /// The certificate that `port` serves for `name`, if it is valid and from this CA.
    pub fn certificate_at(&self, port: u16, name: &str) -> Option<String> {
        let root = self.files.folder.path().join("root.pem");
        let finished = curl(&[
            "--cacert",
            root.to_str().unwrap(),
            "--resolve",
            &format!("{name}:{port}:127.0.0.1"),
            "--write-out",
            "%{certs}",
            &format!("https://{name}:{port}/_sso/jwks"),
        ]);
        let output = String::from_utf8(finished.0.stdout).unwrap();
        finished.0.status.success().then(|| between(&output, "BEGIN CERTIFICATE", "END").to_owned())
    }
}
