//! Access rules.

use crate::support::*;

const RULES: &str = "
    [[app.rule]]\npath = '/wiki/static/'\npublic = true
    [[app.rule]]\npath = '/wiki/admin/'\nrequire = { 'attr.level' = ['gold', 'platinum'], partner = ['burns'] }
    [[app.rule]]\npath = '/wiki/admin/help'\nmethods = ['GET']\npublic = true
    [[app.rule]]\npath = '/wiki/pages'\nmethods = ['DELETE']\nrequire = { account = ['alice'] }
    [[app.rule]]\npath = '/wiki/vault'\nrequire = { auth_method = ['urn:example:token'] }
    [[app.rule]]\npath = '/wiki/pay'\nmax_age = '5m'";

/// Browsers of nobody, of bob, and of alice, who is gold.
fn people(site: &Destination) -> [Browser; 3] {
    [
        Browser::default(),
        site.log_in(&assertion("bob")),
        site.log_in(&with_attribute(&assertion("alice"), "level", &["silver", "gold"])),
    ]
}

#[test]
fn the_longest_rule_for_the_method_decides_by_whole_segments() {
    let site = Destination::plain(RULES);
    let mut people = people(&site);
    for (method, path, statuses) in [
        ("GET", "/wiki/static/a.css", [200, 200, 200]),
        ("GET", "/wiki/staticx", [302, 200, 200]),
        ("GET", "/wiki/admin", [302, 403, 200]),
        ("GET", "/wiki/administer", [302, 200, 200]),
        ("GET", "/wiki/admin/help/1", [200, 200, 200]),
        ("POST", "/wiki/admin/help/1", [401, 403, 200]),
        ("PUT", "/wiki/pages/1", [401, 200, 200]),
        ("DELETE", "/wiki/pages/1", [401, 403, 200]),
        ("delete", "/wiki/pages/1", [401, 403, 200]),
        ("GET", "/wiki/vault", [302, 403, 403]),
        ("GET", "/wikix", [404, 404, 404]),
    ] {
        assert_eq!(
            people.each_mut().map(|person| person.send(method, &site.at(path), &[], "").status()),
            statuses,
            "{method} {path}"
        );
    }
    let mut with_token =
        site.log_in(&swap(&assertion("bob"), "urn:example:password", "urn:example:token"));
    assert_eq!(with_token.get(&site.at("/wiki/vault")).status(), 200);
}

#[test]
fn a_path_or_method_that_the_app_could_read_under_another_verdict_is_refused() {
    let site = Destination::plain(RULES);
    let [mut nobody, mut bob, _] = people(&site);
    // She meets every rule, so it does not matter where a path leads.
    let gold = with_attribute(&assertion("alice"), "level", &["gold"]);
    let mut alice = site.log_in(&swap(&gold, "urn:example:password", "urn:example:token"));
    for path in [
        "/wiki/static/../admin/",
        "/wiki/static/%2e%2e/admin/",
        "/wiki/static/..;/admin/",
        "/wiki/static/..%5cadmin",
        "/wiki/static/..%252fadmin",
        "/wiki/ADMIN/",
        "/wiki//admin/",
        "/wiki/admin;x/",
        "/wiki/%61dmin",
        "/wiki/admin./",
    ] {
        site.gateway.assert_refused(&bob.get(&site.at(path)), "ambiguous-path", "");
        let status = nobody.get(&site.at(path)).status();
        assert!([302, 400].contains(&status), "{status} for {path}");
        assert_eq!(alice.get(&site.at(path)).status(), 200, "{path}");
        assert_eq!(site.app.last().target(), path);
    }
    site.gateway.assert_refused(
        &alice.get(&site.at("/wiki/../other")),
        "ambiguous-path",
        "leaves its app",
    );
    let override_by = |browser: &mut Browser| {
        browser.send("POST", &site.at("/wiki/pages/1"), &["X-HTTP-Method-Override: DELETE"], "")
    };
    site.gateway.assert_refused(&override_by(&mut bob), "ambiguous-path", "method");
    assert_eq!(override_by(&mut alice).status(), 200);
}

#[test]
fn an_old_login_is_sent_round_once_and_then_told_why() {
    let site = Destination::plain(RULES);
    let old = || {
        let fresh = assertion("alice");
        swap(
            &fresh,
            &format!(
                "AuthenticationInstant=\"{}",
                between(&fresh, "AuthenticationInstant=\"", "\"")
            ),
            &format!("AuthenticationInstant=\"{}", time(-600)),
        )
    };
    let mut browser = site.log_in(&old());
    assert_eq!(browser.get(&site.at("/wiki/")).status(), 200);
    assert_contains(browser.get(&site.at("/wiki/pay")).location(), "/transfer?");
    site.will_answer(&old());
    site.gateway.assert_refused(
        &site.arrive(&mut browser, "/wiki/pay"),
        "login-too-weak",
        "max_age",
    );
    site.will_answer(&assertion("alice"));
    site.arrive(&mut browser, "/wiki/pay");
    assert_eq!(browser.get(&site.at("/wiki/pay")).status(), 200);
}
