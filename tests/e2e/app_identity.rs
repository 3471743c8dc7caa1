//! Identity in the form that an app wants: encodings, JWTs, Basic, and its own cookies.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn each_header_has_its_own_encoding_separator_and_filter() {
    let each = ["safe", "utf-8", "latin-1", "percent", "base64"].map(|name| {
        format!("X-{name} = {{ value = '{{attr.v}}', encoding = '{name}', separator = ',' }}")
    });
    let site = Destination::plain(&format!(
        "headers = {{ {}, X-Some = {{ value = '{{attr.v}}', filter = '^D' }}, X-None = {{ value = '{{attr.v}}', filter = 'z' }} }}",
        each.join(", ")
    ));
    site.log_in(&with_attribute(&assertion("alice"), "v", &["Å b", "D\\a,b\\"]))
        .get(&site.at("/wiki/"));
    let seen = site.app.last();
    assert_eq!(
        ["X-safe", "X-utf-8", "X-latin-1", "X-percent", "X-base64", "X-Some", "X-None"]
            .map(|name| seen.header(name).unwrap_or("absent")),
        [
            "%C3%85 b,D\\a%2Cb\\",
            "Ã\u{85} b,D\\a\\,b\\\\",
            "Å b,D\\a\\,b\\\\",
            "%C3%85%20b,D%5Ca%2Cb%5C",
            "w4UgYg==,RFxhLGJc",
            "D\\a,b\\",
            "absent"
        ]
    );
    for (value, cause) in [("Ω", "X-latin-1 is outside Latin-1"), ("a&#10;b", "control character")]
    {
        site.gateway.assert_refused(
            &site
                .log_in(&with_attribute(&assertion("alice"), "v", &[value]))
                .get(&site.at("/wiki/")),
            "header-unfit",
            cause,
        );
    }
}

#[test]
fn a_user_with_a_thousand_groups_is_judged_on_all_and_loses_none() {
    let site = Destination::start(Extra {
        app: "headers = { X-Groups = '{attr.groups}' }\n[[app.rule]]\npath = '/wiki/last'\nrequire = { 'attr.groups' = ['cn=group 999,dc=example,dc=org'] }",
        ..Extra::default()
    });
    let groups: Vec<_> =
        (0..1000).map(|number| format!("cn=group {number},dc=example,dc=org")).collect();
    let member_of = |groups: &[String]| {
        site.log_in(&sign(
            &with_attribute(
                &assertion("alice"),
                "groups",
                &groups.iter().map(String::as_str).collect::<Vec<_>>(),
            ),
            "burns",
        ))
    };
    assert_eq!(member_of(&groups).get(&site.at("/wiki/last")).text(), "app");
    assert_eq!(site.app.last().header("X-Groups").unwrap(), groups.join(";"));
    site.gateway.assert_refused(
        &member_of(&groups[..999]).get(&site.at("/wiki/last")),
        "access-denied",
        "attr.groups",
    );
}

#[test]
fn pyjwt_verifies_the_jwt_by_our_published_key_for_that_app_alone() {
    let app = Mock::start();
    let gateway = local_gateway(
        &app.url(),
        "headers = { Authorization = 'Bearer {jwt}' }\njwt_claims = { email = '{attr.mail}', groups = '{attr.level}', sub = 'forged' }",
    );
    gateway.log_in("alice").send("GET", &gateway.at("/"), &["Authorization: Bearer evil"], "");
    let token =
        app.last().header("Authorization").unwrap().strip_prefix("Bearer ").unwrap().to_owned();
    let keys = Browser::default().get(&gateway.at("/_sso/jwks")).text();
    let script = "import json, sys, jwt\ntoken, audience = sys.argv[1:]\nkey = jwt.PyJWKSet.from_json(sys.stdin.read())[jwt.get_unverified_header(token)['kid']]\n\
                  print(json.dumps(jwt.decode(token, key.key, ['ES256'], audience=audience)))";
    let verify = |audience: &str| {
        run(Command::new("/usr/bin/python3").args(["-c", script, &token, audience]), &keys)
    };
    let claims: Value = serde_json::from_str(&verify(&gateway.at("/")).success()).unwrap();
    assert_eq!(
        ["sub", "iss", "email", "groups"].map(|name| claims[name].clone()),
        [json!("alice"), json!(gateway.at("")), json!("alice@example.org"), json!(["gold"])]
    );
    assert!(claims["iat"].as_i64().unwrap() <= jiff::Timestamp::now().as_second() - 30);
    assert_contains(&verify("another app").failure(), "InvalidAudience");

    let mut gateway = gateway;
    gateway.restart();
    assert_eq!(Browser::default().get(&gateway.at("/_sso/jwks")).text(), keys);
}

#[test]
fn basic_credentials_replace_the_clients_at_that_app_only() {
    let other =
        "[[app]]\nname = 'api'\nurl = '$URL/api/'\nupstream = '$UPSTREAM'\nlogin = ['burns']";
    let site = Destination::plain(&format!(
        "basic_auth = {{ user = '{{account}}', password = 'shared' }}\n[[app.rule]]\npath = '/wiki/open'\npublic = true\n{other}"
    ));
    let told = |browser: &mut Browser, path| {
        browser.send("GET", &site.at(path), &["Authorization: Basic own"], "");
        site.app.last().header("Authorization").map(str::to_owned)
    };
    let mut alice = site.log_in(&assertion("alice"));
    assert_eq!(told(&mut alice, "/wiki/"), Some(format!("Basic {}", base64("alice:shared"))));
    assert_eq!(told(&mut alice, "/api/").as_deref(), Some("Basic own"));
    assert_eq!(told(&mut Browser::default(), "/wiki/open"), None);
    site.gateway.assert_refused(
        &site.log_in(&assertion("admin:x")).get(&site.at("/wiki/")),
        "header-unfit",
        "colon",
    );
}

#[test]
fn the_next_person_at_the_browser_never_inherits_the_apps_session() {
    let site = Destination::plain(
        "cookies = ['JSESSIONID', 'wp_*']\n[[app.rule]]\npath = '/wiki/open'\npublic = true",
    );
    site.app.answer(|request| match request.target().ends_with("set") {
        true => reply(
            "200 OK",
            &[
                "Set-Cookie: JSESSIONID=hers; Path=/",
                "Set-Cookie: wp_1=hers",
                "Set-Cookie: wp_1=hers; Path=/other",
                "Set-Cookie: theme=dark",
            ],
            "",
        ),
        false => reply("200 OK", &[], request.header("Cookie").unwrap_or_default()),
    });
    let log_in = |browser: &mut Browser, name| {
        site.will_answer(&assertion(name));
        site.arrive(browser, "/wiki/");
    };
    let seen = |browser: &mut Browser| browser.get(&site.at("/wiki/open")).text();
    let mut browser = Browser::default();
    log_in(&mut browser, "alice");
    browser.get(&site.at("/wiki/set"));
    log_in(&mut browser, "alice");
    assert_eq!(seen(&mut browser), "JSESSIONID=hers; theme=dark; wp_1=hers");

    log_in(&mut browser, "bob");
    assert_eq!(seen(&mut browser), "theme=dark");
    let disguised = "Cookie: jsessionid=hers; a=1, JSESSIONID=hers; %4ASESSIONID=hers; wp.1=hers";
    assert_eq!(browser.send("GET", &site.at("/wiki/"), &[disguised], "").text(), "theme=dark");

    browser.get(&site.at("/wiki/set"));
    browser.get(&site.at("/_sso/logout"));
    assert_eq!(seen(&mut browser), "theme=dark");
    browser.get(&site.at("/wiki/open/set"));
    assert_contains(&seen(&mut browser), "JSESSIONID");
    log_in(&mut browser, "bob");
    assert_eq!(seen(&mut browser), "theme=dark");
}

#[test]
fn the_apps_logout_url_reaches_the_app_and_ends_our_session() {
    let site = Destination::plain("logout = ['/wiki/index.php?do=logout']");
    let mut browser = site.log_in(&assertion("alice"));
    let mut copy = browser.clone();
    browser.get(&site.at("/wiki/index.php?do=edit"));
    assert_eq!(copy.get(&site.at("/wiki/")).status(), 200);
    assert_eq!(browser.get(&site.at("/wiki/index.php?token=1&do=logout")).text(), "app");
    assert_eq!(site.app.last().header("X-Remote-User"), Some("alice"));
    assert_eq!(copy.get(&site.at("/wiki/")).status(), 302);
    assert_contains(&copy.get(&site.at("/wiki/index.php?do=logout")).text(), "You are logged out");
}

#[test]
fn the_apps_logout_url_ends_the_browsers_sessions_even_if_a_rule_keeps_it_from_the_app() {
    let site = Destination::plain(
        "logout = ['/wiki/out']\n[[app.rule]]\npath = '/wiki/out'\nrequire = { account = [] }",
    );
    let mut older = site.log_in(&assertion("alice"));
    let mut newer = older.clone();
    site.will_answer(&assertion("alice"));
    site.arrive(&mut newer, "/wiki/");
    assert_contains(&older.get(&site.at("/wiki/out")).text(), "You are logged out");
    assert_eq!(newer.get(&site.at("/wiki/")).status(), 302);
}
