//! Logins in a browser that has been here before.

use serde_json::Value;

use crate::support::*;

const CROSS_SITE: [&str; 3] =
    [FORM_TYPE, "Upgrade-Insecure-Requests: 1", "Sec-Fetch-Site: cross-site"];

/// Posts as another site's page does, with only those of our cookies that have no SameSite.
fn post_cross_site(site: &Destination, path: &str, fields: &[(&str, &str)]) -> Message {
    let receipt =
        format!("Cookie: samlgate-{}.app.AAAAAAAA={}", site.gateway.port(), "A".repeat(20));
    let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    Browser::default().send("POST", &site.at(path), &[&CROSS_SITE[..], &[&receipt]].concat(), body)
}

#[test]
fn a_form_is_posted_again_until_its_own_cookie_arrives_in_every_protocol() {
    let flow = "0".repeat(32);
    let logout = base64(message2("LogoutRequest", "", "<saml:NameID>alice</saml:NameID>"));
    let site = modern("saml2", "", "");
    for (path, fields) in [
        ("/_sso/saml2/acs", &[("SAMLResponse", "x"), ("RelayState", &flow)][..]),
        ("/_sso/saml2/acs", &[("SAMLart", "x")]),
        ("/_sso/saml2/slo", &[("SAMLRequest", &logout)]),
        ("/_sso/wsfed", &[("wa", "wsignin1.0"), ("wresult", "x"), ("wctx", &flow)]),
        ("/_sso/cas", &[("flow", &flow), ("ticket", "x")]),
        ("/amserver/SAMLPOSTProfileServlet", &[("SAMLResponse", "x"), ("TARGET", "/")]),
        ("/amserver/SAMLAwareServlet", &[("SAMLart", "x"), ("TARGET", "/")]),
    ] {
        let page = PageForm::of(&post_cross_site(&site, path, fields)).expect(path);
        assert_eq!(page.action, site.at(path));
        let again: Vec<_> =
            page.fields.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        assert_eq!(again, [fields, &[("samlgate-resent", "1")]].concat());
        assert!((400..500).contains(&post_cross_site(&site, path, &again).status()), "{path}");
    }
}

#[test]
fn a_form_that_brings_its_logins_cookie_is_taken_at_once() {
    let site = modern("saml2", "", "");
    let mut login = Begun::at(&site, "/wiki/");
    let response = base64(login.response(&sign(&login.assertion("alice"), "burns")));
    let body = format!("SAMLResponse={}&RelayState={}", encode(&response), login.relay_state);
    let arrival = login.browser.send("POST", &site.at("/_sso/saml2/acs"), &CROSS_SITE, body);
    assert_eq!(site.account_after(&arrival), "alice");
}

#[test]
fn unfinished_logins_keep_under_4_kb_of_cookies_and_each_reaches_its_page() {
    let site = modern("saml2", "", "");
    for length in [10, 70, 280, 2000] {
        let path = |tab: usize| format!("/wiki/{tab:0length$}");
        let mut at_once = Browser::default();
        let mut tabs: Vec<_> = (0..16).map(|tab| Begun::at(&site, &path(tab))).collect();
        at_once.cookies.extend(tabs.iter().flat_map(|tab| tab.browser.cookies.clone()));
        let mut in_turn = Browser::default();
        for tab in 0..60 {
            in_turn.get(&site.at(&path(tab)));
        }
        for browser in [&at_once, &in_turn] {
            assert!(browser.cookie_for("127.0.0.1").len() < 4096, "{length}");
        }
        tabs[3].browser = at_once;
        assert_eq!(tabs[3].answer("alice", |xml| xml).location(), site.at(&path(3)));
    }
}

#[test]
fn logging_in_again_and_again_adds_no_cookie_for_another_host() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), "url = 'http://crm.test:$PORT/'");
    let mut browser = Browser::default();
    let mut cookies_after_a_login = || {
        browser
            .post(&gateway.at("/_sso/login"), &[("username", "alice"), ("password", "wonderland")]);
        browser.cookies.retain(|(host, _), _| host != "crm.test");
        assert_eq!(browser.browse(&format!("http://crm.test:{}/", gateway.port())).text(), "app");
        browser.cookies.len()
    };
    assert_eq!(cookies_after_a_login(), cookies_after_a_login());
}

/// Believes the header once, and from then on its own cookie.
fn app_with_its_own_session() -> Mock {
    let app = Mock::start();
    app.answer(move |request| {
        let by_cookie = request.header("Cookie").and_then(|cookie| cookie.strip_prefix("SID="));
        let user = by_cookie.or(request.header("X-Remote-User")).unwrap();
        let page = match request.target() {
            "/wiki/out" => format!("Goodbye {user}"),
            _ => format!("Hello {user} <a id=out href=/wiki/out>Log out</a>"),
        };
        let cookie = format!("Set-Cookie: SID={user}; Path=/");
        reply("200 OK", &["Content-Type: text/html", "Cache-Control: no-store", &cookie], &page)
    });
    app
}

#[test]
fn two_people_in_turn_log_in_out_and_in_again_at_a_provider_on_another_site() {
    let lab = Lab::new();
    let idp = Port::reserve();
    let mut setup = Setup::new();
    let app = app_with_its_own_session();
    setup.url = format!("http://sso.test:{}", setup.port.number);
    lab.up("ssp-idp", &idp, &format!("--sp-metadata {}", lab.path("us.xml")));
    let partner = format!(
        "metadata = '{}/saml2/idp/metadata.php'\n[partner.source]\naccount = '{{attr.uid}}'",
        idp.url()
    );
    let settings = "cookies = ['SID']\nlogout = ['/wiki/out']\nlogin = ";
    let gateway = setup.serve(&swap(&by_metadata(&partner, &app.url()), "login = ", settings));
    std::fs::write(lab.path("us.xml"), Browser::default().get(&gateway.at("/_sso/metadata")).body)
        .unwrap();

    let chromium = Chromium::start();
    let page = gateway.at("/wiki/");
    for user in ["alice", "bob", "alice"] {
        let greeting = format!("Hello {user}");
        chromium.open(&page);
        chromium.type_into("[name=username]", user);
        chromium.type_into("[name=password]", "wonderland\n");
        chromium.wait_for(&greeting);
        let cookies = chromium.command("GET", "/cookie", Value::Null).to_string();
        assert_contains(&cookies, ".app.");

        // The provider still knows them, and answers each of these at once.
        run(gateway.setup.command().args(["sessions", "revoke", "--account", user]), "").success();
        chromium.open(&page);
        chromium.wait_for(&greeting);
        chromium.click("#out");
        chromium.wait_for("and at your login provider");
    }
    let log = gateway.process.output();
    assert_eq!(log.matches("INFO login").count(), 6, "{log}");
    // The browser also asks for an icon.
    assert!(
        log.lines().all(|line| !line.contains("WARN refused") || line.contains("not-found")),
        "{log}"
    );
}
