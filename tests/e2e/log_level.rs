//! `server.log_level`.

use crate::support::*;

/// What the log gains from a login, a page and a refusal.
fn log_of_some_work(site: &Destination, marker: &str) -> String {
    let start = site.gateway.process.output().len();
    Browser::default().get(&site.at("/wiki/"));
    let mut alice = site.log_in(&assertion("alice"));
    alice.get(&site.at("/wiki/"));
    alice.get(&site.at("/_sso/nothing"));
    alice.get(&site.at(&format!("/wiki/{marker}")));
    site.gateway.process.wait_for(&[" request ", marker]);
    let log = site.gateway.process.output().split_off(start);
    let cookies = alice.cookie_for("127.0.0.1");
    assert!(!log.contains(cookies.rsplit('=').next().unwrap()));
    log
}

/// The log may not tell of the reload, so a new public path shows that it has happened.
fn set_level(site: &Destination, original: &str, level: &str) {
    let config = swap(original, "[server]\n", &format!("[server]\nlog_level = '{level}'\n"));
    let rule = format!("\n[[app.rule]]\npath = '/wiki/open-{level}/'\npublic = true\n");
    site.gateway.setup.write("gateway.toml", config + &rule);
    site.gateway.process.signal("HUP");
    let page = site.at(&format!("/wiki/open-{level}/"));
    eventually("the reload is done", || Browser::default().get(&page).status() == 200);
}

#[test]
fn each_level_writes_its_own_events_and_those_above_it() {
    let site = Destination::plain("");
    let original = site.gateway.setup.read("gateway.toml");
    let events = [
        "WARN refused ",
        "INFO login ",
        "DEBUG login started ",
        "DEBUG back-channel call ",
        "decision=\"allow\"",
    ];
    for (level, written) in [("default", 2), ("debug", 5), ("warn", 1), ("error", 0), ("info", 2)] {
        if level != "default" {
            set_level(&site, &original, level);
        }
        let log = log_of_some_work(&site, &format!("last-at-{level}"));
        for (index, event) in events.iter().enumerate() {
            assert_eq!(log.contains(event), index < written, "{event} at {level}:\n{log}");
        }
    }
}
