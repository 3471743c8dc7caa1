//! Logins and logouts with OpenID providers and CAS servers that are not ours.

use crate::support::*;

const CLIENT: &str = "protocol = 'oidc'\nclient_id = 'lab'\nclient_secret = \
    'lab-secret'\naccount = '{attr.preferred_username}'";

struct Peers {
    lab: Lab,
    gateway: Gateway,
    app: Mock,
    provider: String,
    _port: Port,
}

/// `argument` follows the redirect URI. In it, `$URL` is the gateway's.
fn with_provider(setup: Setup, peer: &str, argument: &str, source: &str, rest: &str) -> Peers {
    let lab = Lab::new();
    let port = Port::reserve();
    let app = Mock::start();
    let provider = lab.start(
        peer,
        &port,
        &[&format!("{}/_sso/oidc/callback", setup.url), &argument.replace("$URL", &setup.url)],
    );
    let source = source.replace("$PROVIDER", &provider);
    let gateway = setup.serve(&format!(
        "[[partner]]\nname = 'op'\nissuer = '{provider}'\n[partner.source]\n{source}\n{}",
        oidc_app(&app.url(), rest)
    ));
    Peers { lab, gateway, app, provider, _port: port }
}

impl Peers {
    #[track_caller]
    fn assert_alice_logs_in(&self) {
        assert_eq!(self.lab.browse(&self.gateway.at("/")).trim(), "app");
        assert_eq!(
            [self.app.last().header("X-Remote-User"), self.app.last().header("X-Email")],
            [Some("alice"), Some("alice@example.org")]
        );
    }
}

#[test]
fn oidc_provider_logs_in_and_out_in_chromium_from_another_site() {
    let mut setup = Setup::new();
    setup.url = format!("http://localhost:{}", setup.port.number);
    let source = format!(
        "{CLIENT}\nresponse_mode = 'form_post'\nscopes = ['profile', 'email', \
         'offline_access']\nlogin_parameters = {{ prompt = 'consent' }}\nrefresh = '100ms'"
    );
    let peers = with_provider(
        setup,
        "oidc-provider",
        r#"{"id_token_signed_response_alg":"ES256"}"#,
        &source,
        "tokens = true",
    );
    let chromium = Chromium::start();
    for _ in 0..2 {
        chromium.open(&peers.gateway.at("/_sso/tokens"));
        chromium.type_into("[name=username]", "alice");
        chromium.type_into("[name=password]", "wonderland\n");
        chromium.click("#create");
        chromium.wait_for("sgt_");
        chromium.screenshot("tokens");
        chromium.open(&peers.gateway.at("/"));
        chromium.wait_for("app");
        chromium.open(&peers.gateway.at("/_sso/logout"));
        chromium.click("[name=logout]");
        chromium.wait_for("and at your login provider");
    }
    // Chromium's request for an icon may be under way at the logout, which rightly cuts it off.
    let log = peers.gateway.process.output();
    let mut refusals = log.lines().filter(|line| line.contains("WARN refused"));
    assert!(refusals.all(|line| line.contains("ended while the request was under way")), "{log}");
}

#[test]
fn oidc_provider_takes_our_client_assertion_and_signs_with_any_algorithm() {
    let source = swap(CLIENT, "client_secret = 'lab-secret'", "client_auth = 'private_key_jwt'");
    for algorithm in ["PS256", "EdDSA"] {
        let describer = Gateway::start(OUR_KEYS);
        let keys = Browser::default().get(&describer.at("/_sso/oidc/jwks")).text();
        let client = format!(
            r#"{{"id_token_signed_response_alg":"{algorithm}","token_endpoint_auth_method":"private_key_jwt","jwks":{keys}}}"#
        );
        with_provider(Setup::new(), "oidc-provider", &client, &source, OUR_KEYS)
            .assert_alice_logs_in();
    }
}

#[test]
fn glewlwyd_logs_in_and_out_by_the_back_channel() {
    let peers = with_provider(Setup::new(), "glewlwyd", "$URL/_sso/oidc/logout", CLIENT, "");
    peers.assert_alice_logs_in();
    let jar = peers.lab.read("jar");
    let session =
        format!("{}/session/{}/", peers.provider, between(&jar, "GLEWLWYD2_OIDC_SID\t", "\n"));
    curl(&["-f", "-X", "DELETE", "-b", &peers.lab.path("jar"), &session]).success();
    peers.gateway.process.wait_for(&["logout", "by=\"partner\""]);
    assert_ne!(curl(&["-b", &peers.lab.path("jar"), &peers.gateway.at("/")]).success(), "app");
}

#[test]
fn lemonldap_logs_in_and_out_by_openid_connect() {
    let peers = with_provider(Setup::new(), "lemonldap", "", CLIENT, "");
    peers.assert_alice_logs_in();
    assert_contains(
        &peers.lab.browse(&peers.gateway.at("/_sso/logout")),
        "and at your login provider",
    );
    assert_contains(
        &curl(&["-b", &peers.lab.path("jar"), "-L", "-H", "Accept: text/html", &peers.provider])
            .success(),
        "name=\"password\"",
    );
}

#[test]
fn lemonldap_logs_in_by_cas_2_and_3_and_its_missing_saml_validate_is_named() {
    let source = "protocol = 'cas'\nlogin_url = '$PROVIDER/cas/login'\nallow_plain_backchannel \
        = true\nvalidate_url = '$PROVIDER/cas/p3/serviceValidate'";
    let peers = with_provider(Setup::new(), "lemonldap", "", source, "");
    peers.assert_alice_logs_in();
    let again = |old: &str, new: &str| {
        peers.gateway.reload(|text| swap(text, old, new));
        peers.gateway.run("sessions revoke --partner op").success();
        let jar = peers.lab.path("jar");
        curl(&["-L", "-H", "Accept: text/html", "-b", &jar, "-c", &jar, &peers.gateway.at("/")])
            .success()
    };
    assert_eq!(again("/p3/", "/"), "app");
    assert_contains(
        &again("allow_plain_backchannel = true", "allow_plain_backchannel = false"),
        "<code>unsigned",
    );
    assert_contains(&again("serviceValidate", "samlValidate"), "<code>partner-fault");
    peers.gateway.process.wait_for(&["set validate_url"]);
}

#[test]
fn alice_crosses_from_openid_connect_to_shibboleth_by_saml_1_artifact() {
    let shibboleth = Port::reserve();
    let sp = shibboleth.url();
    let destination = format!(
        "{OUR_KEYS}\n[[partner]]\nname = 'shib'\nissuer = \
         '{sp}/shibboleth'\n[partner.destination]\nlogin = ['op']\nhostlist = \
         ['127.0.0.1']\nartifact_url = '{sp}/Shibboleth.sso/SAML/Artifact'\nattributes = {{ uid \
         = '{{account}}', groups = '{{attr.groups}}' }}"
    );
    let peers = with_provider(Setup::new(), "oidc-provider", "{}", CLIENT, &destination);
    let metadata = peers.lab.path("us.xml");
    std::fs::write(&metadata, Browser::default().get(&peers.gateway.at("/_sso/metadata")).body)
        .unwrap();
    peers.lab.up(
        "shib-sp",
        &shibboleth,
        &format!("--idp-metadata {metadata} --upstream {}", peers.app.url()),
    );
    assert_eq!(
        peers.lab.browse(&format!("{sp}/Shibboleth.sso/Login?acsIndex=6&target={sp}/app/")).trim(),
        "app"
    );
    assert_eq!(peers.app.last().header("X-Uid"), Some("alice"));
    assert_contains(peers.app.last().header("X-Groups").unwrap(), "gold");
}
