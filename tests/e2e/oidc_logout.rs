//! How a session from an OpenID provider ends: logout by each of three ways, and refresh.

use serde_json::{Value, json};

use crate::support::*;

fn logout_token(site: &RelyingParty, changes: Value) -> String {
    let mut claims =
        json!({ "events": { "http://schemas.openid.net/event/backchannel-logout": {} } });
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    site.provider.state().token(&claims)
}

fn send(site: &RelyingParty, token: &str) -> Message {
    Browser::default().post(&site.gateway.at("/_sso/oidc/logout"), &[("logout_token", token)])
}

fn log_in_with(site: &RelyingParty, subject: &str, sid: &str) -> Browser {
    site.provider.state().claims = json!({ "sub": subject, "sid": sid });
    site.log_in()
}

#[test]
fn our_logout_goes_to_the_provider_and_only_our_own_state_confirms_it() {
    let site = RelyingParty::start("", "");
    let mut browser = site.log_in();
    let before = browser.clone();
    let onward = browser.get(&site.gateway.at("/_sso/logout")).location().to_owned();
    assert!(!site.lets_in(&before));
    assert!(onward.starts_with(&format!("{}/end?id_token_hint=ey", site.provider.server.url())));
    let back = parameter(&onward, "post_logout_redirect_uri");
    assert_eq!(back, site.gateway.at("/"));
    let confirmed = format!("{back}?state={}", parameter(&onward, "state"));
    assert_contains(&browser.get(&confirmed).text(), "and at your login provider");
    assert_contains(
        &browser.get(&format!("{confirmed}x")).text(),
        "could not log you out everywhere",
    );
    assert_contains(browser.get(&back).location(), "/authorize");
    assert_eq!(site.log_in().get(&confirmed).text(), "app");
}

#[test]
fn a_provider_with_no_standard_logout_gets_its_own_url_or_none() {
    let own = "https://cognito.test/logout?client_id=gate&logout_uri=https%3A%2F%2Fa.test";
    let site = RelyingParty::start(&format!("logout_url = '{own}'"), "");
    assert_eq!(site.log_in().get(&site.gateway.at("/_sso/logout")).location(), own);

    let provider = OpenIdProvider::start();
    provider.state().discovery = json!({ "end_session_endpoint": null });
    let site = RelyingParty::with(provider, "", "");
    assert_contains(
        &site.log_in().get(&site.gateway.at("/_sso/logout")).text(),
        "may still remember you",
    );
}

#[test]
fn a_logout_token_ends_just_what_it_names_and_each_flaw_is_refused() {
    let site = RelyingParty::start("", "");
    let browsers = [("alice", "1"), ("alice", "2"), ("alice", "3"), ("bob", "4")]
        .map(|(subject, sid)| log_in_with(&site, subject, sid));
    let inside = || browsers.each_ref().map(|browser| site.lets_in(browser));
    for flaw in [
        json!({ "iss": "https://other.test" }),
        json!({ "aud": "other" }),
        json!({ "events": null }),
        json!({ "events": { "urn:other": {} } }),
        json!({ "nonce": "n" }),
        json!({ "sub": null }),
        json!({ "jti": null }),
        json!({ "exp": 1 }),
    ] {
        assert_eq!(send(&site, &logout_token(&site, flaw.clone())).status(), 400, "{flaw}");
    }
    for algorithm in ["none", "HS256", "PS256"] {
        site.provider.state().header = json!({ "alg": algorithm });
        assert_eq!(send(&site, &logout_token(&site, json!({}))).status(), 400);
    }
    site.provider.state().header = Value::Null;
    assert_eq!(inside(), [true; 4]);

    assert_eq!(send(&site, &logout_token(&site, json!({ "sub": null, "sid": "2" }))).status(), 200);
    assert_eq!(inside(), [true, false, true, true]);
    let of_alice = logout_token(&site, json!({}));
    assert_eq!(send(&site, &of_alice).status(), 200);
    assert_eq!(inside(), [false, false, false, true]);
    let later = log_in_with(&site, "alice", "5");
    assert_eq!(send(&site, &of_alice).status(), 400);
    assert!(site.lets_in(&later));
}

#[test]
fn a_frame_without_cookies_ends_the_session_that_it_names() {
    let site = RelyingParty::start("", "");
    let browser = log_in_with(&site, "alice", "1");
    let issuer = site.provider.server.url();
    for (query, goes_on) in [
        (String::new(), true),
        (format!("iss={issuer}&sid=2"), true),
        ("iss=https://other.test&sid=1".to_owned(), true),
        (format!("iss={issuer}&sid=1"), false),
    ] {
        let page = Browser::default().get(&site.gateway.at(&format!("/_sso/oidc/logout?{query}")));
        assert_eq!(page.header("Content-Security-Policy"), Some("default-src 'none'"));
        assert_eq!(site.lets_in(&browser), goes_on, "{query}");
    }
}

#[test]
fn two_nodes_never_use_one_refresh_token_twice_and_only_a_refusal_ends_the_session() {
    let redis = Redis::start("");
    let site =
        RelyingParty::start("refresh = '50ms'", &format!("[store]\nredis = '{}'", redis.url()));
    let second = Setup::new();
    let listen = |port| format!("listen = '127.0.0.1:{port}'");
    let config = swap(
        &site.gateway.setup.read("gateway.toml"),
        &listen(site.gateway.port()),
        &listen(second.port.number),
    );
    let second = second.serve(&config);
    let browser = site.log_in();
    let is_inside_at_both =
        || site.lets_in(&browser) && browser.clone().get(&second.at("/")).text() == "app";
    under_load(
        || assert!(is_inside_at_both()),
        |_| eventually("it is refreshed often", || site.provider.state().refresh_tokens > 10),
    );

    site.provider.state().token_failure = Some(reply("503 Busy", &[], ""));
    eventually("a refresh fails", || {
        assert!(is_inside_at_both());
        site.gateway.process.output().contains("was not refreshed, and goes on")
    });
    site.provider.state().token_failure =
        Some(reply("400 Bad", &[], r#"{"error":"invalid_grant"}"#));
    eventually("the session ends", || !site.lets_in(&browser));
    let log = site.gateway.process.output();
    assert!(!["refresh-", "access-1", "eyJ"].iter().any(|token| log.contains(token)), "{log}");
}

#[test]
fn a_refreshed_id_token_must_be_of_the_same_person_and_issuer() {
    for claims in [json!({ "sub": "bob" }), json!({ "iss": "https://other.test" })] {
        let site = RelyingParty::start("refresh = '50ms'", "");
        let browser = site.log_in();
        let state = site.gateway.setup.folder.path().join("state/store.sqlite-wal");
        let stored = String::from_utf8_lossy(&std::fs::read(state).unwrap()).into_owned();
        assert!(stored.contains("alice@example.org") && !stored.contains("refresh-"));
        site.provider.state().claims = claims;
        eventually("the session ends", || !site.lets_in(&browser));
        site.gateway.process.wait_for(&["refused to refresh"]);
    }
}

#[test]
fn a_session_without_a_refresh_token_ends_when_its_refresh_is_due() {
    let site = RelyingParty::start("refresh = '5m'", "");
    let minutes_left = || {
        let session = site.gateway.whoami(&mut site.log_in());
        let expires: jiff::Timestamp = session["expires"].as_str().unwrap().parse().unwrap();
        expires.duration_since(jiff::Timestamp::now()).as_mins()
    };
    assert!(minutes_left() > 60);
    site.provider.state().withholds_refresh_token = true;
    assert!(minutes_left() <= 5);
    site.gateway.process.wait_for(&["sent no refresh token"]);
}

#[test]
fn an_open_stream_is_refreshed_too() {
    let site = RelyingParty::start("refresh = '1s'", "");
    let browser = site.log_in();
    site.app
        .answer(|_| "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n".to_owned());
    let mut wire = Wire::connect(site.gateway.port());
    wire.send(format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", browser.cookie_for("127.0.0.1")));
    wire.head().unwrap();
    assert_eq!(wire.chunk().unwrap(), b"a");
    site.provider.state().refresh_tokens += 1;
    wire.assert_closed();
}

#[test]
fn a_login_that_was_under_way_at_a_logout_opens_no_session() {
    let site = RelyingParty::start("", "");
    let mut browser = Browser::default();
    let asked = browser.get(&site.gateway.at("/"));
    assert_eq!(send(&site, &logout_token(&site, json!({ "sid": "first" }))).status(), 200);
    site.gateway.assert_refused(&browser.browse(asked.location()), "expired", "under way");
    site.log_in();
}

#[test]
fn no_token_is_made_while_the_provider_is_silent_about_the_session() {
    let site = RelyingParty::start("refresh = '1s'", "");
    let mut browser = site.log_in();
    site.gateway.reload(|text| swap(text, "[[app]]", "[[app]]\ntokens = true"));
    let form = PageForm::of(&browser.get(&site.gateway.at("/_sso/tokens"))).unwrap();
    let mut create = || {
        browser
            .post(&site.gateway.at("/_sso/tokens"), &[("csrf", form.field("csrf")), ("app", "app")])
    };
    assert_contains(&create().text(), "sgt_");
    site.provider.state().token_failure = Some(reply("503 Busy", &[], ""));
    eventually("tokens are refused", || create().text().contains("partner-unreachable"));
}
