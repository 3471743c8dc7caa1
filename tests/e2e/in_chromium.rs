//! Logins that lose nothing, in Chromium under its default cookie rules, with the partner on another site.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

const PAGE: &str = "<h1>Page TARGET for USER</h1><form method=post action=/wiki/save enctype=multipart/form-data><input name=essay><button>Save</button></form>";

struct Sites {
    gateway: Gateway,
    partner: Gateway,
}

/// `servlet` chooses the profile. `app` is added to the app's table.
fn sites(servlet: &str, upstream: &str, app: &str) -> Sites {
    let (mut ours, mut theirs) = (Setup::new(), Setup::new());
    let (us, them) = (
        format!("http://sso.test:{}", ours.port.number),
        format!("http://partner.test:{}", theirs.port.number),
    );
    let config = Destination::config(Extra {
        site: "[login]\nusers = 'users.toml'",
        partner: &format!("issuer = '{them}'\ncerts = ['$CERT(ours)']\nlabel = 'Burns Industries'"),
        role: &format!(
            "login_url = '{them}/amserver/{servlet}'\nsoap_url = '{}/amserver/SAMLSOAPReceiver'",
            theirs.url
        ),
        app,
    });
    let role = format!(
        "targets = ['sso.test', 'crm.test']\nartifact_url = '{us}/amserver/SAMLAwareServlet'\npost_url = '{us}/amserver/SAMLPOSTProfileServlet'"
    );
    let partner = Source::config(Extra {
        partner: &format!("issuer = '{us}'"),
        role: &role,
        ..Extra::default()
    });
    (ours.url, theirs.url) = (us, them);
    Sites {
        gateway: ours.serve(&config.replace("$UPSTREAM", upstream)),
        partner: theirs.serve(&partner),
    }
}

fn app() -> Mock {
    let app = Mock::start();
    app.answer(|request| {
        let page = PAGE
            .replace("TARGET", request.target())
            .replace("USER", request.header("X-Remote-User").unwrap_or("nobody"));
        reply(
            "200 OK",
            &["Content-Type: text/html; charset=utf-8", "Cache-Control: no-store"],
            &format!("{page}<pre>{}</pre>", request.text()),
        )
    });
    app
}

/// Ends the browser's session behind its back, as expiry would.
fn lapse(chromium: &Chromium, gateway: &Gateway) {
    let cookie =
        chromium.command("GET", &format!("/cookie/samlgate-{}", gateway.port()), Value::Null);
    Browser::default().send(
        "GET",
        &gateway.at("/_sso/logout"),
        &[&format!("Cookie: samlgate-{}={}", gateway.port(), cookie["value"].as_str().unwrap())],
        "",
    );
}

const PROFILES: [&str; 2] = ["SAMLAwareServlet", "SAMLPOSTProfileServlet"];

#[test]
fn the_user_returns_to_the_exact_url_and_back_and_reload_do_no_harm() {
    for servlet in PROFILES {
        let app = app();
        let (sites, chromium) = (sites(servlet, &app.url(), ""), Chromium::start());
        let url = sites.gateway.at("/wiki/a%2Fb?x=1&y=%26+z#/route?tab=2&é=%20");
        chromium.open(&url);
        chromium.log_in("alice", "wonderland");
        chromium.wait_for("for alice");
        assert_eq!(chromium.url(), url.replace('é', "%C3%A9"));
        for step in ["/refresh", "/back", "/refresh", "/forward"] {
            chromium.command("POST", step, json!({}));
            assert!(!chromium.wait_for("").contains("refused"), "{step}");
        }
        chromium.wait_for("for alice");
        assert!(!sites.gateway.process.output().contains("code=\"replayed\""));
    }
}

#[test]
fn ten_tabs_logging_in_at_once_each_reach_their_own_page_on_either_host() {
    let app = app();
    let crm = "[[app]]\nname = 'crm'\nurl = 'http://crm.test:$PORT/'\nupstream = '$UPSTREAM'\nlogin = ['burns']\nheaders = { X-Remote-User = '{account}' }";
    let (sites, chromium) = (sites(PROFILES[1], &app.url(), crm), Chromium::start());
    chromium.open(&sites.partner.at("/_sso/login"));
    chromium.log_in("alice", "wonderland");
    chromium.wait_for("You are logged in");
    let host = |tab| if tab % 2 == 0 { "sso" } else { "crm" };
    let urls: Vec<_> = (0..10)
        .map(|tab| format!("http://{}.test:{}/wiki/{tab}#{tab}", host(tab), sites.gateway.port()))
        .collect();
    let first = chromium.command("GET", "/window", Value::Null);
    chromium.run(&format!("for (const url of {urls:?}) open(url, '_blank', 'noopener'); done()"));
    let tabs =
        || chromium.command("GET", "/window/handles", Value::Null).as_array().unwrap().clone();
    eventually("all tabs are open", || tabs().len() == 11);
    let mut reached = Vec::new();
    for handle in tabs().into_iter().filter(|handle| *handle != first) {
        chromium.command("POST", "/window", json!({ "handle": handle }));
        chromium.wait_for("for alice");
        reached.push(chromium.url());
    }
    reached.sort_by_key(|url| url.chars().last());
    assert_eq!(reached, urls);
}

#[test]
fn a_form_posted_after_expiry_arrives_once() {
    for servlet in PROFILES {
        let app = app();
        let (sites, chromium) = (sites(servlet, &app.url(), ""), Chromium::start());
        chromium.open(&sites.gateway.at("/wiki/edit"));
        chromium.log_in("alice", "wonderland");
        chromium.type_into("[name=essay]", "Three hours of work");
        lapse(&chromium, &sites.gateway);
        chromium.click("button");
        assert_contains(&chromium.wait_for("Three hours of work"), "Page /wiki/save for alice");
        chromium.command("POST", "/refresh", json!({}));
        chromium.wait_for("Page /wiki/save for alice");
        assert_eq!(
            app.requests().iter().filter(|request| request.start.starts_with("POST")).count(),
            1
        );
    }
}

#[test]
fn a_pages_websocket_closes_with_the_session_and_its_later_requests_get_401() {
    let app = Mock::raw(websocket_app);
    let (sites, chromium) = (sites(PROFILES[0], &app.url(), ""), Chromium::start());
    chromium.open(&sites.gateway.at("/wiki/"));
    chromium.log_in("alice", "wonderland");
    chromium.wait_for("no socket");
    let talk = "window.socket = new WebSocket('/wiki/ws', ['chat']); window.closed_ = new Promise(r => socket.onclose = r);
                socket.onopen = () => socket.send('hi'); socket.onmessage = event => done(socket.protocol + ': ' + event.data)";
    assert_eq!(chromium.run(talk), "chat: alice hi");
    lapse(&chromium, &sites.gateway);
    assert_eq!(chromium.run("closed_.then(() => done(socket.readyState))"), 3);

    let cookies = chromium.command("GET", "/cookie", Value::Null);
    let answer = chromium.run("fetch('/wiki/api', { method: 'POST', body: 'a' }).then(async r => done([r.status, (await r.json()).login_url]))");
    assert_eq!(
        (answer[0].as_u64(), parameter(answer[1].as_str().unwrap(), "target")),
        (Some(401), sites.gateway.at("/wiki/api"))
    );
    chromium
        .run("const image = new Image(); image.onerror = () => done(); image.src = '/wiki/a.png'");
    chromium.run("new WebSocket('/wiki/late').onerror = () => done()");
    for path in ["/wiki/a.png", "/wiki/late"] {
        sites.gateway.process.wait_for(&[path, "status=401"]);
    }
    assert!(
        chromium
            .command("GET", "/cookie", Value::Null)
            .as_array()
            .unwrap()
            .iter()
            .all(|cookie| cookies.as_array().unwrap().contains(cookie))
    );
}

#[test]
fn blocked_cookies_end_at_a_page_that_says_so() {
    let app = app();
    let sites = sites(PROFILES[0], &app.url(), "");
    let blocked = json!({ format!("{},*", sites.gateway.at("")): { "setting": 2 } });
    let chromium = Chromium::with_preferences(
        json!({ "profile.content_settings.exceptions.cookies": blocked }),
    );
    chromium.open(&sites.gateway.at("/wiki/"));
    chromium.log_in("alice", "wonderland");
    chromium.wait_for("Allow cookies for this site");
}

#[test]
fn the_chooser_remembers() {
    let app = app();
    let (sites, chromium) = (
        sites(PROFILES[0], &app.url(), "login = ['burns', 'local']\nshared_accounts = true"),
        Chromium::start(),
    );
    chromium.open(&sites.gateway.at("/wiki/#top"));
    assert_contains(&chromium.wait_for("Choose where to log in"), "Burns Industries");
    chromium.screenshot("chooser");
    chromium.click("li a");
    chromium.log_in("alice", "wonderland");
    chromium.wait_for("for alice");
    assert!(chromium.url().ends_with("/wiki/#top"));
    lapse(&chromium, &sites.gateway);
    chromium.open(&sites.gateway.at("/wiki/again"));
    chromium.wait_for("Page /wiki/again for alice");
    chromium.open(&sites.gateway.at("/_sso/login"));
    chromium.wait_for("Burns Industries (used last)");
}

#[test]
fn djangos_admin_is_used_by_two_people_in_turn() {
    let (port, folder) = (Port::reserve(), tempfile::tempdir().unwrap());
    let script = repository().join("tests/apps/django_admin.py");
    let _django = Process::start(
        Command::new("/usr/bin/python3")
            .arg("-B")
            .arg(script)
            .arg(port.number.to_string())
            .current_dir(&folder),
    );
    port.wait_until_open();
    let app = "url = '$URL/'\ncookies = ['sessionid']\nlogout = ['/admin/logout/']\n[[app.rule]]\npath = '/admin/jsi18n/'\npublic = true";
    let (sites, chromium) = (sites(PROFILES[0], &port.url(), app), Chromium::start());
    for user in ["alice", "bob"] {
        chromium.open(&sites.gateway.at("/admin/auth/group/add/"));
        chromium.log_in(user, "wonderland");
        chromium.type_into("#id_name", &format!("made by {user}"));
        chromium.click("[name=_save]");
        assert_contains(&chromium.wait_for("was added successfully"), &format!("Welcome, {user}"));

        // Django keeps its user when the header goes away, so only the tied cookie stops it here.
        lapse(&chromium, &sites.gateway);
        chromium.open(&sites.partner.at("/_sso/logout"));
        chromium.open(&sites.gateway.at("/admin/jsi18n/"));
        chromium.wait_for("User name");
    }
    chromium.open(&sites.gateway.at("/admin/"));
    chromium.log_in("alice", "wonderland");
    let actions = chromium.wait_for("Recent actions");
    assert!(actions.contains("made by alice") && !actions.contains("made by bob"));
    chromium.click("[href*=logout], [action*=logout] button");
    chromium.wait_for("You are logged out");
    chromium.open(&sites.gateway.at("/_sso/whoami"));
    chromium.wait_for("You are not logged in");
}
