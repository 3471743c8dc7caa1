//! `samlgate demo`, clicked through in Chromium.

use std::path::Path;

use serde_json::json;

use crate::support::*;

fn start_demo() -> (Process, String, tempfile::TempDir) {
    let scratch = tempfile::tempdir().unwrap();
    let demo = Process::start(
        samlgate(Path::new("/")).args(["demo", "--port", "0"]).env("TMPDIR", scratch.path()),
    );
    let url = demo.wait_for(&["Open http"]).trim_start_matches("Open ").to_owned();
    demo.wait_for(&["Log in as alice, with the password demo"]);
    (demo, url, scratch)
}

#[test]
fn a_person_clicks_from_the_portal_into_the_legacy_app() {
    let (mut demo, url, scratch) = start_demo();
    let chromium = Chromium::start();
    chromium.open(&url);
    chromium.wait_for("Log in as alice, bob or carol");
    chromium.screenshot("login");
    chromium.log_in("alice", "demo");
    chromium.wait_for("Hello, alice");
    chromium.screenshot("portal");
    chromium.click("#club");
    let page = chromium.wait_for("you are a gold member");
    chromium.screenshot("club");
    assert!(
        url.starts_with("http://127.0.0.1:") && chromium.url().starts_with("http://localhost:")
    );
    for expected in
        ["X-Email alice@example.org", "<saml:NameIdentifier>alice<", "<ds:SignatureValue>"]
    {
        assert_contains(&page, expected);
    }
    chromium.click("#lounge");
    chromium.wait_for("The gold lounge");

    chromium.click("#portal");
    chromium.wait_for("Hello, alice");
    chromium.click("#archive");
    chromium.wait_for("The archive knows you as alice");
    chromium.screenshot("archive");
    chromium.click("#portal");
    chromium.click("nav a");
    chromium.log_in("carol", "demo");
    chromium.click("#club");
    chromium.wait_for("Welcome, carol: you are a bronze member");
    chromium.click("#lounge");
    chromium.wait_for("Access denied");
    chromium.screenshot("denied");
    chromium.command("POST", "/back", json!({}));
    chromium.click("#lounge");
    chromium.click("a.button");
    chromium.wait_for("You are logged in as carol");
    chromium.click("a[href$=logout]");
    chromium.wait_for("You are logged out");

    demo.signal("TERM");
    assert!(demo.wait().success());
    assert_eq!(std::fs::read_dir(&scratch).unwrap().count(), 0, "the demo left its keys behind");
}

#[test]
fn with_scripts_off_a_button_posts_the_assertion() {
    let (_demo, url, _scratch) = start_demo();
    let chromium = Chromium::with_preferences(
        json!({ "profile.managed_default_content_settings.javascript": 2 }),
    );
    chromium.open(&url);
    chromium.log_in("bob", "demo");
    chromium.click("#club");
    chromium.wait_for("press Continue");
    chromium.click("button");
    assert_contains(&chromium.wait_for("you are a silver member"), "<saml:NameIdentifier>bob<");
}
