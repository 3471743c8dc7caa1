//! `samlgate probe`, on scripted apps. The real ones are in `recipes`.

use crate::support::*;

fn probe(url: &str, flags: &str, password: &str) -> Finished {
    run(Setup::new().command().args(["probe", url]).args(flags.split_whitespace()), password)
}

#[test]
fn it_submits_nothing_but_one_login_and_its_table_is_served_as_it_is() {
    let app = FormApp::start();
    let posts =
        || app.mock.requests().iter().filter(|request| !request.start.starts_with("GET")).count();
    assert_contains(&probe(&app.mock.url(), "", "").success(), "password_field = \"word\"");
    assert_eq!(posts(), 0);
    assert_contains(&probe(&app.mock.url(), "--user alice", "wrong").failure(), "tried once");
    assert_eq!(posts(), 1);

    let setup = Setup::new();
    let flags = format!("--user alice --login local --public-url {}/shop", setup.url);
    let table = probe(&app.mock.url(), &flags, APP_PASSWORD).success();
    assert_eq!(posts(), 2);
    assert!(app.state().sessions.is_empty());
    for line in ["cookies = [\"sid\"]", "logout = [\"/shop/leave\"]", "rewrite_links = true"] {
        assert_contains(&table, line);
    }
    let gateway = setup.serve(&format!("[login]\nusers = 'users.toml'\n{table}"));
    assert_contains(
        &give_password(&gateway, &mut gateway.log_in("bob"), "/shop/a", APP_PASSWORD).text(),
        "bob at /a",
    );
}

#[test]
fn each_finding_gives_its_line() {
    let app = Mock::start();
    let own_link = format!("<img src='{}/logo'>", app.url());
    let form = "<form method=post><input name='u&#10;x = 1'><input type=password name=p><input \
        name='a&#10;b'>";
    for (status, header, body, expected) in [
        ("401 No", "WWW-Authenticate: Basic realm=\"a, b\"", "", "\nbasic_auth = "),
        ("401 No", "WWW-Authenticate: NTLM, Negotiate", "", "# [app.kerberos]"),
        ("200 OK", "Set-Cookie: PHPSESSID=1", "", "cookies = [\"PHPSESSID\"]"),
        (
            "200 OK",
            "Content-Type: text/html",
            "<form><input type=password name=p>",
            "asks for a password",
        ),
        ("200 OK", "Content-Type: text/html", &own_link, "rewrite_links = true"),
        ("200 OK", "Content-Type: text/html", form, "will be left empty"),
        ("200 OK", "Content-Type: text/html", &form.replace("post", "get"), "cannot fill it in"),
    ] {
        let answer = reply(status, &[header], body);
        app.answer(move |_| answer.clone());
        let table = probe(&app.url(), "", "").success();
        assert_contains(&table, expected);
        assert!(
            table.parse::<toml::Table>().is_ok() && !table.contains("upstream_host"),
            "{table}"
        );
    }
    app.answer(|request| match request.header("Host").unwrap().starts_with("127.") {
        true => reply("200 OK", &[], ""),
        false => reply("400 Bad Request", &[], ""),
    });
    assert_contains(&probe(&app.url(), "", "").success(), "upstream_host = \"internal\"");
}

#[test]
fn it_calls_no_other_server() {
    let elsewhere = Mock::start();
    let url = elsewhere.url();
    let app = Mock::start();
    let page = format!(
        "<a href='{url}/login'>Log in</a><form method=post action='{url}'><input name=u><input \
         type=password name=p>"
    );
    app.answer(move |_| reply("200 OK", &["Content-Type: text/html"], &page));
    assert_contains(&probe(&app.url(), "--user alice", "secret").failure(), "no login form");
    app.answer(move |_| reply("302 Found", &[&format!("Location: {url}")], ""));
    assert_contains(&probe(&app.url(), "", "").success(), "was not called");
    assert_eq!(elsewhere.connections(), 0);
    assert_contains(&probe(&Port::reserve().url(), "", "").failure(), "refused");
}
