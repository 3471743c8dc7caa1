//! `bearer_audience`.

use serde_json::{Value, json};

use crate::support::*;

const API: &str = "bearer_audience = 'api'\n[[app.rule]]\npath = '/write'\nrequire = { \
    'attr.scope' = ['write'] }";

fn call(site: &RelyingParty, path: &str, token: &str) -> Message {
    Browser::default().send(
        "GET",
        &site.gateway.at(path),
        &[&format!("Authorization: Bearer {token}")],
        "",
    )
}

fn call_with(site: &RelyingParty, path: &str, claims: Value) -> Message {
    let token = site.provider.state().token(&claims);
    call(site, path, &token)
}

#[test]
fn only_an_access_token_for_this_api_passes() {
    let site = RelyingParty::start("", API);
    for (claims, cause) in [
        (json!({ "nonce": "n" }), "ID token"),
        (json!({ "aud": ["api", "gate"], "azp": "gate" }), "ID token"),
        (json!({ "aud": "another-api" }), "wrong-audience"),
        (json!({ "aud": "api", "iss": "https://other.test" }), "wrong-issuer"),
        (json!({ "aud": "api", "exp": jiff::Timestamp::now().as_second() - 1 }), "expired"),
        (json!({ "aud": "api", "exp": null }), "no `exp`"),
        (json!({ "aud": "api", "typ": "Offline" }), "token_type"),
        (json!({ "aud": "api", "cnf": {} }), "bound to a key"),
        (json!({ "aud": "api", "sub": "client:backup" }), "for machines"),
    ] {
        let answer = call_with(&site, "/", claims);
        site.gateway.assert_refused(&answer, "invalid-token", cause);
        assert_eq!(
            answer.header("WWW-Authenticate"),
            Some("Bearer realm=\"app\", error=\"invalid_token\"")
        );
    }
    assert_eq!(call_with(&site, "/write", json!({ "aud": "api", "scope": "read" })).status(), 403);
    for (claims, account) in [
        (json!({ "aud": "api", "scope": "read write" }), "alice"),
        (
            json!({ "aud": "api", "scp": ["write"], "sub": "backup", "client_id": "backup" }),
            "client:backup",
        ),
    ] {
        assert_eq!(call_with(&site, "/write", claims).text(), "app");
        assert_eq!(site.app.last().header("X-Remote-User"), Some(account));
    }
    site.provider.state().signer = "stranger";
    for _ in 0..3 {
        site.gateway.assert_refused(
            &call_with(&site, "/", json!({ "aud": "api" })),
            "invalid-token",
            "bad-signature",
        );
    }
    assert_eq!(site.provider.calls("/keys").len(), 2);
    assert_eq!(
        Browser::default().get(&site.gateway.at("/")).header("WWW-Authenticate"),
        Some("Bearer realm=\"app\"")
    );
    assert_contains(
        &site.gateway.reload(|text| swap(text, "'api'", "'gate'")),
        "ID tokens would pass",
    );
}

#[test]
fn an_opaque_token_is_introspected_once_and_a_reload_judges_it_anew() {
    let site = RelyingParty::start("", API);
    for (answer, cause) in [
        (json!({ "sub": "alice", "aud": "api" }), "not active"),
        (json!({ "active": true, "sub": "alice" }), "wrong-audience"),
        (
            json!({ "active": true, "sub": "alice", "aud": "api", "token_type": "refresh_token" }),
            "token_type",
        ),
    ] {
        site.provider.state().introspection = answer;
        site.gateway.assert_refused(&call(&site, "/", "opaque"), "invalid-token", cause);
    }
    site.provider.state().introspection = json!({ "active": true, "sub": "alice", "aud": "api" });
    for _ in 0..3 {
        assert_eq!(call(&site, "/", "opaque").text(), "app");
    }
    assert_eq!(site.provider.calls("/introspect").len(), 4);
    site.gateway.reload(|text| swap(text, "'api'", "'renamed'"));
    site.gateway.assert_refused(&call(&site, "/", "opaque"), "invalid-token", "wrong-audience");
}

#[test]
fn forward_auth_judges_access_tokens_too() {
    let provider = OpenIdProvider::start();
    let app = swap(&oidc_app("", API), "upstream = ''", "upstream = []");
    let gateway =
        Gateway::start(&format!("trusted_proxies = ['127.0.0.1']\n{}{app}", provider.table("")));
    for (audience, status, user) in [("api", 200, Some("alice")), ("gate", 401, None)] {
        let token = provider.state().token(&json!({ "aud": audience }));
        let headers = [
            format!("X-Original-URL: {}", gateway.at("/")),
            format!("Authorization: Bearer {token}"),
        ];
        let answer = Browser::default().send(
            "GET",
            &gateway.at("/_sso/auth?redirect=true"),
            &[&headers[0], &headers[1]],
            "",
        );
        assert_eq!((answer.status(), answer.header("X-Remote-User")), (status, user));
    }
}

#[test]
fn a_token_that_is_checked_again_has_only_what_it_has_now() {
    let site = RelyingParty::start("", API);
    for (scope, status) in [("write", 200), ("read", 403)] {
        site.provider.state().introspection =
            json!({ "active": true, "sub": "alice", "aud": "api", "scope": scope });
        site.gateway.reload(str::to_owned);
        assert_eq!(call(&site, "/write", "opaque").status(), status);
    }
}
