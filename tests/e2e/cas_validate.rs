//! CAS 2 and 3 as a source, with a scripted server.

use crate::support::*;

#[test]
fn only_a_success_for_one_user_logs_in_and_renew_is_repeated_on_the_back_channel() {
    let role = format!("{PLAIN}\nvalidate_url = '$RESPONDER/p3/serviceValidate'");
    let site = modern("cas", &role, "[[app.rule]]\npath = '/wiki/pay'\nmax_age = '5m'");
    let arrive = |path: &str, content: &str| {
        let answer = xml_reply(&format!(
            "<serviceResponse xmlns='http://www.yale.edu/tp/cas'>{content}</serviceResponse>"
        ));
        site.responder.answer(move |_| answer.clone());
        let mut browser = Browser::default();
        let service = parameter(browser.get(&site.at(path)).location(), "service");
        browser.get(&format!("{service}&ticket=ST-1"))
    };
    let success = |inside: &str| format!("<authenticationSuccess>{inside}</authenticationSuccess>");
    for (content, code) in [
        ("<authenticationFailure code='INVALID_TICKET'/>".to_owned(), "partner-refused"),
        (success("<user/>"), "wrong-subject"),
        (success("<user>alice</user><user>admin</user>"), "bad-xml"),
        (success("<user>alice</user><proxies/>"), "wrong-confirmation"),
    ] {
        site.gateway.assert_refused(&arrive("/wiki/", &content), code, "");
    }
    let alice = success("<user>alice</user><attribute name='email' value='a@example.org'/>");
    for (path, is_renewed) in [("/wiki/", false), ("/wiki/pay", true)] {
        assert_eq!(site.account_after(&arrive(path, &alice)), "alice");
        assert_eq!(site.responder.last().target().ends_with("renew=true"), is_renewed);
    }
    assert_eq!(site.app.last().header("X-Email"), Some("a@example.org"));
}
