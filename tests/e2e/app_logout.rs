//! An app's own logout URL.

use crate::support::*;

const PAGE: &str = "Accept: text/html";

fn logged_in(site: &Destination) -> Browser {
    let mut login = Begun::at(site, "/wiki/");
    login.answer("alice", |xml| xml);
    login.browser
}

#[test]
fn a_page_request_goes_on_to_the_provider_and_others_get_the_apps_answer() {
    let site = modern("saml2", "", "logout = ['/wiki/out']");
    for (headers, status, goes_on) in [
        (&[PAGE][..], "200 OK", true),
        (&[PAGE], "302 Found", true),
        (&[], "302 Found", true),
        (&[], "200 OK", false),
        (&["Sec-Fetch-Mode: cors"], "302 Found", false),
        (&[PAGE, "Sec-Fetch-Site: cross-site"], "302 Found", false),
    ] {
        site.app.answer(move |_| {
            reply(status, &["Location: /wiki/", "Set-Cookie: SID=; Max-Age=0"], "bye")
        });
        let mut browser = logged_in(&site);
        let mut copy = browser.clone();
        let answer = browser.send("GET", &site.at("/wiki/out"), headers, "");
        assert_eq!(
            answer.location().contains("/slo?SAMLRequest="),
            goes_on,
            "{headers:?} {status}"
        );
        assert!(answer.all("Set-Cookie").contains(&"SID=; Max-Age=0"));
        assert_eq!(answer.header("Clear-Site-Data"), Some("\"cache\""));
        assert_eq!(site.app.last().header("X-Remote-User"), Some("alice"));
        assert_eq!(copy.get(&site.at("/_sso/whoami")).status(), 401);
    }
}

#[test]
fn an_app_that_is_down_does_not_stop_the_logout() {
    let closed = Port::reserve();
    let gateway = local_gateway(&closed.url(), "logout = ['/out']");
    let page = gateway.log_in("alice").send("GET", &gateway.at("/out"), &[PAGE], "");
    assert_contains(&page.text(), "You are logged out");
    gateway.process.wait_for(&["app-unreachable"]);
}

#[test]
fn chromium_shows_no_cached_file_after_a_logout() {
    let app = Mock::start();
    app.answer(|_| {
        reply("200 OK", &["Content-Type: text/html", "Cache-Control: max-age=3600"], "secret")
    });
    let chromium = Chromium::start();
    for host in ["127.0.0.1", "sso.test"] {
        let mut setup = Setup::new();
        setup.url = format!("http://{host}:{}", setup.port.number);
        let gateway = setup.serve(&local_config(&app.url(), "logout = ['/out']"));
        chromium.open(&gateway.at("/"));
        chromium.log_in("alice", "wonderland");
        chromium.wait_for("secret");
        let fetch = || chromium.run("fetch('/file').then(answer => done(answer.status))");
        let fetches =
            || app.requests().iter().filter(|request| request.target() == "/file").count();
        let earlier = fetches();
        assert_eq!([fetch(), fetch()], [200, 200]);
        assert_eq!(fetches(), earlier + 1);

        chromium.open(&gateway.at("/out"));
        chromium.wait_for("You are logged out");
        chromium.open(&gateway.at("/file"));
        chromium.wait_for("User name");
    }
}

#[test]
fn a_prefetch_logs_nobody_in_or_out() {
    let site = Destination::plain("logout = ['/wiki/out']");
    for header in [
        "Sec-Purpose: prefetch;prerender",
        "Purpose: prefetch",
        "X-Moz: prefetch",
        "X-Sec-Purpose: prefetch",
    ] {
        let mut alice = site.log_in(&assertion("alice"));
        for path in ["/wiki/out", "/_sso/logout"] {
            site.gateway.assert_refused(
                &alice.send("GET", &site.at(path), &[header], ""),
                "prefetch",
                "",
            );
        }
        assert_eq!(alice.send("GET", &site.at("/wiki/"), &[header], "").text(), "app");

        site.will_answer(&assertion("bob"));
        let arrival = site.consumer_url(&site.at("/wiki/"), &artifact_of(ISSUER));
        let at_the_app = swap(&arrival, "/amserver/SAMLAwareServlet", "/wiki/");
        for url in [&site.at("/wiki/"), &site.at("/_sso/login"), &arrival, &at_the_app] {
            site.gateway.assert_refused(
                &Browser::default().send("GET", url, &[header], ""),
                "prefetch",
                "",
            );
        }
        assert_eq!(site.account_after(&Browser::default().get(&arrival)), "bob");
    }
}
