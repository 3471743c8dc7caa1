//! The page at `/`, where no app is.

use crate::support::*;

#[test]
fn it_lists_what_the_person_may_open() {
    let app = |name: &str, rule: &str| {
        format!(
            "[[app]]\nname = '{name}'\nurl = '$URL/{name}/'\nupstream = \
             'http://127.0.0.1:9'\nlogin = ['local']\n{rule}\n"
        )
    };
    let gold = app("gold", "[[app.rule]]\npath = '/gold/'\nrequire = { 'attr.level' = ['gold'] }");
    let closed = "[[partner]]\nname = 'closed'\n[partner.destination]\nlogin = []\ncas_services \
        = ['https://closed.test/']";
    let gateway = Source::start(Extra {
        app: &format!("{}{gold}{closed}", app("wiki", "")),
        ..Extra::default()
    })
    .gateway;
    let links = |user| {
        let page = gateway.log_in(user).get(&gateway.at("/")).text();
        page.split("<li>")
            .skip(1)
            .map(|item| between(item, "\">", "<").to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(links("alice"), ["wiki", "gold", "moleman"]);
    assert_eq!(links("bob"), ["wiki", "moleman"]);

    let for_visitor = Browser::default().get(&gateway.at("/")).text();
    assert!(for_visitor.contains("/_sso/login?target=%2F") && !for_visitor.contains("wiki"));
    gateway.assert_refused(&Browser::default().get(&gateway.at("/other")), "not-found", "");
}
