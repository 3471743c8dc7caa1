//! Logging in to an app's own form, and the passwords that are kept for it.

use crate::support::*;

const QUESTION: &str = "One more password";

fn entered(gateway: &Gateway, user: &str) -> Browser {
    let mut browser = gateway.log_in(user);
    assert_contains(
        &give_password(gateway, &mut browser, "/a?b", APP_PASSWORD).text(),
        &format!("{user} at /a?b"),
    );
    browser
}

fn with_shared_password(app: &FormApp, password: &str) -> Gateway {
    local_gateway(&app.mock.url(), &format!("{FORM_LOGIN}\npassword = '{password}'"))
}

#[test]
fn a_password_is_asked_for_once_checked_and_kept_sealed_over_a_restart() {
    let app = FormApp::start();
    let mut gateway = local_gateway(&app.mock.url(), FORM_LOGIN);
    let mut alice = gateway.log_in("alice");
    let by_script = alice.send("GET", &gateway.at("/"), &["Sec-Fetch-Mode: cors"], "");
    gateway.assert_refused(&by_script, "password-needed", "no password is kept");
    for wrong in ["", "wrong"] {
        assert_contains(&give_password(&gateway, &mut alice, "/", wrong).text(), QUESTION);
    }
    assert_eq!(app.state().failures, 1);
    entered(&gateway, "alice");

    let stored = std::fs::read(gateway.setup.folder.path().join("state/store.sqlite-wal")).unwrap();
    assert!(
        !String::from_utf8_lossy(&stored).contains("blau")
            && !gateway.process.output().contains("blau")
    );
    gateway.restart();
    assert_contains(&visit(&mut gateway.log_in("alice"), &gateway.at("/c")).text(), "alice at /c");
    assert_contains(&visit(&mut gateway.log_in("bob"), &gateway.at("/c")).text(), QUESTION);
}

#[test]
fn the_login_is_repeated_when_the_apps_session_ends_but_not_after_a_logout() {
    let app = FormApp::start();
    let gateway = with_shared_password(&app, APP_PASSWORD);
    let mut alice = gateway.log_in("alice");
    for logins in [1, 2] {
        app.state().sessions.clear();
        assert_contains(&alice.get(&gateway.at("/a")).text(), "alice at /a");
        assert_contains(&alice.get(&gateway.at("/b")).text(), "alice at /b");
        assert_eq!(app.state().logins, logins);
    }
    alice.browse(&gateway.at("/leave"));
    assert!(app.state().sessions.is_empty());
    assert_contains(alice.get(&gateway.at("/a")).location(), "/_sso/login");
}

#[test]
fn nobody_becomes_someone_else_by_the_apps_form_or_its_cookie() {
    let app = FormApp::start();
    let gateway = with_shared_password(&app, APP_PASSWORD);
    let mut alice = gateway.log_in("alice");
    alice.get(&gateway.at("/"));
    let mut bob = gateway.log_in("bob");
    bob.get(&gateway.at("/"));
    bob.cookies.extend(alice.cookies.into_iter().filter(|((_, name), _)| name.contains("sid")));
    assert_contains(&bob.get(&gateway.at("/")).text(), "bob at /");

    let part =
        |name| format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\nx\r\n");
    for (path, kind, body) in [
        ("/enter", FORM_TYPE, "who=alice&word=x".to_owned()),
        ("/any?who=alice", FORM_TYPE, "W%6Frd=x".to_owned()),
        ("/any", "Content-Type: multipart/form-data; boundary=b", part("who") + &part("word")),
        (
            "/any",
            "Content-Type: multipart/form-data; boundary=b",
            part("w\nho") + &part("word").replace("name", "na\r\nme"),
        ),
        ("/any", "Content-Type: text/plain", r#"{"who": 1, "word": 2}"#.to_owned()),
        (
            "/any",
            "Content-Type: application/json",
            r#"{"who": 1, "word": 2}"#.chars().flat_map(|letter| [letter, '\0']).collect(),
        ),
        (
            "/any",
            "Content-Type: application/json",
            r#"{"who": "alice", "w\u006frd": "x"}"#.to_owned(),
        ),
    ] {
        gateway.assert_refused(
            &bob.send("POST", &gateway.at(path), &[kind], body),
            "app-login-blocked",
            "",
        );
    }
    assert_contains(
        &bob.post(&gateway.at("/any"), &[("who", "alice"), ("words", "x")]).text(),
        "bob at /any",
    );
    gateway.reload(|text| format!("{text}\nunguarded_paths = ['/any']"));
    assert_contains(
        &bob.post(&gateway.at("/any"), &[("who", "alice"), ("word", "x")]).text(),
        "bob at /any",
    );
}

#[test]
fn a_changed_password_costs_one_failed_attempt_across_tabs_and_nodes() {
    let app = FormApp::start();
    let redis = Redis::start("");
    let config = format!(
        "{}\n[store]\nredis = '{}'",
        local_config(&app.mock.url(), FORM_LOGIN),
        redis.url()
    );
    let without_key = Setup::new();
    without_key.configure(&config);
    assert_contains(&run(without_key.command().arg("check"), "").failure(), "password_key");

    let first = Gateway::start(&format!("password_key = '{}'\n{config}", "k".repeat(32)));
    let second = first.twin();
    entered(&first, "alice");
    assert_contains(&first.log_in("alice").get(&second.at("/")).text(), "alice at /");

    app.state().password = "new";
    let tabs: Vec<_> = [&first, &second]
        .iter()
        .cycle()
        .take(8)
        .map(|node| (node.at("/"), first.log_in("alice")))
        .collect();
    std::thread::scope(|scope| {
        for (url, mut browser) in tabs {
            scope.spawn(move || assert_contains(browser.get(&url).location(), "/_sso/passwords"));
        }
    });
    assert_eq!(app.state().failures, 1);
    assert_contains(
        &give_password(&first, &mut first.log_in("alice"), "/", "new").text(),
        "alice at /",
    );
}

#[test]
fn a_wrong_shared_password_rests_until_it_is_changed() {
    let app = FormApp::start();
    let gateway = with_shared_password(&app, "wrong");
    for _ in 0..3 {
        gateway.assert_refused(
            &gateway.log_in("alice").get(&gateway.at("/")),
            "app-login-failed",
            "refused the password",
        );
    }
    assert_eq!(app.state().failures, 1);
    gateway.reload(|text| swap(text, "wrong", APP_PASSWORD));
    assert_contains(&gateway.log_in("alice").get(&gateway.at("/")).text(), "alice at /");
}

#[test]
fn a_password_is_never_sent_to_another_server_or_to_the_browser() {
    let elsewhere = Mock::start();
    for (action, cookie, cause) in
        [(elsewhere.url(), "1", "outside the app"), (String::new(), "s%E9same+1", "in its cookie")]
    {
        let app = Mock::start();
        app.answer(move |request| match request.header("Cookie") {
            None if request.start.starts_with("GET") => {
                let form = format!(
                    "<form method=post action='{action}'><input name=who><input type=password \
                     name=word>"
                );
                reply("200 OK", &["Content-Type: text/html"], &form)
            }
            _ => reply("200 OK", &[&format!("Set-Cookie: login={cookie}")], "inside"),
        });
        let gateway = local_gateway(&app.url(), &format!("{FORM_LOGIN}\npassword = 'sésame 1'"));
        gateway.assert_refused(
            &gateway.log_in("alice").get(&gateway.at("/")),
            "app-login-failed",
            cause,
        );
    }
    assert_eq!(elsewhere.connections(), 0);
}

#[test]
fn people_and_operators_delete_passwords() {
    let app = FormApp::start();
    let gateway = local_gateway(&app.mock.url(), FORM_LOGIN);
    let mut alice = entered(&gateway, "alice");
    entered(&gateway, "bob");
    let url = gateway.at("/_sso/passwords");
    assert_eq!(alice.post(&url, &[("csrf", "forged"), ("delete", "app")]).status(), 403);
    assert_contains(&gateway.run("passwords list").success(), "alice");
    let page = alice.get(&url).text();
    alice
        .post(&url, &[("csrf", between(&page, "name=\"csrf\" value=\"", "\"")), ("delete", "app")]);
    assert_contains(&gateway.run("passwords delete --app app").success(), "deleted: 1");
    for user in ["alice", "bob"] {
        assert_contains(&visit(&mut gateway.log_in(user), &gateway.at("/")).text(), QUESTION);
    }
}

#[test]
fn basic_auth_sends_each_persons_own_password_and_a_changed_one_once() {
    let app = Mock::start();
    let take_only = |password: &str| {
        let right = format!("Basic {}", base64(format!("alice:{password}")));
        app.answer(move |request| match request.header("Authorization") == Some(&right) {
            true => {
                reply("200 OK", &[], if request.start.starts_with("HEAD") { "" } else { "inside" })
            }
            false => reply("401 Unauthorized", &["WWW-Authenticate: Basic realm=\"x\""], ""),
        });
    };
    take_only("old");
    let gateway = local_gateway(&app.url(), "basic_auth = { user = '{account}' }");
    let mut alice = gateway.log_in("alice");
    assert_contains(&give_password(&gateway, &mut alice, "/", "wrong").text(), QUESTION);
    assert_eq!(give_password(&gateway, &mut alice, "/", "old").text(), "inside");
    assert_contains(&visit(&mut gateway.log_in("bob"), &gateway.at("/")).text(), QUESTION);

    take_only("new");
    let before = app.requests().len();
    for _ in 0..3 {
        assert_contains(&visit(&mut alice, &gateway.at("/")).text(), QUESTION);
    }
    assert_eq!(app.requests().len(), before + 1);
    assert_eq!(give_password(&gateway, &mut alice, "/", "new").text(), "inside");
}

#[test]
fn only_the_apps_verdict_on_a_password_keeps_or_deletes_it() {
    let app = FormApp::start();
    app.state().is_public = true;
    let gateway = local_gateway(&app.mock.url(), FORM_LOGIN);
    assert_contains(
        &give_password(&gateway, &mut gateway.log_in("alice"), "/", "wrong").text(),
        QUESTION,
    );
    let mut alice = entered(&gateway, "alice");
    entered(&gateway, "bob");
    assert_contains(&alice.get(&gateway.at("/admin")).text(), "Admins");
    assert_contains(&alice.post(&gateway.at("/admin"), &[("a", "b")]).text(), "Admins");

    for (user, fault) in
        [("alice", reply("429 Too Many", &[], "")), ("bob", "no HTTP\r\n\r\n".to_owned())]
    {
        app.state().fault = Some(fault);
        let before = app.state().failures;
        for _ in 0..3 {
            gateway.assert_refused(
                &gateway.log_in(user).get(&gateway.at("/")),
                "app-login-failed",
                "",
            );
        }
        assert_eq!(app.state().failures, before + 1);
        assert_contains(&gateway.run("passwords list").success(), user);
    }
}

#[test]
fn a_basic_password_is_checked_where_it_is_asked_for_and_survives_another_realm() {
    let app = Mock::start();
    let serve = |password: &str| {
        let right = format!("Basic {}", base64(format!("alice:{password}")));
        app.answer(move |request| match request.target() {
            "/admin" => reply("401 No", &["WWW-Authenticate: Basic realm=\"admins\""], ""),
            "/in" if request.header("Authorization") != Some(&right) => {
                reply("401 No", &["WWW-Authenticate: Basic realm=\"x\""], "")
            }
            _ => reply("200 OK", &[], ""),
        });
    };
    serve("old");
    let gateway = local_gateway(&app.url(), "basic_auth = { user = '{account}' }");
    let mut alice = gateway.log_in("alice");
    give_password(&gateway, &mut alice, "/in", "old");
    gateway.assert_refused(&alice.get(&gateway.at("/admin")), "access-denied", "another password");
    assert_eq!(alice.get(&gateway.at("/in")).status(), 200);

    serve("new");
    let before = app.requests().len();
    let url = &gateway.at("/in");
    std::thread::scope(|scope| {
        for mut browser in [(); 6].map(|()| gateway.log_in("alice")) {
            scope.spawn(move || assert_contains(browser.get(url).location(), "/_sso/passwords"));
        }
    });
    assert_eq!(app.requests().len(), before + 1);
}

#[test]
fn only_one_post_is_lost_when_the_apps_session_has_ended() {
    let app = FormApp::start();
    let gateway = with_shared_password(&app, APP_PASSWORD);
    let mut alice = gateway.log_in("alice");
    let mut post = || alice.post(&gateway.at("/in-place"), &[("text", "hello")]);
    assert_contains(&post().text(), "alice at /in-place");
    app.state().sessions.clear();
    gateway.assert_refused(&post(), "form-lost", "session had ended");
    assert_contains(&post().text(), "alice at /in-place");
}

#[test]
fn a_login_that_has_grown_too_old_is_renewed_before_a_password_is_taken() {
    let app = FormApp::start();
    let rule = "[[app.rule]]\npath = '/fresh'\nmax_age = '1s'";
    let gateway = local_gateway(&app.mock.url(), &format!("{FORM_LOGIN}\n{rule}"));
    let mut alice = gateway.log_in("alice");
    let mut question =
        |path| alice.get(&gateway.at(&format!("/_sso/passwords?target={}", gateway.at(path))));
    eventually("the login is too old", || question("/fresh").status() != 200);
    assert_eq!(question("/fresh").location(), gateway.at("/fresh"));
    assert_contains(&question("/").text(), QUESTION);
}
