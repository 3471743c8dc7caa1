//! Logins at Samba's Active Directory domain controller.

use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

const PASSWORD: &str = "Secret-123x";

struct DomainController {
    address: Ipv4Addr,
    process: Option<Process>,
    folder: TempDir,
    _port: Port,
}

impl DomainController {
    /// Samba's ports are fixed, so a reserved port number picks a loopback address for it instead.
    fn provision() -> Self {
        let port = Port::reserve();
        let [high, low] = port.number.to_be_bytes();
        let address = Ipv4Addr::new(127, high, low, 1);
        let folder = TempDir::new().unwrap();
        let path = folder.path().display();
        let mut command = Command::new("samba-tool");
        command.args([
            "domain",
            "provision",
            "--realm=CORP.TEST",
            "--domain=CORP",
            "--host-name=dc",
        ]);
        command.args(["--host-ip=127.0.0.1", "--server-role=dc", "--dns-backend=NONE"]);
        std::fs::write(folder.path().join("empty.conf"), "").unwrap();
        command.arg(format!("--targetdir={path}")).arg(format!("--configfile={path}/empty.conf"));
        for option in [
            "server services=ldap",
            "bind interfaces only=yes",
            "vfs objects=dfs_samba4 acl_xattr xattr_tdb",
            &format!("interfaces={address}/8"),
            &format!("pid directory={path}"),
            &format!("ncalrpc dir={path}"),
            &format!("log file={path}/log"),
            &with_keys("tls keyfile=$KEY(burns)"),
            &with_keys("tls certfile=$CERT(burns)"),
            &with_keys("tls cafile=$CERT(burns)"),
        ] {
            command.arg(format!("--option={option}"));
        }
        run(&mut command, "").success();
        Self { address, process: None, folder, _port: port }
    }

    fn tool(&self, line: &str) -> String {
        let mut command = Command::new("samba-tool");
        command.args(line.split(' '));
        run(command.args(["-s", "etc/smb.conf"]).current_dir(&self.folder), "").success()
    }

    fn start(&mut self) {
        let mut command = Command::new("/usr/sbin/samba");
        command
            .args(["--interactive", "--model=single", "-s"])
            .arg(self.folder.path().join("etc/smb.conf"));
        self.process = Some(Process::start(&mut command));
        eventually("Samba listens", || TcpStream::connect((self.address, 636)).is_ok());
    }

    fn gateway(&self, settings: &str) -> Gateway {
        Gateway::start(&format!(
            "[limits]\npassword_attempts = 50\n[login.ldap]\npreset = 'active-directory'\n\
             url = 'ldaps://{}'\ntls = {{ pin = '$CERT(burns)' }}\nbase_dn = 'CN=Users,DC=corp,DC=test'\n\
             bind_dn = 'bob@corp.test'\nbind_password = '{PASSWORD}'\n{settings}",
            self.address
        ))
    }
}

/// One test, since making a domain takes a while.
#[test]
fn people_log_in_at_a_domain_controller() {
    if std::fs::metadata("/proc/self").unwrap().uid() != 0 {
        return skip("Samba's domain controller needs root");
    }
    let mut controller = DomainController::provision();
    for line in [
        &format!("user create bob {PASSWORD}"),
        &format!("user create gone {PASSWORD}"),
        &format!("user create lapsed {PASSWORD}"),
        &format!("user create new {PASSWORD} --must-change-at-next-login"),
        "user rename bob --upn=robert@corp.test",
        "user disable gone",
        "user setexpiry lapsed --days=0",
        "computer create pc",
        &format!("user setpassword pc$ --newpassword={PASSWORD}"),
        "group add team",
        "group add division",
        "group add others",
        "group addmembers team bob",
        "group addmembers division team",
    ] {
        controller.tool(line);
    }
    let bob = controller.tool("user show bob");
    controller.start();
    let gateway = controller.gateway("");

    every_form_of_a_name_is_one_account(&gateway, &bob);
    a_state_is_told_only_after_the_right_password(&gateway);
    assert_contains(
        &run(gateway.setup.command().args(["check", "--online"]), "").success(),
        "ok       LDAP",
    );

    let by_guid = controller.gateway("account_attribute = 'objectGUID'\ngroups = { base_dn = 'DC=corp,DC=test', filter = '(&(cn=team)(member={dn}))' }");
    let mut browser = Browser::default();
    by_guid.try_password(&mut browser, "bob", PASSWORD);
    assert_eq!(by_guid.whoami(&mut browser)["attributes"]["groups"], serde_json::json!(["team"]));
    assert_eq!(by_guid.whoami(&mut browser)["account"], between(&bob, "objectGUID: ", "\n"));
}

fn every_form_of_a_name_is_one_account(gateway: &Gateway, entry: &str) {
    for name in ["BOB", "bob@corp.test", "robert@corp.test", r"corp\bob", r"corp.test\bob"] {
        let mut browser = Browser::default();
        assert_eq!(gateway.try_password(&mut browser, name, PASSWORD).status(), 302, "{name}");
        let person = gateway.whoami(&mut browser);
        assert_eq!(person["account"], "bob");
        for id in ["objectGUID", "objectSid"] {
            assert_eq!(person["attributes"][id][0], between(entry, &format!("{id}: "), "\n"));
        }
        let mut groups: Vec<String> =
            serde_json::from_value(person["attributes"]["groups"].clone()).unwrap();
        groups.sort();
        assert_eq!(groups, ["Domain Users", "Users", "division", "team"]);
    }
    for name in
        [r"other\bob", "bob@other.test", r"*\bob", r"corp\bo*", r"corp\", "@corp.test", "pc$"]
    {
        assert_eq!(
            gateway.try_password(&mut Browser::default(), name, PASSWORD).status(),
            401,
            "{name}"
        );
    }
}

fn a_state_is_told_only_after_the_right_password(gateway: &Gateway) {
    for (name, code, reason) in [
        ("gone", "account-disabled", "the account is disabled"),
        ("lapsed", "account-disabled", "the account has expired"),
        ("new", "password-expired", "must be changed"),
    ] {
        let attempt = |password| gateway.try_password(&mut Browser::default(), name, password);
        assert_eq!(attempt("wrong").status(), 401, "{name}");
        let page = attempt(PASSWORD);
        assert_eq!((page.status(), page.header("Set-Cookie")), (403, None), "{name}");
        gateway.process.wait_for(&[code, name, reason]);
    }
}
