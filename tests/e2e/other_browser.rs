//! A link that one program follows, and another opens.

use crate::support::*;

const PAGE: &str = "Accept: text/html";

fn bring(browser: &mut Browser, login: &Begun) -> Message {
    let response = login.response(&sign(&login.assertion("mallory"), "burns"));
    let form =
        format!("SAMLResponse={}&RelayState={}", encode(&base64(response)), login.relay_state);
    browser.send("POST", &format!("{}/_sso/saml2/acs", login.us), &[PAGE, FORM_TYPE], form)
}

#[test]
fn office_gets_a_page_at_the_link_itself() {
    let site = modern("saml2", "", "");
    for (agent, status) in
        [("Mozilla/4.0 (compatible; ms-office; MSOffice 16)", 200), ("curl", 302)]
    {
        let answer = Browser::default().send(
            "GET",
            &site.at("/wiki/a?b"),
            &[&format!("User-Agent: {agent}")],
            "",
        );
        assert_eq!(answer.status(), status);
    }
}

#[test]
fn an_answer_in_another_browser_starts_one_fresh_login_for_the_same_page() {
    let site = modern("saml2", "", "");
    for path in ["/wiki/a?b".to_owned(), format!("/wiki/{}", "long".repeat(100))] {
        let first = Begun::at(&site, &path);
        let mut browser = Browser::default();
        let restart = bring(&mut browser, &first);
        assert_eq!(browser.get(&site.at("/_sso/whoami")).status(), 401);
        site.gateway.assert_refused(&bring(&mut Browser::default(), &first), "no-cookie", "");

        let mut second = Begun::from_redirect(browser, &site, &restart);
        site.gateway.assert_refused(&bring(&mut Browser::default(), &second), "no-cookie", "");
        let arrival = second.answer("alice", |xml| xml);
        assert_eq!(arrival.location(), site.at(&path));
        assert_eq!(site.account_after(&arrival), "alice");
    }
}

#[test]
fn a_cas_ticket_in_another_browser_does_so_too_and_is_not_validated() {
    let site = modern("cas", "", "");
    let service = parameter(Browser::default().get(&site.at("/wiki/a")).location(), "service");
    let restart = Browser::default().send("GET", &format!("{service}&ticket=ST-1"), &[PAGE], "");
    assert_ne!(parameter(restart.location(), "service"), service);
    assert!(site.responder.requests().is_empty());
}
