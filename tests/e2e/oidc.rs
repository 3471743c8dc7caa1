//! Logins from a scripted OpenID provider: the relying-party conformance cases, and providers' habits.

use serde_json::{Value, json};

use crate::support::*;

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

/// The address at which the provider sends `browser` back.
fn callback(site: &RelyingParty, browser: &mut Browser) -> String {
    let asked = browser.get(&site.gateway.at("/page"));
    browser.get(asked.location()).location().to_owned()
}

#[test]
fn each_flaw_of_an_id_token_is_refused_by_query_and_by_form_post() {
    for mode in ["query", "form_post"] {
        let site = RelyingParty::start(&format!("response_mode = '{mode}'"), "");
        for (claims, code) in [
            (json!({ "iss": "https://other.test" }), "wrong-issuer"),
            (json!({ "sub": null }), "wrong-subject"),
            (json!({ "sub": "x".repeat(256) }), "wrong-subject"),
            (json!({ "aud": "other" }), "wrong-audience"),
            (json!({ "aud": ["gate", "other"] }), "wrong-audience"),
            (json!({ "azp": "other" }), "wrong-audience"),
            (json!({ "iat": null }), "bad-token"),
            (json!({ "exp": "never" }), "bad-token"),
            (json!({ "exp": now() - 200 }), "expired"),
            (json!({ "iat": now() - 600 }), "expired"),
            (json!({ "nbf": now() + 300 }), "not-yet-valid"),
            (json!({ "nonce": "another" }), "wrong-request"),
            (json!({ "nonce": null }), "wrong-request"),
        ] {
            site.provider.state().claims = claims;
            site.gateway.assert_refused(&site.visit(), code, "");
        }
        site.provider.state().claims = json!({ "aud": ["gate", "other"], "azp": "gate" });
        for (header, signer, code) in [
            (json!({ "alg": "none" }), "burns", "unsigned"),
            (json!({ "alg": "HS256" }), "burns", "unsigned"),
            (json!({ "crit": ["b64"] }), "burns", "bad-token"),
            (json!({ "kid": "burns" }), "stranger", "bad-signature"),
        ] {
            site.provider.state().header = header;
            site.provider.state().signer = signer;
            site.gateway.assert_refused(&site.visit(), code, "");
        }
        site.provider.state().signer = "burns";
        site.provider.state().userinfo = json!({ "sub": "bob" });
        site.gateway.assert_refused(&site.visit(), "wrong-subject", "UserInfo");
        assert!(site.app.requests().is_empty());

        site.provider.state().userinfo = Value::Null;
        site.log_in();
        assert_eq!(site.app.last().header("X-Email"), Some("alice@example.org"));
        assert_eq!(
            parameter(
                &format!("http://a{}", site.provider.calls("/authorize")[0].target()),
                "scope"
            ),
            "openid profile email"
        );
    }
}

#[test]
fn keys_may_lack_an_id_and_may_change_at_any_moment() {
    let site = RelyingParty::start("", "");
    site.provider.state().header = json!({ "kid": null });
    site.log_in();
    site.provider.state().discovery =
        json!({ "jwks_uri": format!("{}/keys-moved", site.provider.server.url()) });
    for (published, signer) in [(vec!["burns", "ours"], "ours"), (vec!["stranger"], "stranger")] {
        let mut browser = Browser::default();
        let back = callback(&site, &mut browser);
        site.provider.state().published = published;
        site.provider.state().signer = signer;
        assert_eq!(browser.browse(&back).text(), "app");
    }
    site.provider.state().signer = "burns";
    for _ in 0..3 {
        site.gateway.assert_refused(&site.visit(), "bad-signature", "");
    }
    assert_eq!(site.provider.calls("/keys-moved").len(), 3);
}

#[test]
fn discovery_must_name_the_issuer_and_safe_endpoints_and_a_failure_is_not_kept() {
    let provider = OpenIdProvider::start();
    provider.state().discovery = json!({ "issuer": format!("{}/", provider.server.url()) });
    let site = RelyingParty::with(provider, "", "");
    site.gateway.assert_refused(&site.visit(), "partner-unreachable", "must be the same");
    assert_contains(&site.gateway.run("check --online").failure(), "1 of its calls failed");
    site.provider.state().discovery = json!({ "token_endpoint": "http://op.test/token" });
    site.gateway.assert_refused(&site.visit(), "partner-unreachable", "not an https URL");
    site.provider.state().discovery = Value::Null;
    site.log_in();
    assert_contains(&site.gateway.run("check --online").success(), "discovery and keys");

    site.provider.state().discovery = json!({ "issuer": null });
    assert_contains(&site.gateway.reload(str::to_owned), "reloaded");
    site.log_in();
}

#[test]
fn a_code_works_once_and_only_in_the_browser_and_from_the_provider_that_it_was_asked_of() {
    let site = RelyingParty::start("", "");
    let mut browser = Browser::default();
    let back = callback(&site, &mut browser);
    site.gateway.assert_refused(&Browser::default().get(&back), "no-cookie", "");
    let mut thief = Browser::default();
    let own = callback(&site, &mut thief);
    let injected = swap(&own, &parameter(&own, "code"), &parameter(&back, "code"));
    site.gateway.assert_refused(&thief.get(&injected), "partner-refused", "invalid_grant");

    let back = callback(&site, &mut browser);
    site.gateway.assert_refused(
        &browser.get(&format!("{back}&iss=https://other.test")),
        "wrong-issuer",
        "",
    );
    site.gateway.assert_refused(
        &browser.get(&format!("{back}&error=access_denied&error_description=No+licence")),
        "partner-refused",
        "No licence",
    );
    let before = browser.clone();
    assert_eq!(
        browser.get(&format!("{back}&iss={}", site.provider.server.url())).location(),
        site.gateway.at("/page")
    );
    site.gateway.assert_refused(&before.clone().get(&back), "partner-refused", "invalid_grant");
    assert_eq!(browser.browse(&back).text(), "app");

    let provider = OpenIdProvider::start();
    provider.state().discovery = json!({ "authorization_response_iss_parameter_supported": true });
    let site = RelyingParty::with(provider, "", "");
    site.gateway.assert_refused(&site.visit(), "wrong-issuer", "absent");
}

#[test]
fn the_client_proves_itself_in_each_of_three_ways() {
    let site = RelyingParty::start("client_secret = 'a$b c-d'", "");
    site.log_in();
    assert_eq!(
        site.provider.calls("/token")[0].header("Authorization").unwrap(),
        format!("Basic {}", base64("gate:a%24b%20c-d"))
    );
    site.provider.state().token_failure = Some(reply(
        "401 No",
        &[],
        r#"{"error":"invalid_client","error_description":"not a$b c-d"}"#,
    ));
    site.gateway.assert_refused(&site.visit(), "partner-fault", "client_secret_post");
    assert!(!site.gateway.process.output().contains("a$b"));

    let site = RelyingParty::start("client_auth = 'client_secret_post'", "");
    site.log_in();
    assert_eq!(form_field(&site.provider.calls("/token")[0], "client_secret"), "sesame");

    let site = RelyingParty::start(
        "client_auth = 'private_key_jwt'\nclient_assertion_audience = 'issuer'",
        OUR_KEYS,
    );
    site.log_in();
    let assertion = form_field(&site.provider.calls("/token")[0], "client_assertion");
    let keys = Browser::default().get(&site.gateway.at("/_sso/oidc/jwks")).text();
    let verify = "import jwt, sys; print(jwt.decode(sys.argv[1], \
        jwt.PyJWKSet.from_json(sys.argv[2]).keys[0].key, ['RS256'], \
        audience=sys.argv[3])['sub'])";
    let mut python = std::process::Command::new("/usr/bin/python3");
    assert_eq!(
        run(python.args(["-c", verify, &assertion, &keys, &site.provider.server.url()]), "")
            .success(),
        "gate\n"
    );
}

#[test]
fn claims_of_any_shape_serve_rules_and_required_ones_are_enforced() {
    let rule = "[[app.rule]]\npath = '/'\nrequire = { 'attr.realm_access.roles' = ['editor'], \
        'attr.groups' = ['staff'] }";
    let site = RelyingParty::start("require_claims = { hd = 'example.org' }", rule);
    site.provider.state().userinfo = json!({ "groups": ["staff"], "hd": "example.org" });
    let claims = |domain| json!({ "hd": domain, "realm_access": { "roles": ["editor"] }, "updated_at": "last week", "_claim_names": { "groups": "src1" } });
    site.provider.state().claims = claims("evil.test");
    site.gateway.assert_refused(&site.visit(), "wrong-claim", "evil.test");
    assert_eq!(site.account_with(claims("example.org")), "alice");
    site.gateway.process.wait_for(&["_claim_names", "lookup"]);
    let browser = site.log_in();
    site.gateway.reload(|text| swap(text, "'example.org'", "'example.net'"));
    assert!(!site.lets_in(&browser));

    let site =
        RelyingParty::start("userinfo = false\nlogin_parameters = { resource = 'urn:wiki' }", "");
    site.log_in();
    assert!(site.provider.calls("/userinfo").is_empty());
    assert_contains(site.provider.calls("/authorize")[0].target(), "resource=urn%3Awiki");
    assert_contains(
        &site.gateway.reload(|text| swap(text, "resource", "state")),
        "sets `state` itself",
    );
}

#[test]
fn an_endpoint_for_many_tenants_needs_a_list_of_them() {
    for (source, tenant, issuer_of, code) in [
        ("", "ours", "ours", Some("partner-unreachable")),
        ("require_claims = { tid = ['ours'] }", "theirs", "theirs", Some("wrong-claim")),
        ("require_claims = { tid = ['ours'] }", "ours", "theirs", Some("wrong-issuer")),
        ("require_claims = { tid = ['ours'] }", "ours", "ours", None),
    ] {
        let provider = OpenIdProvider::start();
        // Here the port stands where Entra ID has the word `common`.
        provider.state().discovery = json!({ "issuer": "http://127.0.0.1:{tenantid}" });
        provider.state().claims =
            json!({ "tid": tenant, "iss": format!("http://127.0.0.1:{issuer_of}") });
        let site = RelyingParty::with(provider, source, "");
        match code {
            Some(code) => site.gateway.assert_refused(&site.visit(), code, ""),
            None => assert_eq!(site.visit().text(), "app"),
        }
    }
}

#[test]
fn a_rule_asks_for_a_recent_and_strong_login_and_checks_that_it_came() {
    let site = RelyingParty::start(
        "",
        "[[app.rule]]\npath = '/pay'\nmax_age = '5m'\nrequire = { auth_method = ['mfa'] }",
    );
    site.provider.state().claims = json!({ "auth_time": null, "acr": "mfa" });
    let mut browser = site.log_in();
    let pay = site.gateway.at("/pay");
    let asked = browser.get(&pay);
    assert_eq!(
        ["max_age", "prompt", "acr_values"].map(|name| parameter(asked.location(), name)),
        ["300", "login", "mfa"]
    );
    for claims in [
        json!({ "auth_time": null, "acr": "mfa" }),
        json!({ "auth_time": now() - 400, "acr": "mfa" }),
        json!({}),
    ] {
        site.provider.state().claims = claims;
        site.gateway.assert_refused(&browser.browse(&pay), "login-too-weak", "");
    }
    site.provider.state().claims = json!({ "acr": "mfa" });
    assert_eq!(browser.browse(&pay).text(), "app");
}

#[test]
fn a_held_form_and_another_host_work_as_with_any_login() {
    let other = Mock::start();
    let table = format!(
        "[[app]]\nname = 'other'\nurl = 'http://other.test:$PORT/'\nupstream = '{}'\nlogin = \
         ['op']",
        other.url()
    );
    let site = RelyingParty::start("", &table);
    let mut browser = Browser::default();
    let url = site.gateway.at("/save");
    let sent = browser.send(
        "POST",
        &url,
        &[FORM_TYPE, &format!("Origin: {}", site.gateway.at(""))],
        "text=kept",
    );
    browser.carry_on(&url, sent);
    assert_eq!(site.app.last().text(), "text=kept");
    assert_eq!(
        browser.browse(&format!("http://other.test:{}/", site.gateway.port())).text(),
        "app"
    );
    assert_eq!(site.provider.calls("/authorize").len(), 1);
}

#[test]
fn inspect_judges_an_id_token_and_shows_the_error_in_a_har_file() {
    let site = RelyingParty::start("", "");
    let inspect = |input: &str| -> Value {
        let arguments = ["inspect", "-", "--json", "--config", "gateway.toml"];
        serde_json::from_str(&run(site.gateway.setup.command().args(arguments), input).success())
            .unwrap()
    };
    let good = site.provider.state().token(&json!({ "nonce": "n" }));
    for input in [good.clone(), json!({ "id_token": good }).to_string()] {
        let report = inspect(&input);
        assert_eq!([&report["signature"], &report["login"]["account"]], ["valid", "alice"]);
    }
    let foreign = site.provider.state().token(&json!({ "nonce": "n", "aud": "other" }));
    let report = inspect(&foreign);
    assert!(report["login"]["account"].is_null());
    assert_contains(&report["login"]["checks"].to_string(), "client_id is");
    let url = site
        .gateway
        .at("/_sso/oidc/callback?state=1&error=access_denied&error_description=No+licence");
    let har = json!({ "log": { "entries": [{ "request": { "url": url } }] } });
    assert_eq!(inspect(&har.to_string())["status"], "access_denied: No licence");
}

#[test]
fn init_needs_only_the_issuer_and_whoami_gives_the_lines_that_are_missing() {
    let provider = OpenIdProvider::start();
    provider.state().claims = json!({ "aud": "samlgate", "sub": "00u1", "preferred_username": "alice", "groups": ["staff"] });
    let app = Mock::start();
    for flag in ["--issuer", "--metadata"] {
        let setup = Setup::new();
        let line = format!(
            "init {flag} {} --public-url {} --upstream {}",
            provider.server.url(),
            setup.url,
            app.url()
        );
        let said = run(setup.command().args(line.split(' ')), "").success();
        for words in ["/_sso/oidc/callback", "random or", "Everyone who can log in"] {
            assert_contains(&said, words);
        }
        let gateway = Gateway { process: setup.launch(), setup };
        let mut browser = Browser::default();
        assert_contains(
            &browser.browse(&gateway.at("/_sso/login")).text(),
            "{attr.preferred_username}",
        );
        let advice = gateway.whoami(&mut browser)["advice"].take();
        let [account, rule] = [0, 1].map(|index| advice[index]["lines"].as_str().unwrap());
        gateway.reload(|text| swap(text, "# pin_account = true", account) + rule);
        let mut browser = Browser::default();
        browser.browse(&gateway.at("/"));
        assert_eq!(app.last().header("X-Remote-User"), Some("alice"));
        assert_eq!(gateway.whoami(&mut browser)["advice"], json!([]));
    }
}
