//! A logout, on its way to the partner sites that the session went to.

use crate::support::*;

const NOT_CONFIRMED: &str = "have not confirmed";

fn cas_partner(name: &str, url: &str) -> String {
    format!("[[partner]]\nname = '{name}'\n[partner.destination]\ncas_services = ['{url}/']\n")
}

fn ticket_for(gateway: &Gateway, browser: &mut Browser, url: &str) -> String {
    parameter(
        browser.get(&gateway.at(&format!("/_sso/cas/login?service={url}/a"))).location(),
        "ticket",
    )
}

fn logout_response(name: &str, request: &str, status: &str) -> String {
    let attributes = format!("InResponseTo='{}'", between(request, " ID=\"", "\""));
    success2("LogoutResponse", &attributes, "")
        .replace(IDP, &format!("urn:{name}"))
        .replace("status:Success", status)
}

/// Makes `site` answer a LogoutRequest by the Redirect binding.
fn answer_by_redirect(site: &ServiceProvider, gateway: &Gateway, status: &'static str) {
    let name = site.name;
    let back = gateway.at("/_sso/saml2/logout");
    site.server.answer(move |request| {
        if request.target() == "/" {
            return reply("200 OK", &[], "");
        }
        let request =
            inflate(&parameter(&format!("http://site{}", request.target()), "SAMLRequest"));
        assert_valid(&request);
        let response = encode(&deflate(&logout_response(name, &request, status)));
        reply("302 Found", &[&format!("Location: {back}?SAMLResponse={response}")], "")
    });
}

fn logout_request(site: &ServiceProvider, name: &str, index: &str) -> String {
    let index = if index.is_empty() {
        String::new()
    } else {
        format!("<samlp:SessionIndex>{index}</samlp:SessionIndex>")
    };
    site.message("LogoutRequest", "", &format!("<saml:NameID>{name}</saml:NameID>{index}"))
}

#[test]
fn every_site_is_told_and_the_page_names_those_that_were_not() {
    let setup = Setup::new();
    let [soap, browser_only, failing, without] =
        ["soap", "front", "failing", "without"].map(ServiceProvider::start);
    let [cas, unvisited] = [Mock::start(), Mock::start()];
    let silent = Mock::raw(|mut wire| while wire.line().is_some() {});
    let partners = [
        soap.partner(&setup, "SOAP", ""),
        browser_only.partner(&setup, "HTTP-Redirect", ""),
        failing.partner(&setup, "HTTP-Redirect", ""),
        without.partner(&setup, "", ""),
        cas_partner("cas", &cas.url()),
        cas_partner("silent", &silent.url()),
        cas_partner("unvisited", &unvisited.url()),
    ];
    let gateway = vouching_gateway(setup, &partners.concat());
    soap.server.answer(|request| {
        xml_reply(&envelope(&logout_response("soap", &request.text(), "status:Success")))
    });
    answer_by_redirect(&browser_only, &gateway, "status:Success");
    answer_by_redirect(&failing, &gateway, "status:Responder");

    let mut alice = gateway.log_in("alice");
    let response = soap.ask(&gateway, &mut alice, "", "");
    for site in [&browser_only, &failing, &without] {
        site.ask(&gateway, &mut alice, "", "");
    }
    let ticket = ticket_for(&gateway, &mut alice, &cas.url());
    ticket_for(&gateway, &mut alice, &silent.url());

    let page = alice.browse(&gateway.at("/_sso/logout?target=/")).text();
    let named: Vec<_> =
        page.split("<li>").skip(1).map(|item| item.split('<').next().unwrap()).collect();
    assert_eq!(named, ["failing", "silent", "without"]);
    assert_valid(&form_field(&cas.last(), "logoutRequest"));
    assert_valid(&soap.server.last().text());
    assert_contains(&decode(&cas.last().text()), &format!("<samlp:SessionIndex>{ticket}<"));
    let request = element(&soap.server.last().text(), "samlp:LogoutRequest");
    assert_verifies(&request, "LogoutRequest", "ours");
    assert_contains(&request, between(&response, "SessionIndex=\"", "\""));
    assert_eq!(unvisited.connections(), 0);
}

#[test]
fn a_browser_is_not_sent_to_a_site_that_is_down_and_can_go_on_from_one_that_strands_it() {
    let setup = Setup::new();
    let site = ServiceProvider::start("crm");
    let partner = site.partner(&setup, "HTTP-Redirect", "");
    let gateway = vouching_gateway(setup, &partner);
    let logout = gateway.at("/_sso/logout?target=/_sso/jwks");
    let log_out = || {
        let mut alice = gateway.log_in("alice");
        site.ask(&gateway, &mut alice, "", "");
        (alice.browse(&logout).text(), alice)
    };
    site.server.answer(|_| reply("503 Unavailable", &[], ""));
    assert_contains(&log_out().0, NOT_CONFIRMED);
    assert_eq!(site.server.requests().len(), 1);

    site.server.answer(|_| reply("200 OK", &[], ""));
    assert_contains(&log_out().1.get(&logout).text(), NOT_CONFIRMED);
    answer_by_redirect(&site, &gateway, "status:Success");
    assert_contains(&log_out().0, "\"keys\"");
}

#[test]
fn a_site_can_end_only_a_session_that_it_was_given() {
    let setup = Setup::new();
    let [crm, shop] = ["crm", "shop"].map(ServiceProvider::start);
    let cas = Mock::start();
    let partners = [
        crm.partner(&setup, "HTTP-Redirect", ""),
        shop.partner(&setup, "HTTP-Redirect", ""),
        cas_partner("cas", &cas.url()),
    ];
    let gateway = vouching_gateway(setup, &partners.concat());
    let url = gateway.at("/_sso/saml2/logout");
    let by_redirect = |request: String| format!("{url}?SAMLRequest={}", encode(&deflate(&request)));
    let mut alice = gateway.log_in("alice");
    let response = crm.ask(&gateway, &mut alice, "", "");
    let index = between(&response, "SessionIndex=\"", "\"");
    ticket_for(&gateway, &mut alice, &cas.url());

    gateway.assert_refused(
        &alice.get(&by_redirect(logout_request(&crm, "alice", ""))),
        "unsigned",
        "SessionIndex",
    );
    alice.get(&by_redirect(logout_request(&shop, "alice", index)));
    let in_vain = alice.get(&by_redirect(logout_request(&crm, "bob", index)));
    assert_contains(&inflate(&parameter(in_vain.location(), "SAMLResponse")), "status:Responder");
    assert_eq!(gateway.whoami(&mut alice)["account"], "alice");

    let answer = alice.clone().get(&by_redirect(logout_request(&crm, "alice", index)));
    let response = inflate(&parameter(answer.location(), "SAMLResponse"));
    assert_valid(&response);
    assert_contains(&response, "status:Success\"/>");
    assert!(gateway.whoami(&mut alice)["account"].is_null());
    assert_eq!([cas.requests().len(), crm.server.requests().len()], [1, 0]);

    let mut bob = gateway.log_in("bob");
    for site in [&crm, &shop] {
        site.ask(&gateway, &mut bob, "", "");
    }
    shop.server.answer(|_| reply("200 OK", &[], ""));
    let signed = envelope(&sign(&logout_request(&crm, "bob", ""), "burns"));
    let by_soap =
        || Browser::default().send("POST", &url, &["Content-Type: text/xml"], &signed).text();
    let response = by_soap();
    assert_valid(&response);
    assert_contains(&response, "PartialLogout");
    assert!(gateway.whoami(&mut bob)["account"].is_null());
    assert_contains(&by_soap(), "replayed");
}

#[test]
fn a_logout_goes_through_the_sites_to_the_provider_and_back() {
    let site = modern("saml2", "", "");
    let crm = ServiceProvider::start("crm");
    let partner = crm.partner(&site.gateway.setup, "HTTP-Redirect", "login = ['burns']");
    site.gateway.reload(|text| format!("{text}\n{partner}"));
    answer_by_redirect(&crm, &site.gateway, "status:Responder");
    let back = site.at("/_sso/saml2/slo");
    site.responder.answer(move |request| {
        let request =
            inflate(&parameter(&format!("http://idp{}", request.target()), "SAMLRequest"));
        let response = success2(
            "LogoutResponse",
            &format!("InResponseTo='{}'", between(&request, " ID=\"", "\"")),
            "",
        );
        reply(
            "302 Found",
            &[&format!("Location: {back}?SAMLResponse={}", encode(&deflate(&response)))],
            "",
        )
    });
    let mut begun = Begun::at(&site, "/wiki/");
    begun.answer("alice", |assertion| assertion);
    crm.ask(&site.gateway, &mut begun.browser, "", "");
    let page = begun.browser.browse(&site.at("/_sso/logout")).text();
    assert_contains(&page, "and at your login provider");
    assert_contains(&page, "<li>crm</li>");
}

#[test]
fn a_revocation_reaches_every_ticket_of_racing_tabs_after_a_restart() {
    let cas = Mock::start();
    let mut gateway = vouching_gateway(Setup::new(), &cas_partner("cas", &cas.url()));
    let alice = gateway.log_in("alice");
    std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| ticket_for(&gateway, &mut alice.clone(), &cas.url()));
        }
    });
    gateway.restart();
    gateway.run("sessions revoke --account alice").success();
    eventually("each ticket is logged out", || cas.requests().len() == 6);
}

#[test]
fn wsfed_apps_are_cleaned_up_in_chromium() {
    let app = Mock::start();
    let url = app.url();
    let partner = format!(
        "[[partner]]\nname = 'portal'\nissuer = 'urn:portal'\n[partner.destination]\nprotocol = \
         'wsfed'\nreply_url = '{url}/trust'"
    );
    let gateway = vouching_gateway(Setup::new(), &partner);
    let chromium = Chromium::start();
    chromium.open(&gateway.at("/"));
    chromium.click("a.button");
    chromium.log_in("alice", "wonderland");
    chromium.click("a[href*=wtrealm]");
    eventually("the token arrives", || {
        app.requests().iter().any(|request| request.text().contains("wresult="))
    });
    chromium.open(&gateway.at(&format!("/_sso/wsfed/login?wa=wsignout1.0&wreply={url}/bye")));
    assert_contains(&chromium.wait_for(NOT_CONFIRMED), "portal");
    chromium.screenshot("sites-missed");
    chromium.find_css(&format!("a[href='{url}/bye']"));
    assert!(
        app.requests().iter().any(|request| request.target() == "/trust?wa=wsignoutcleanup1.0")
    );
}

#[test]
fn a_site_that_needs_the_browser_is_told_however_the_session_ends() {
    let setup = Setup::new();
    let [site, other] = ["crm", "other"].map(ServiceProvider::start);
    let cas = Mock::start();
    let partners = [
        site.partner(&setup, "HTTP-Redirect", ""),
        other.partner(&setup, "", "logout = 'none'"),
        cas_partner("cas", &cas.url()),
    ];
    let gateway = vouching_gateway(setup, &partners.concat());
    answer_by_redirect(&site, &gateway, "status:Success");
    let logout = gateway.at("/_sso/logout");
    let endings: [&dyn Fn(&mut Browser) -> Message; 4] = [
        &|browser| browser.browse(&format!("{logout}?target=https://foreign.test/")),
        &|browser| {
            let answer = gateway.try_password(browser, "bob", "wonderland");
            let page = browser.carry_on(&logout, answer);
            assert_eq!(gateway.whoami(browser)["account"], "bob");
            page
        },
        &|browser| {
            other.ask(&gateway, browser, "", "");
            let request = envelope(&sign(&logout_request(&other, "alice", ""), "burns"));
            Browser::default().send(
                "POST",
                &gateway.at("/_sso/saml2/logout"),
                &["Content-Type: text/xml"],
                request,
            );
            browser.browse(&logout)
        },
        &|browser| {
            for _ in 0..99 {
                ticket_for(&gateway, browser, &cas.url());
            }
            other.ask(&gateway, browser, "", "");
            browser.browse(&logout)
        },
    ];
    for (earlier, end) in endings.into_iter().enumerate() {
        let mut alice = gateway.log_in("alice");
        site.ask(&gateway, &mut alice, "", "");
        assert_eq!(end(&mut alice).status(), 200);
        let told = site
            .server
            .requests()
            .iter()
            .filter(|request| request.target().contains("SAMLRequest"))
            .count();
        assert_eq!(told, earlier + 1);
    }
}

#[test]
fn check_online_warns_of_a_site_that_logouts_would_not_reach() {
    let partners = cas_partner("down", &Port::reserve().url());
    let up = Mock::start();
    let gateway = vouching_gateway(Setup::new(), &(partners + &cas_partner("up", &up.url())));
    let report = gateway.run("check --online").success();
    assert_contains(&report, "warning  partner `down`, logout at");
    assert_contains(&report, "ok       partner `up`, logout at");
}

#[test]
fn sites_opened_at_once_on_two_nodes_are_all_told() {
    let redis = Redis::start("");
    let sites = [(); 6].map(|()| Mock::start());
    let partners: String = sites
        .iter()
        .enumerate()
        .map(|(index, site)| cas_partner(&format!("site{index}"), &site.url()))
        .collect();
    let store = format!("[store]\nredis = '{}'\n", redis.url());
    let first = vouching_gateway(Setup::new(), &(store + &partners));
    let second = first.twin();
    let alice = first.log_in("alice");

    let tickets: Vec<_> = std::thread::scope(|scope| {
        let open = |(site, node): (&Mock, &Gateway)| {
            let login = node.at(&format!("/_sso/cas/login?service={}/a", site.url()));
            let mut tab = alice.clone();
            scope.spawn(move || parameter(tab.get(&login).location(), "ticket"))
        };
        let tabs: Vec<_> =
            sites.iter().zip([&first, &second].into_iter().cycle()).map(open).collect();
        tabs.into_iter().map(|tab| tab.join().unwrap()).collect()
    });
    let validation =
        format!("/_sso/cas/serviceValidate?service={}/a&ticket={}", sites[0].url(), tickets[0]);
    assert_contains(&Browser::default().get(&second.at(&validation)).text(), ">alice<");
    assert_contains(&Browser::default().get(&first.at(&validation)).text(), "INVALID_TICKET");

    let page = alice.clone().get(&second.at("/_sso/logout")).text();
    assert!(!page.contains(NOT_CONFIRMED), "{page}");
    for (site, ticket) in sites.iter().zip(&tickets) {
        assert_contains(&form_field(&site.last(), "logoutRequest"), ticket);
    }
}

#[test]
fn a_second_click_on_log_out_loses_no_site() {
    let setup = Setup::new();
    let crm = ServiceProvider::start("crm");
    let slow = Mock::raw(|mut wire| while wire.line().is_some() {});
    let partners = crm.partner(&setup, "HTTP-Redirect", "") + &cas_partner("slow", &slow.url());
    let gateway = vouching_gateway(setup, &partners);
    answer_by_redirect(&crm, &gateway, "status:Success");
    let mut alice = gateway.log_in("alice");
    crm.ask(&gateway, &mut alice, "", "");
    ticket_for(&gateway, &mut alice, &slow.url());

    let mut first_click = Wire::connect(gateway.port());
    let cookie = alice.cookie_for("127.0.0.1");
    first_click.send(format!("GET /_sso/logout HTTP/1.1\r\nCookie: {cookie}\r\n\r\n"));
    eventually("the slow site is called", || slow.connections() == 1);
    drop(first_click);
    let mut other_tab = alice.clone();
    assert_contains(&alice.browse(&gateway.at("/_sso/logout")).text(), "<li>slow</li>");
    assert_contains(crm.server.last().target(), "SAMLRequest");

    assert_eq!(other_tab.get(&gateway.at("/_sso/logout")).status(), 200);
}

#[test]
fn a_logout_whose_answer_was_lost_still_reaches_the_provider() {
    let site = modern("saml2", "", "logout = ['/wiki/out']");
    for path in ["/_sso/logout", "/wiki/out"] {
        let mut begun = Begun::at(&site, "/wiki/");
        begun.answer("alice", |assertion| assertion);
        let log_out =
            |browser: &mut Browser| browser.send("GET", &site.at(path), &["Accept: text/html"], "");
        log_out(&mut begun.browser.clone());

        let request = inflate(&parameter(log_out(&mut begun.browser).location(), "SAMLRequest"));
        assert_contains(&request, ">alice<");
        assert_contains(&log_out(&mut begun.browser).text(), "You are logged out");
    }
}

#[test]
fn log_in_again_ends_at_the_front_page() {
    let gateway = vouching_gateway(Setup::new(), "");
    let mut alice = gateway.log_in("alice");
    let page = alice.get(&gateway.at("/_sso/logout")).text();
    let link = between(&page, "class=\"button\" href=\"", "\"");
    let mut form = PageForm::of(&alice.get(&gateway.at(link))).unwrap();
    form.set("username", "alice");
    form.set("password", "wonderland");
    assert_eq!(alice.submit(&form).location(), gateway.at("/"));
}
