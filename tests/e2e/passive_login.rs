//! A service provider's IsPassive, passed on to our own provider.

use crate::support::*;

fn add_site(gateway: &Gateway, logins: &str) -> ServiceProvider {
    let crm = ServiceProvider::start("crm");
    let partner =
        crm.partner(&gateway.setup, "", &format!("login = [{logins}]\nshared_accounts = true"));
    gateway.reload(|text| {
        let keys = if text.contains("[site]") { "" } else { OUR_KEYS };
        format!("{text}\n{partner}\n{keys}")
    });
    crm
}

fn ask(crm: &ServiceProvider, gateway: &Gateway, browser: &mut Browser) -> Message {
    browser.get(&crm.request_url(gateway, "IsPassive='true'", ""))
}

#[track_caller]
fn assert_no_passive(browser: &mut Browser, redirect: &Message) {
    assert_contains(&response_in(&browser.get(redirect.location())), "status:NoPassive");
    assert!(!browser.cookie_for("127.0.0.1").contains(".flow."));
}

#[test]
fn a_saml2_provider_is_asked_passively_and_its_answer_is_passed_back() {
    let site = modern("saml2", "", "");
    let crm = add_site(&site.gateway, "'burns'");
    let begin = || {
        let mut browser = Browser::default();
        let sent_on = ask(&crm, &site.gateway, &mut browser);
        Begun::from_redirect(browser, &site, &sent_on)
    };

    let mut begun = begin();
    assert_valid(&begun.request);
    assert_contains(&begun.request, "IsPassive=\"true\"");
    let arrival = begun.answer("alice", |assertion| assertion);
    assert_eq!(name_in(&response_in(&begun.browser.get(arrival.location()))), "alice");

    let mut begun = begin();
    let declined = begun.post(&swap(&begun.response(""), "status:Success", "status:Responder"));
    assert_no_passive(&mut begun.browser, &declined);

    let mut begun = begin();
    let forged = begun.post(&begun.response(&sign(&begun.assertion("alice"), "stranger")));
    assert_no_passive(&mut begun.browser, &forged);
    site.gateway.process.wait_for(&["refused", "bad-signature"]);
    assert_eq!(site.gateway.process.output().matches(" refused ").count(), 1);

    let without_cookies = begin();
    let response =
        base64(without_cookies.response(&sign(&without_cookies.assertion("alice"), "burns")));
    let form = format!("SAMLResponse={}", encode(&response));
    let headers = ["Accept: text/html", "Content-Type: application/x-www-form-urlencoded"];
    let acs = site.at("/_sso/saml2/acs");
    let back = Browser::default().send("POST", &acs, &headers, form);
    assert_no_passive(&mut Browser::default(), &back);

    assert!(!Begun::at(&site, "/wiki/").request.contains("IsPassive"));
}

#[test]
fn an_openid_provider_gets_prompt_none() {
    let RelyingParty { gateway, provider: _provider, .. } =
        RelyingParty::start("login_parameters = { prompt = 'select_account' }", "");
    let crm = add_site(&gateway, "'op'");

    let mut browser = Browser::default();
    let sent_on = ask(&crm, &gateway, &mut browser);
    assert_eq!(parameter(sent_on.location(), "prompt"), "none");
    let state = parameter(sent_on.location(), "state");
    let declined = browser
        .get(&gateway.at(&format!("/_sso/oidc/callback?error=login_required&state={state}")));
    assert_no_passive(&mut browser, &declined);

    assert_eq!(name_in(&crm.ask(&gateway, &mut browser, "IsPassive='true'", "")), "alice");
}

#[test]
fn a_real_cas_server_gets_gateway() {
    let lab = Lab::new();
    let port = Port::reserve();
    lab.up("cas", &port, "");
    let gateway = Gateway::start(&format!(
        "[[partner]]\nname = 'cas'\nissuer = 'localhost'\n[partner.source]\nprotocol = 'cas'\n\
         login_url = '{0}/login'\nsoap_url = '{0}/samlValidate'\n{PLAIN}",
        port.url()
    ));
    let crm = add_site(&gateway, "'cas'");
    let mut browser = Browser::default();
    assert_contains(&crm.ask(&gateway, &mut browser, "IsPassive='true'", ""), "NoPassive");

    browser.browse(&format!("{}/login", port.url()));
    assert_eq!(name_in(&crm.ask(&gateway, &mut browser, "IsPassive='true'", "")), "alice");
}

#[test]
fn where_a_page_would_be_shown_the_answer_is_no_passive() {
    let choice = "[login]\nusers = 'users.toml'";
    for (protocol, logins) in [("wsfed", "'burns'"), ("saml2", "'burns', 'local'")] {
        let site = modern(protocol, "", choice);
        let crm = add_site(&site.gateway, logins);
        let mut browser = Browser::default();
        let back = ask(&crm, &site.gateway, &mut browser);
        assert_no_passive(&mut browser, &back);
    }
}

#[test]
fn a_passive_request_never_replaces_a_session() {
    let site = modern("saml2", "", "[login]\nusers = 'users.toml'");
    let crm = add_site(&site.gateway, "'burns'");
    let mut bob = site.gateway.log_in("bob");
    assert_contains(&response_in(&ask(&crm, &site.gateway, &mut bob)), "status:NoPassive");

    let mut browser = Browser::default();
    let sent_on = ask(&crm, &site.gateway, &mut browser);
    let mut begun = Begun::from_redirect(browser, &site, &sent_on);
    site.gateway.try_password(&mut begun.browser, "bob", "wonderland");
    let late = begun.answer("alice", |assertion| assertion);
    assert_no_passive(&mut begun.browser, &late);
    assert_eq!(site.gateway.whoami(&mut begun.browser)["account"], "bob");
}
