//! The session cookie, and logout. Expiry is tested in `src/store`, where the clock is passed in.

use crate::support::*;

#[test]
fn the_cookie_is_random_http_only_and_secure_under_https() {
    let cookie_from = |gateway: &Gateway| {
        let response = Browser::default()
            .post(&gateway.at("/_sso/login"), &[("username", "alice"), ("password", "wonderland")]);
        cookie::Cookie::parse(response.header("Set-Cookie").unwrap().to_owned()).unwrap()
    };
    let plain = Gateway::start("[login]\nusers = 'users.toml'");
    let (first, second) = (cookie_from(&plain), cookie_from(&plain));
    assert!(first.value().len() == 64 && first.value() != second.value());
    assert_eq!(
        (first.http_only(), first.same_site(), first.secure()),
        (Some(true), Some(cookie::SameSite::Lax), None)
    );

    let behind_tls = Gateway::start(&format!(
        "{}[login]\nusers = 'users.toml'",
        swap(SERVER, "$URL", "https://sso.example.org")
    ));
    let cookie = cookie_from(&behind_tls);
    assert_eq!(
        (cookie.name(), cookie.secure(), cookie.path()),
        ("__Host-samlgate", Some(true), Some("/"))
    );
}

#[test]
fn logout_ends_the_session_for_every_copy_of_the_cookie_and_no_other_session() {
    let site = Destination::plain("");
    let (mut browser, mut other) =
        (site.log_in(&assertion("alice")), site.log_in(&assertion("alice")));
    let mut earlier_tab = browser.clone();
    site.will_answer(&assertion("alice"));
    site.arrive(&mut browser, "/wiki/");
    let mut copy = browser.clone();
    assert_ne!(earlier_tab.cookies, copy.cookies);
    assert_eq!(earlier_tab.get(&site.at("/wiki/")).status(), 200);

    assert_contains(&browser.get(&site.at("/_sso/logout")).text(), "You are logged out");
    assert!(copy.cookies.keys().all(|name| !browser.cookies.contains_key(name)));
    assert_eq!(
        [&mut copy, &mut earlier_tab, &mut other].map(|tab| tab.get(&site.at("/wiki/")).status()),
        [302, 302, 200]
    );
}

#[test]
fn another_persons_login_ends_the_session_that_the_browser_had() {
    let site = Destination::plain("");
    let mut browser = site.log_in(&assertion("alice"));
    let mut copy = browser.clone();
    site.will_answer(&assertion("bob"));
    site.arrive(&mut browser, "/wiki/");
    assert_eq!(site.gateway.whoami(&mut browser)["account"], "bob");
    assert_eq!(copy.get(&site.at("/wiki/")).status(), 302);
}

#[test]
fn a_cookie_that_we_did_not_issue_is_no_session() {
    let site = Destination::plain("");
    let cookie = site.log_in(&assertion("alice")).cookie_for("127.0.0.1");
    let (name, value) = cookie.split_once('=').unwrap();
    let status = |value: &str| {
        Browser::default()
            .send("GET", &site.at("/wiki/"), &[&format!("Cookie: {name}={value}")], "")
            .status()
    };
    assert_eq!(
        ["", "é", &"A".repeat(64), &value[..63], &format!("{value}AAAA"), value].map(status),
        [302, 302, 302, 302, 302, 200]
    );
    assert!(!site.gateway.process.output().contains(value));
}

#[test]
fn another_site_cannot_log_someone_out_without_asking_or_send_them_elsewhere() {
    let site = Destination::plain("");
    let mut browser = site.log_in(&assertion("alice"));
    let page = browser.send("GET", &site.at("/_sso/logout"), &["Sec-Fetch-Site: cross-site"], "");
    assert_contains(&page.text(), "Log out?");
    assert_eq!(site.gateway.whoami(&mut browser)["account"], "alice");

    site.gateway.assert_refused(
        &browser.get(&site.at("/_sso/logout?target=//evil.example")),
        "foreign-target",
        "evil.example",
    );
    assert_eq!(browser.get(&site.at("/_sso/whoami")).status(), 401);
    assert_eq!(browser.get(&site.at("/_sso/logout?target=/wiki/")).location(), site.at("/wiki/"));
}

#[test]
fn whoami_shows_a_persons_text_as_text() {
    let site = Destination::plain("");
    let mut browser =
        site.log_in(&with_attribute(&assertion("&lt;b>alice"), "&lt;i>", &["&lt;u>"]));
    let page = browser.get(&site.at("/_sso/whoami")).text();
    assert_contains(&page, "b&#62;alice");
    assert!(!["<b>", "<i>", "<u>"].iter().any(|tag| page.contains(tag)), "{page}");
    assert_eq!(site.gateway.whoami(&mut browser)["attributes"]["<i>"][0], "<u>");
}

#[test]
fn our_pages_link_to_our_own_logout_path() {
    let gateway = local_gateway("http://127.0.0.1:9", "");
    let mut alice = gateway.log_in("alice");
    let whoami = alice.send("GET", &gateway.at("/_sso/whoami"), &["Accept: text/html"], "");
    assert_contains(&whoami.text(), "\"/_sso/logout\"");
    let from_elsewhere = ["Sec-Fetch-Site: cross-site"];
    let asked = alice.send("GET", &gateway.at("/_sso/logout"), &from_elsewhere, "");
    assert_eq!(PageForm::of(&asked).unwrap().action, "/_sso/logout");
}
