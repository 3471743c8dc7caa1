//! The login form.

use crate::support::*;

fn attempt(gateway: &Gateway, headers: &[&str], user: &str, password: &str) -> Message {
    let body = format!("username={}&password={}", encode(user), encode(password));
    Browser::default().send(
        "POST",
        &gateway.at("/_sso/login"),
        &[headers, &[FORM_TYPE]].concat(),
        body,
    )
}

#[test]
fn a_local_user_logs_in_and_returns_to_the_page() {
    let app = Mock::start();
    let gateway = local_gateway(&app.url(), "");
    assert_eq!(Browser::default().browse(&gateway.at("/a/b?c=d&e=%26")).text(), "app");
    assert_eq!(
        (app.last().target(), app.last().header("X-Remote-User")),
        ("/a/b?c=d&e=%26", Some("alice"))
    );
}

#[test]
fn a_wrong_password_and_an_unknown_user_look_alike() {
    let gateway = Gateway::start("[login]\nusers = 'users.toml'");
    for (user, password) in [("alice", "hunter2"), ("alice", ""), ("\"><script>", "wonderland")] {
        let page = attempt(&gateway, &[], user, password);
        assert_eq!((page.status(), page.header("Set-Cookie")), (401, None));
        assert_contains(&page.text(), "The user name or password is not right.");
        assert!(!page.text().contains("<script>"));
    }
    gateway.process.wait_for(&["bad-password", "no such user"]);
    assert!(!gateway.process.output().contains("hunter2"));
}

#[test]
fn guessing_is_throttled_even_in_parallel_without_locking_others_out() {
    let gateway = Gateway::start("trusted_proxies = ['127.0.0.1']\n[login]\nusers = 'users.toml'");
    let mut statuses: Vec<_> = std::thread::scope(|scope| {
        let guesses: Vec<_> = (0..12)
            .map(|_| scope.spawn(|| attempt(&gateway, &[], "alice", "guess").status()))
            .collect();
        guesses.into_iter().map(|guess| guess.join().unwrap()).collect()
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [[401; 5].as_slice(), &[429; 7]].concat());
    let locked = attempt(&gateway, &[], "ALICE", "wonderland");
    assert_eq!((locked.status(), locked.header("Retry-After")), (429, Some("300")));
    assert_eq!(attempt(&gateway, &[], "alice", "wonderland").status(), 429);
    assert_eq!(
        attempt(&gateway, &["X-Forwarded-For: 192.0.2.1"], "alice", "wonderland").status(),
        302
    );
    for _ in 0..7 {
        assert_eq!(attempt(&gateway, &[], "bob", "wonderland").status(), 302);
    }
}

#[test]
fn another_site_cannot_submit_the_form_or_choose_a_foreign_target() {
    let gateway = Gateway::start("[login]\nusers = 'users.toml'");
    for header in ["Origin: https://evil.example", "Origin: null", "Sec-Fetch-Site: cross-site"] {
        gateway.assert_refused(
            &attempt(&gateway, &[header], "alice", "wonderland"),
            "cross-site",
            "login form",
        );
    }
    gateway.assert_refused(
        &Browser::default().get(&gateway.at("/_sso/login?target=https://evil.example/")),
        "foreign-target",
        "evil.example",
    );
    assert_eq!(
        attempt(&gateway, &[&format!("Origin: {}", gateway.at(""))], "alice", "wonderland")
            .status(),
        302
    );
}

#[test]
fn a_name_saved_decomposed_is_found_as_it_is_typed() {
    let setup = Setup::new();
    setup.write("users.toml", swap(&setup.read("users.toml"), "'bob'", "'zoe\u{308}'"));
    let gateway = setup.serve("[login]\nusers = 'users.toml'");
    assert_eq!(gateway.whoami(&mut gateway.log_in("zo\u{eb}"))["account"], "zoe\u{308}");
    assert_eq!(gateway.try_password(&mut Browser::default(), "zoe", "wonderland").status(), 401);
}
