//! Several LDAP servers, their limits, and what `check --online` says of the settings.

use crate::support::*;

fn node_for(servers: &[&Slapd], settings: &str) -> Node {
    let urls: Vec<_> = servers.iter().map(|slapd| slapd.url()).collect();
    Node::start(&format!(
        "[login.ldap]\nurl = {urls:?}\nallow_plain = true\nbase_dn = 'dc=org'\n{settings}"
    ))
}

fn dora_logs_in(node: &Node) -> Message {
    node.gateway.try_password(&mut Browser::default(), "dora", "secret")
}

#[test]
fn a_stopped_server_is_passed_over_and_with_all_stopped_nobody_logs_in() {
    let [first, second] = [(); 2].map(|()| Slapd::start(""));
    let node = node_for(&[&first, &second], "");
    assert_eq!(dora_logs_in(&node).status(), 302);
    assert!(!second.process.output().contains("dora"));

    first.process.signal("STOP");
    assert_eq!(dora_logs_in(&node).status(), 302);
    assert_eq!(dora_logs_in(&node).status(), 302);
    node.gateway.process.wait_for(&["an LDAP server failed", "within 10s"]);
    assert_eq!(node.gateway.process.output().matches("an LDAP server failed").count(), 1);
    assert!(node.reports_failing("ldap"));

    node.gateway.reload(|text| swap(text, "allow_plain", "timeout = '1s'\nallow_plain"));
    second.process.signal("STOP");
    node.gateway.assert_refused(&dora_logs_in(&node), "directory-failed", &second.url());
    first.process.signal("CONT");
    eventually("the first is used again", || dora_logs_in(&node).status() == 302);
}

#[test]
fn a_wrong_password_is_tried_at_one_server_alone() {
    let [first, second] = [(); 2].map(|()| Slapd::start(""));
    let node = node_for(&[&first, &second], "");
    assert_eq!(node.gateway.try_password(&mut Browser::default(), "dora", "wrong").status(), 401);
    first.process.wait_for(&["err=49"]);
    assert!(!second.process.output().contains("dora"));
}

#[test]
fn paging_may_be_forbidden_a_reference_is_logged_and_a_photo_is_base64() {
    let slapd = Slapd::with_entries(
        "sizelimit size.soft=unlimited size.hard=unlimited size.prtotal=disabled",
        "",
        "dn: uid=pia,dc=org\nobjectClass: inetOrgPerson\ncn: pia\nsn: Doe\nuserPassword: secret\n\
         jpegPhoto:: /9j/\n\n\
         dn: ou=far,dc=org\nobjectClass: referral\nobjectClass: extensibleObject\n\
         ref: ldap://far.test/ou=far,dc=org\n",
    );
    let node = node_for(&[&slapd], "attributes = ['jpegPhoto']\ngroups = { base_dn = 'dc=org' }");
    let mut browser = Browser::default();
    assert_eq!(node.gateway.try_password(&mut browser, "pia", "secret").status(), 302);
    assert_eq!(node.gateway.whoami(&mut browser)["attributes"]["jpegPhoto"][0], "/9j/");
    node.gateway.process.wait_for(&["is not searched", "far.test"]);
}

#[test]
fn check_names_the_setting_that_would_fail_logins() {
    let slapd = Slapd::start("");
    let setup = Setup::new();
    for (settings, verdict, words) in [
        ("groups = { base_dn = 'dc=org' }", "ok       LDAP", ""),
        ("groups = { base_dn = 'ou=gruops,dc=org' }", "FAILED", "ou=gruops"),
        ("account_attribute = 'sAMAccountName'", "FAILED", "no entry under base_dn shows"),
        ("account_attribute = 'userid'", "FAILED", "under the name uid"),
        ("attributes = ['surname']", "warning", "under the name sn"),
        ("attributes = ['title']", "warning", "shows title"),
    ] {
        let url = slapd.url();
        setup.configure(&format!(
            "[login.ldap]\nurl = '{url}'\nallow_plain = true\nbase_dn = 'dc=org'\n{settings}"
        ));
        let finished = run(setup.command().args(["check", "--online"]), "");
        let report = String::from_utf8_lossy(&finished.0.stdout);
        assert!(report.starts_with(verdict), "{settings}: {report}");
        assert_contains(&report, words);
        assert_eq!(finished.0.status.success(), verdict != "FAILED");
    }
    setup.configure("[login.ldap]\nurl = 'ldaps://[::1]'\nbase_dn = 'dc=org'");
    assert_contains(&run(setup.command().arg("check"), "").errors(), "use the server's name");
}

#[test]
fn a_server_that_answers_with_errors_is_passed_over() {
    let good = Slapd::start("");
    for operation in ["bind", "search"] {
        let broken = Slapd::with_entries("", &format!("restrict {operation}"), "");
        assert_eq!(dora_logs_in(&node_for(&[&broken, &good], "")).status(), 302);
        let node = node_for(&[&broken], "");
        node.gateway.assert_refused(&dora_logs_in(&node), "directory-failed", "rc=53");
        node.gateway.reload(str::to_owned);
        assert!(node.reports_failing("ldap"));
    }
}
