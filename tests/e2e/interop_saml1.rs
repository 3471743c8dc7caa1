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
