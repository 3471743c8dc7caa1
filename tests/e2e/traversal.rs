//! Paths that could climb or change their root.

use crate::support::*;

const RULES: &str = "
    [[app.rule]]\npath = '/static/'\npublic = true
    [[app.rule]]\npath = '/admin/'\nrequire = { 'attr.level' = ['gold'] }";

const TRAVERSING: [&str; 14] = [
    "//x/admin/users",
    "/\\x/admin/users",
    "/%2Fx/admin/users",
    "/.//x/admin/users",
    "/static/../admin/users",
    "/static/..;/admin/users",
    "/static/..%2Fadmin/users",
    "/static\\..\\admin/users",
    "/static/../admin/users;/../../static/x",
    "/static/%c0%ae%c0%ae/admin/users",
    "/static/%uff0e%uff0e/admin/users",
    "/static/%25252e%25252e/admin/users",
    "/x/../%61dmin/%2e%2e/y",
    "/admin%1f/users",
];

#[test]
fn such_a_path_is_forwarded_only_for_someone_who_meets_every_rule() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), RULES);
    let mut alice = gateway.log_in("alice");
    let mut bob = gateway.log_in("bob");
    for path in TRAVERSING.into_iter().chain(["/%20admin/users"]) {
        let url = gateway.at(path);
        gateway.assert_refused(&bob.get(&url), "ambiguous-path", "");
        assert!([302, 400].contains(&Browser::default().get(&url).status()), "{path}");
        assert_eq!(alice.get(&url).text(), "app", "{path}");
        assert_eq!(app.last().target(), path);
    }
    assert!(app.requests().iter().all(|seen| seen.header("X-Remote-User") == Some("alice")));
}

#[test]
fn doubled_and_escaped_slashes_inside_a_path_go_on_working() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), RULES);
    let mut bob = gateway.log_in("bob");
    for path in ["/a//b", "/q/%2F/x", "/a/b..c/.d", "/a;v=1", "/%C1rbol.pdf", "/:w:/r"] {
        assert_eq!(bob.get(&gateway.at(path)).text(), "app", "{path}");
        assert_eq!(Browser::default().get(&gateway.at(&format!("/static{path}"))).text(), "app");
    }
}

#[test]
fn the_rules_of_the_hosts_other_apps_count_and_those_of_other_hosts_do_not() {
    let app = Mock::start();
    for (other, status) in [("$URL/closed/", 400), ("http://other.test:$PORT/", 200)] {
        let second = format!(
            "[[app]]\nname = 'b'\nurl = '{other}'\nupstream = '$UPSTREAM'\nlogin = ['local']"
        );
        let gateway = local_gateway(&app.url(), &format!("{PUBLIC}\n{second}"));
        assert_eq!(Browser::default().get(&gateway.at("//x/closed/")).status(), status);
    }
}

#[test]
fn no_spelling_climbs_out_of_an_app() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), "url = '$URL/wiki/'");
    let mut alice = gateway.log_in("alice");
    for path in ["/wiki/%c0%ae%c0%ae/other", "/wiki/%uff0e%uff0e/other", "/wiki/../x;/../wiki/"] {
        gateway.assert_refused(&alice.get(&gateway.at(path)), "ambiguous-path", "leaves its app");
    }
    assert_eq!(alice.get(&gateway.at("/wiki/a/../b")).text(), "app");
}

#[test]
fn node_php_and_tomcat_serve_the_admin_page_to_admins_alone() {
    for start in [RealApp::node, RealApp::php, RealApp::tomcat] {
        let app = start();
        let prefixed =
            format!("url = '$URL/wiki/'\nupstream_path = '/'{}", RULES.replace("'/", "'/wiki/"));
        for (prefix, settings) in [("", RULES), ("/wiki", &prefixed)] {
            let gateway = local_gateway(&app.port.url(), settings);
            let admin_pages = |mut browser: Browser| {
                let pages =
                    TRAVERSING.map(|path| browser.get(&gateway.at(&format!("{prefix}{path}"))));
                let texts = pages.iter().map(Message::text);
                texts.filter(|text| text.trim_end() == "/admin/users").count()
            };
            assert_eq!(admin_pages(Browser::default()), 0);
            assert_eq!(admin_pages(gateway.log_in("bob")), 0);
            // Under a prefix `..` is refused to all, and Tomcat is misled by nothing else.
            assert!(admin_pages(gateway.log_in("alice")) > 0 || !prefix.is_empty());
        }
    }
}

#[test]
fn a_forged_assertion_does_not_pass_the_guard_under_another_root() {
    let php = RealApp::php();
    let site = Destination::plain(&format!(
        "url = '$URL/'\nupstream = '{}'\npost_to_target = ['/sso.php']",
        php.port.url()
    ));
    let issued = assertion("alice");
    let mut alice = site.log_in(&issued);
    for path in ["/sso.php", "//x/sso.php"] {
        let page = alice.post(&site.at(path), &[("ASSERTION", "forged")]);
        assert_eq!(page.text(), format!("/sso.php {}", encode(&issued)));
    }
}

#[test]
fn a_cas_service_under_a_path_cannot_be_left_by_traversal() {
    let site =
        Source::start(Extra { role: "cas_services = ['https://a.test/app/']", ..Extra::default() });
    let mut alice = site.gateway.log_in("alice");
    let mut log_in_to = |service| {
        alice.get(&site.gateway.at(&format!("/_sso/cas/login?service={}", encode(service))))
    };
    site.gateway.assert_refused(
        &log_in_to("https://a.test/app/%c0%ae%c0%ae/x"),
        "foreign-target",
        "cas_services",
    );
    assert_contains(log_in_to("https://a.test/app/x").location(), "ticket=");
}
