//! Apps on several hosts, sharing one login.

use crate::support::*;

fn two_hosts(session: &str) -> (Gateway, Mock, String) {
    let app = Mock::start();
    let mut setup = Setup::new();
    setup.url = format!("http://sso.corp.test:{}", setup.port.number);
    let other = format!("http://crm.corp.test:{}", setup.port.number);
    let second = format!(
        "[[app]]\nname = 'crm'\nurl = '{other}/'\nupstream = '{}'\nlogin = ['local']\nheaders = {{ X-Crm-User = '{{account}}' }}",
        app.url()
    );
    (
        setup.serve(&format!("[session]\n{session}\n{}", local_config(&app.url(), &second))),
        app,
        other,
    )
}

#[test]
fn a_cookie_domain_shares_the_login_directly() {
    let (gateway, app, other) = two_hosts("cookie_domain = 'corp.test'");
    assert_eq!(gateway.log_in("alice").get(&format!("{other}/")).text(), "app");
    assert_eq!(
        (app.last().header("X-Crm-User"), app.last().header("Host")),
        (Some("alice"), other.strip_prefix("http://"))
    );
}

#[test]
fn a_hand_off_shares_the_login_and_a_logout_at_either_host_ends_it_at_both() {
    let (gateway, app, other) = two_hosts("");
    for logout_at in [other.clone(), gateway.at("")] {
        let mut browser = Browser::default();
        assert_eq!(browser.browse(&format!("{other}/a?b=c")).text(), "app");
        assert_eq!(
            (app.last().target(), app.last().header("X-Crm-User")),
            ("/a?b=c", Some("alice"))
        );
        // As when two tabs log in at once: the main host now has a session that was never handed off.
        browser.cookies.extend(gateway.log_in("alice").cookies);
        let mut copy = browser.clone();
        assert_contains(
            &browser.browse(&format!("{logout_at}/_sso/logout")).text(),
            "You are logged out",
        );
        assert_eq!(
            [format!("{other}/"), gateway.at("/")].map(|url| copy.get(&url).status()),
            [302, 302]
        );
    }
}

#[test]
fn a_hand_off_code_works_once_and_only_in_the_browser_that_asked() {
    let (gateway, _app, other) = two_hosts("");
    let mut alice = gateway.log_in("alice");
    let code_for = |asker: &mut Browser, holder: &mut Browser| {
        holder.get(asker.get(&format!("{other}/")).location()).location().to_owned()
    };

    let mut thief = Browser::default();
    let lured = code_for(&mut thief, &mut alice);
    gateway.assert_refused(&alice.get(&lured), "no-cookie", "another browser");
    gateway.assert_refused(&thief.get(&lured), "replayed", "hand-off");

    let own = code_for(&mut alice, &mut gateway.log_in("alice"));
    gateway.assert_refused(
        &alice.clone().get(&own.replace("crm.", "sso.")),
        "expired",
        "not for this host",
    );
    let mut copy = alice.clone();
    assert_eq!(alice.get(&own).location(), format!("{other}/"));
    gateway.assert_refused(&copy.get(&own), "replayed", "hand-off");
    gateway.assert_refused(
        &alice.get(&gateway.at("/_sso/hand-off?flow=1&target=http://evil.test/")),
        "foreign-target",
        "evil.test",
    );
}

#[test]
fn post_to_target_works_on_another_host() {
    let site = Destination::plain("url = 'http://crm.test:$PORT/'\npost_to_target = ['/sso.jsp']");
    let issued = assertion("alice");
    site.will_answer(&issued);
    let target = format!("http://crm.test:{}/sso.jsp", site.gateway.port());
    assert_eq!(
        Browser::default().browse(&site.consumer_url(&target, &artifact_of(ISSUER))).text(),
        "app"
    );
    assert_eq!(decode(&decode(&site.app.last().text())), format!("ASSERTION={issued}"));
}

#[test]
fn each_host_gets_its_own_certificate() {
    let server = swap(SERVER, "$URL", "https://localhost:$PORT");
    let gateway = Gateway::start(&format!(
        "{server}tls = [{{ cert = '$CERT(ours)', key = '$KEY(ours)' }}, {{ cert = '$CERT(crm)', key = '$KEY(crm)' }}]"
    ));
    for (host, name) in [("localhost", "ours"), ("crm.test", "crm"), ("127.0.0.1", "ours")] {
        let (port, certificate) = (gateway.port(), key(name).cert);
        let url = format!("https://{host}:{port}/_sso/jwks");
        assert_contains(
            &curl(&[
                "--cacert",
                &certificate,
                "--connect-to",
                &format!("::127.0.0.1:{port}"),
                &url,
            ])
            .success(),
            "ES256",
        );
    }
}

#[test]
fn a_hosts_cookie_is_good_at_that_host_alone() {
    let app = Mock::start();
    let hosts = ["127.0.0.1", "one.test", "two.test"];
    let more = hosts[1..].iter().map(|host| {
        format!("[[app]]\nname = '{host}'\nurl = 'http://{host}:$PORT/'\nupstream = '$UPSTREAM'\nlogin = ['local']\n")
    });
    let gateway = local_gateway(&app.url(), &more.collect::<String>());
    let url = |host| format!("http://{host}:{}/", gateway.port());
    let mut browser = Browser::default();
    for host in hosts {
        assert_eq!(browser.browse(&url(host)).text(), "app");
    }
    for from in hosts {
        let cookie = format!("Cookie: {}", browser.cookie_for(from));
        for at in hosts {
            let status = Browser::default().send("GET", &url(at), &[&cookie], "").status();
            assert_eq!(status, if at == from { 200 } else { 302 }, "{from} at {at}");
        }
    }
}

#[test]
fn a_plain_http_app_under_an_https_gateway_is_warned_of() {
    let setup = Setup::new();
    for (scheme, is_warned) in [("http", true), ("https", false)] {
        let app = local_config("http://127.0.0.1:1", &format!("url = '{scheme}://old.test/'"));
        setup.configure(&(swap(SERVER, "$URL", "https://sso.test") + &app));
        let checked = run(setup.command().arg("check"), "");
        checked.success();
        assert_eq!(checked.errors().contains("plain http"), is_warned);
    }
}
