//! SAML 1.x with other people's software.

use crate::support::*;

#[test]
fn lasso_logs_in_through_us_with_signed_requests_and_responses() {
    for minor_version in [0, 1] {
        let (lab, lasso, setup, app) = (Lab::new(), Port::reserve(), Setup::new(), Mock::start());
        let us = setup.url.clone();
        let options = format!(
            "--sp-entity-id {us} --sp-acs {us}/amserver/SAMLAwareServlet --sp-cert $CERT(ours) --minor-version {minor_version}"
        );
        lab.up("lasso-source", &lasso, &options);
        let config = Destination::config(Extra {
            site: "[site]\nsigning_key = '$KEY(ours)'\nsigning_cert = '$CERT(ours)'",
            partner: &format!(
                "issuer = '$RESPONDER/lasso'\ncerts = ['{}']\nrequire_signature = true",
                lab.path("lasso-source/cert.pem")
            ),
            app: "post_to_target = ['/wiki/sso.jsp']",
            ..Extra::default()
        });
        let gateway = setup
            .serve(&config.replace("$RESPONDER", &lasso.url()).replace("$UPSTREAM", &app.url()));

        assert_eq!(Browser::default().browse(&gateway.at("/wiki/sso.jsp")).text(), "app");
        assert_eq!(app.last().header("X-Remote-User"), Some("alice"));
        assert_verifies(&lab.read("lasso-source/last-request.xml"), "Request", "ours");
        let posted = decode(&decode(app.last().text().strip_prefix("ASSERTION=").unwrap()));
        assert_verifies_with(&posted, "Assertion", &lab.path("lasso-source/cert.pem"));
    }
}

#[test]
fn shibboleth_logs_in_from_us_by_artifact() {
    let (lab, shibboleth, setup, app) = (Lab::new(), Port::reserve(), Setup::new(), Mock::start());
    let metadata = lab.describe_source(
        &setup.url,
        "/amserver/SAMLAwareServlet",
        &format!("{}/amserver/SAMLSOAPReceiver", setup.url),
    );
    lab.up(
        "shib-sp",
        &shibboleth,
        &format!("--idp-metadata {metadata} --upstream {} --sign-requests sha256", app.url()),
    );
    let sp = shibboleth.url();
    let gateway = setup.serve(&Source::config(Extra {
        partner: &format!("issuer = '{sp}/shibboleth'\ncerts = ['{}']\nrequire_signature = true", lab.path("shib-sp/cert.pem")),
        role: &format!("targets = ['127.0.0.1']\nartifact_url = '{sp}/Shibboleth.sso/SAML/Artifact'\n\
                        attributes = {{ uid = '{{account}}', mail = '{{attr.mail}}', groups = '{{attr.groups}}' }}"),
        ..Extra::default()
    }));
    assert_eq!(
        Browser::default()
            .browse(&gateway.at(&format!("/amserver/SAMLAwareServlet?TARGET={sp}/app/")))
            .text(),
        "app"
    );
    let seen = app.last();
    assert_eq!(
        [seen.header("X-Uid"), seen.header("X-Mail")],
        [Some("alice"), Some("alice@example.org")]
    );
    assert_contains(seen.header("X-Groups").unwrap(), "gold");
}

#[test]
fn simplesamlphp_logs_in_through_us_by_post_after_a_shibboleth_request() {
    let (lab, idp, setup, app) = (Lab::new(), Port::reserve(), Setup::new(), Mock::start());
    lab.up(
        "ssp-idp",
        &idp,
        &format!("--sp-entity-id {0} --sp-acs {0}/amserver/SAMLPOSTProfileServlet", setup.url),
    );
    let config = Destination::config(Extra {
        partner: &format!(
            "issuer = '$RESPONDER/saml1'\ncerts = ['{}']",
            lab.path("ssp-idp/cert.pem")
        ),
        role: "login_url = '$RESPONDER/shib13/idp/SSOService.php'\nlogin_style = 'shibboleth'\naccount = '{attr.uid}'",
        app: "headers = { X-Remote-User = '{account}', X-Name = '{attr.displayName}' }",
        ..Extra::default()
    });
    let gateway =
        setup.serve(&config.replace("$RESPONDER", &idp.url()).replace("$UPSTREAM", &app.url()));
    assert_eq!(Browser::default().browse(&gateway.at("/wiki/a?b=c")).text(), "app");
    let seen = app.last();
    assert_eq!((seen.target(), seen.header("X-Remote-User")), ("/wiki/a?b=c", Some("alice")));
    assert_eq!(seen.header("X-Name"), Some("Alice %C3%85ngstr%C3%B6m & Co"));
}

#[test]
fn shibboleth_logs_in_from_us_by_post_in_both_versions() {
    for version in ["1.1", "1.0"] {
        let (lab, shibboleth, setup, app) =
            (Lab::new(), Port::reserve(), Setup::new(), Mock::start());
        let metadata = lab.describe_source(&setup.url, "/amserver/SAMLAwareServlet", &setup.url);
        lab.up(
            "shib-sp",
            &shibboleth,
            &format!("--idp-metadata {metadata} --upstream {}", app.url()),
        );
        let sp = shibboleth.url();
        let _gateway = setup.serve(&Source::config(Extra {
            site: "sign = ['response']",
            partner: &format!("issuer = '{sp}/shibboleth'"),
            role: &format!("version = '{version}'\npost_url = '{sp}/Shibboleth.sso/SAML/POST'\nattributes = {{ uid = '{{account}}' }}"),
            ..Extra::default()
        }));
        assert_eq!(Browser::default().browse(&format!("{sp}/app/")).text(), "app");
        assert_eq!(app.last().header("X-Uid"), Some("alice"));
    }
}

#[test]
fn simplesamlphp_logs_in_from_us_by_post() {
    let (lab, ssp, setup) = (Lab::new(), Port::reserve(), Setup::new());
    let metadata = lab.describe_source(&setup.url, "/amserver/SAMLPOSTProfileServlet", &setup.url);
    lab.up("ssp-sp", &ssp, &format!("--idp-metadata {metadata}"));
    let sp = ssp.url();
    let _gateway = setup.serve(&Source::config(Extra {
        partner: &format!("issuer = '{sp}/sp'"),
        role: &format!("post_url = '{sp}/module.php/saml/sp/saml1-acs.php/lab'"),
        ..Extra::default()
    }));
    assert_contains(
        &Browser::default().browse(&format!("{sp}/whoami")).text(),
        r#""email":["alice@example.org"]"#,
    );
}

#[test]
fn stock_shibboleth_resolves_an_artifact_and_queries_attributes_over_tls() {
    for (option, proof) in [
        ("", "hostlist = ['SP_CERT']"),
        ("--soap-basic sp:secret", "soap_basic = { user = 'sp', password = 'secret' }"),
    ] {
        let (lab, shibboleth, back, setup, app) =
            (Lab::new(), Port::reserve(), Port::reserve(), Setup::new(), Mock::start());
        let soap_url = format!("https://127.0.0.1:{}/amserver/SAMLSOAPReceiver", back.number);
        let metadata = lab.describe_source(&setup.url, "/amserver/SAMLAwareServlet", &soap_url);
        lab.up(
            "shib-sp",
            &shibboleth,
            &format!("--idp-metadata {metadata} --upstream {} --require-tls {option}", app.url()),
        );
        let sp = shibboleth.url();
        let config = Source::config(Extra {
            site: "sign = []",
            partner: &format!("issuer = '{sp}/shibboleth'"),
            role: &format!(
                "artifact_url = '{sp}/Shibboleth.sso/SAML/Artifact'\n{}\nattributes = {{}}\nquery_attributes = {{ mail = '{{attr.mail}}' }}",
                proof.replace("SP_CERT", &lab.path("shib-sp/cert.pem"))
            ),
            ..Extra::default()
        });
        let _gateway = setup.serve(&format!("soap_listen = '127.0.0.1:{}'\nsoap_tls = {{ cert = '$CERT(ours)', key = '$KEY(ours)' }}\n{config}", back.number));
        assert_eq!(
            Browser::default()
                .browse(&format!("{sp}/Shibboleth.sso/Login?acsIndex=6&target={sp}/app/"))
                .text(),
            "app"
        );
        assert_eq!(app.last().header("X-Mail"), Some("alice@example.org"));
    }
}
