//! SAML 2.0, CAS and WS-Federation with other people's software.

use std::process::Command;

use crate::support::*;

struct WithProvider {
    lab: Lab,
    idp: Port,
    gateway: Gateway,
    app: Mock,
}

/// SimpleSAMLphp and the gateway, each knowing the other by metadata alone.
fn with_simplesamlphp(options: &str, rest: &str) -> WithProvider {
    let (lab, idp, app) = (Lab::new(), Port::reserve(), Mock::start());
    lab.up("ssp-idp", &idp, &format!("--sp-metadata {} {options}", lab.path("us.xml")));
    let partner = format!(
        "metadata = '{}/saml2/idp/metadata.php'\n[partner.source]\naccount = '{{attr.uid}}'\n{rest}",
        idp.url()
    );
    let gateway = Gateway::start(&by_metadata(&partner, &app.url()));
    std::fs::write(lab.path("us.xml"), Browser::default().get(&gateway.at("/_sso/metadata")).body)
        .unwrap();
    WithProvider { lab, idp, gateway, app }
}

fn is_asked_for_a_password(browser: &Browser, url: &str) -> bool {
    let mut browser = browser.clone();
    let mut page = browser.get(url);
    while let Some(location) = page.header("Location") {
        page = browser.get(location);
    }
    page.text().contains("type=\"password\"")
}

#[test]
fn simplesamlphp_logs_in_by_post_artifact_and_encrypted_assertion() {
    for (options, rest) in [("", ""), ("", "binding = 'artifact'"), ("--encrypt", "")] {
        let peers = with_simplesamlphp(options, rest);
        assert_eq!(Browser::default().browse(&peers.gateway.at("/wiki/a?b")).text(), "app");
        let seen = peers.app.last();
        assert_eq!(
            (seen.target(), seen.header("X-Remote-User"), seen.header("X-Email")),
            ("/wiki/a?b", Some("alice"), Some("alice@example.org"))
        );
        assert_eq!(
            peers.lab.read("ssp-idp/php.log").contains("ArtifactResolutionService"),
            rest.contains("artifact")
        );
    }
}

#[test]
fn simplesamlphp_logs_out_in_both_directions() {
    for options in ["", "--sign-logout"] {
        let peers = with_simplesamlphp(options, "");
        let page = peers.gateway.at("/wiki/");
        let at_provider = format!(
            "{}/saml2/idp/SingleLogoutService.php?ReturnTo={}/saml2/idp/metadata.php",
            peers.idp.url(),
            peers.idp.url()
        );
        for (logout, ending) in [
            (peers.gateway.at("/_sso/logout"), "and at your login provider"),
            (at_provider, "EntityDescriptor"),
        ] {
            let mut browser = Browser::default();
            assert_eq!(browser.browse(&page).text(), "app");
            let mut copy = browser.clone();
            assert_contains(&browser.browse(&logout).text(), ending);
            assert_eq!(copy.get(&page).status(), 302);
            assert!(is_asked_for_a_password(&browser, &page));
        }
    }
}

#[test]
fn alice_and_her_mail_cross_from_saml_2_to_shibboleth_by_saml_1_artifact() {
    let shibboleth = Port::reserve();
    let sp = shibboleth.url();
    let peers = with_simplesamlphp(
        "",
        &format!(
            "[[partner]]\nname = 'shib'\nissuer = '{sp}/shibboleth'\n[partner.destination]\nlogin = ['idp']\nhostlist = ['127.0.0.1']\n\
         artifact_url = '{sp}/Shibboleth.sso/SAML/Artifact'\nattributes = {{ uid = '{{account}}', mail = '{{attr.mail}}' }}"
        ),
    );
    peers.lab.up(
        "shib-sp",
        &shibboleth,
        &format!("--idp-metadata {} --upstream {}", peers.lab.path("us.xml"), peers.app.url()),
    );
    assert_eq!(
        Browser::default()
            .browse(&format!("{sp}/Shibboleth.sso/Login?acsIndex=6&target={sp}/app/"))
            .text(),
        "app"
    );
    assert_eq!(
        [peers.app.last().header("X-Uid"), peers.app.last().header("X-Mail")],
        [Some("alice"), Some("alice@example.org")]
    );
}

#[test]
fn init_writes_all_that_a_login_from_simplesamlphp_needs_and_chromium_completes_it() {
    let (lab, idp, app, mut setup) = (Lab::new(), Port::reserve(), Mock::start(), Setup::new());
    // Another site than the provider's, so that the browser withholds our cookies from its POST.
    setup.url = format!("http://localhost:{}", setup.port.number);
    let acs = format!("{}/_sso/saml2/acs", setup.url);
    lab.up("ssp-idp", &idp, &format!("--sp-entity-id {} --sp-acs {acs}", setup.url));
    let init = |metadata: &str| {
        run(
            setup.command().args([
                "init",
                "--metadata",
                metadata,
                "--public-url",
                &setup.url,
                "--upstream",
                &app.url(),
            ]),
            "",
        )
    };
    assert_contains(&init("absent.xml").failure(), "cannot read");
    let metadata = format!("{}/saml2/idp/metadata.php", idp.url());
    assert_contains(&init(&metadata).success(), &acs);
    assert_contains(&init(&metadata).failure(), "exists already");

    let (_gateway, chromium) = (setup.launch(), Chromium::start());
    chromium.open(&format!("{}/page#part", setup.url));
    chromium.type_into("[name=username]", "alice");
    chromium.type_into("[name=password]", "wonderland\n");
    let page = || app.requests().into_iter().find(|request| request.target() == "/page");
    eventually("the app is reached", || page().is_some());
    assert_eq!(
        (page().unwrap().header("X-Email"), chromium.url()),
        (Some("alice@example.org"), format!("{}/page#part", setup.url))
    );
}

#[test]
fn init_asks_its_questions_on_a_terminal() {
    let setup = Setup::new();
    setup.write("idp.xml", idp_metadata(IDP, "https://idp.test", &["burns"]));
    let mut terminal = Command::new("script");
    terminal
        .args(["-qec", &format!("{} init", env!("CARGO_BIN_EXE_samlgate")), "/dev/null"])
        .current_dir(&setup.folder);
    assert_contains(
        &run(&mut terminal, "idp.xml\nnot a url\nhttps://wiki.test\nhttp://127.0.0.1:8080\n")
            .success(),
        "https://wiki.test/_sso/saml2/acs",
    );
    run(setup.command().arg("check"), "").success();
}

#[test]
fn simplesamlphps_adfs_module_signs_in_and_out_by_ws_federation() {
    let (lab, idp, app, setup) = (Lab::new(), Port::reserve(), Mock::start(), Setup::new());
    lab.up("ssp-idp", &idp, &format!("--sp-entity-id {0} --sp-acs {0}/_sso/wsfed", setup.url));
    let partner = format!(
        "issuer = '{0}/wsfed'\ncerts = ['{1}']\nallow_legacy_crypto = \
         true\n[partner.source]\nprotocol = 'wsfed'\nlogin_url = \
         '{0}/module.php/adfs/idp/prp.php'",
        idp.url(),
        lab.path("ssp-idp/cert.pem")
    );
    let gateway = setup.serve(&by_metadata(&partner, &app.url()));
    for logout in [
        gateway.at("/_sso/logout"),
        format!("{}/module.php/adfs/idp/prp.php?wa=wsignout1.0", idp.url()),
    ] {
        let mut browser = Browser::default();
        assert_eq!(browser.browse(&gateway.at("/wiki/")).text(), "app");
        assert_eq!(
            [app.last().header("X-Remote-User"), app.last().header("X-Email")],
            [Some("alice"), Some("alice@example.org")]
        );
        let mut copy = browser.clone();
        browser.browse(&logout);
        assert_eq!(copy.get(&gateway.at("/wiki/")).status(), 302);
        assert!(is_asked_for_a_password(&browser, &gateway.at("/wiki/")));
    }
}

#[test]
fn django_cas_server_logs_in_through_us_and_out_by_its_back_channel() {
    let (lab, cas, app) = (Lab::new(), Port::reserve(), Mock::start());
    lab.up("cas", &cas, "");
    let partner = format!(
        "[partner.source]\nprotocol = 'cas'\nlogin_url = '{0}/login'\nsoap_url = \
         '{0}/samlValidate'\nlogout_url = '{0}/logout'\n{PLAIN}",
        cas.url()
    );
    let gateway = Gateway::start(&by_metadata(&partner, &app.url()));
    for logout in [format!("{}/logout", cas.url()), gateway.at("/_sso/logout")] {
        let mut browser = Browser::default();
        assert_eq!(browser.browse(&gateway.at("/wiki/")).text(), "app");
        assert_eq!(
            [app.last().header("X-Remote-User"), app.last().header("X-Email")],
            [Some("alice"), Some("alice@example.org")]
        );
        let mut copy = browser.clone();
        let page = browser.get(&logout);
        page.header("Location")
            .filter(|next| next.contains("/logout"))
            .map(|next| browser.get(next));
        assert_eq!(copy.get(&gateway.at("/wiki/")).status(), 302);
        assert!(is_asked_for_a_password(&browser, &gateway.at("/wiki/")));
    }
}

#[test]
fn phpcas_logs_in_from_us() {
    let (port, folder) = (Port::reserve(), tempfile::tempdir().unwrap());
    let site = Source::start(Extra {
        role: &format!("cas_services = ['{}/']", port.url()),
        ..Extra::default()
    });
    let mut php = Command::new("php");
    php.args([
        "-d",
        "error_reporting=E_ALL & ~E_DEPRECATED & ~E_USER_DEPRECATED",
        "-S",
        &format!("127.0.0.1:{}", port.number),
    ])
    .arg(repository().join("tests/apps/cas_client.php"));
    let _php = Process::start(
        php.env("CAS_URL", site.gateway.at("/_sso/cas"))
            .env("APP_URL", port.url())
            .current_dir(&folder),
    );
    port.wait_until_open();
    let page = Browser::default().browse(&format!("{}/app?page=1", port.url())).text();
    assert_eq!(page, r#"["alice",{"email":"alice@example.org","groups":["staff","gold"]}]"#);
}
