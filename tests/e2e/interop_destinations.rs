//! Other people's service providers and CAS and WS-Federation clients, with the gateway as their IdP.

use crate::support::*;

const RELEASE: &str = "attributes = { uid = '{account}', mail = '{attr.mail}' }";

struct Peer {
    gateway: Gateway,
    app: Mock,
    url: String,
    _lab: (Lab, Port),
}

impl Peer {
    /// Each side is set up from the other's metadata.
    fn start(name: &str, destination: &str) -> Self {
        let lab = Lab::new();
        let port = Port::reserve();
        let app = Mock::start();
        let gateway = vouching_gateway(Setup::new(), "");
        std::fs::write(
            lab.path("idp.xml"),
            Browser::default().get(&gateway.at("/_sso/metadata?protocol=saml2")).body,
        )
        .unwrap();
        let upstream =
            if name == "ssp-sp" { String::new() } else { format!("--upstream {}", app.url()) };
        lab.up(name, &port, &format!("--idp-metadata {} {upstream}", lab.path("idp.xml")));
        gateway.setup.write("sp.xml", lab.read(&format!("{name}/metadata.xml")));
        gateway.reload(|text| {
            format!(
                "{text}\n[[partner]]\nname = 'sp'\nmetadata = \
                 'sp.xml'\n[partner.destination]\nprotocol = 'saml2'\n{RELEASE}\n{destination}"
            )
        });
        Self { gateway, app, url: port.url(), _lab: (lab, port) }
    }

    #[track_caller]
    fn log_in(&self, path: &str) -> Browser {
        let mut browser = Browser::default();
        let page = browser.browse(&format!("{}{path}", self.url)).text();
        let seen = self
            .app
            .requests()
            .pop()
            .and_then(|request| request.header("X-Mail").map(str::to_owned));
        assert_contains(&seen.filter(|_| page == "app").unwrap_or(page), "alice@example.org");
        browser
    }

    #[track_caller]
    fn assert_logged_out(&self, browser: &mut Browser, path: &str) {
        assert_contains(
            &visit(browser, &format!("{}{path}", self.url)).text(),
            "name=\"password\"",
        );
    }

    #[track_caller]
    fn log_in_and_out(&self, path: &str) {
        let mut browser = self.log_in(path);
        let page = browser.browse(&self.gateway.at("/_sso/logout")).text();
        assert!(page.contains("You are logged out") && !page.contains("not confirmed"), "{page}");
        self.assert_logged_out(&mut browser, path);
    }

    fn is_encrypted(&self) -> bool {
        response_in(
            &self.gateway.log_in("alice").get(&self.gateway.at("/_sso/saml2/sso?partner=sp")),
        )
        .contains("EncryptedAssertion")
    }
}

#[test]
fn shibboleth_logs_in_encrypted_and_is_logged_out_from_either_side() {
    let peer = Peer::start("shib-sp", "");
    assert!(peer.is_encrypted());
    peer.log_in_and_out("/app/");

    let mut browser = peer.log_in("/app/");
    peer.gateway.run("sessions revoke --account alice").success();
    eventually("its SOAP service is told", || {
        browser.get(&format!("{}/app/", peer.url)).status() == 302
    });

    let mut browser = peer.log_in("/app/");
    browser.browse(&format!("{}/Shibboleth.sso/Logout", peer.url));
    peer.assert_logged_out(&mut browser, "/app/");
}

#[test]
fn mellon_logs_in_and_is_logged_out_from_either_side() {
    let peer = Peer::start("mellon-sp", "");
    peer.log_in_and_out("/app/");

    let mut browser = Browser::default();
    for _ in 0..2 {
        assert_eq!(
            browser.browse(&peer.gateway.at("/_sso/saml2/sso?partner=sp&target=/app/")).text(),
            "app"
        );
    }
    browser.browse(&peer.gateway.at("/_sso/logout"));
    peer.assert_logged_out(&mut browser, "/app/");

    let mut browser = peer.log_in("/app/");
    assert_eq!(
        browser.browse(&format!("{0}/mellon/logout?ReturnTo={0}/open/", peer.url)).text(),
        "app"
    );
    peer.assert_logged_out(&mut browser, "/app/");
}

#[test]
fn simplesamlphp_logs_in_and_is_logged_out() {
    for encrypt in [true, false] {
        let peer = Peer::start("ssp-sp", &format!("encrypt = {encrypt}"));
        assert_eq!(peer.is_encrypted(), encrypt);
        peer.log_in_and_out("/whoami");
    }
}

#[test]
fn mod_auth_cas_logs_in_by_cas_2_and_3_and_is_logged_out() {
    for path in ["serviceValidate", "p3/serviceValidate"] {
        let lab = Lab::new();
        let port = Port::reserve();
        let app = Mock::start();
        let partner = format!(
            "[[partner]]\nname = 'app'\n[partner.destination]\ncas_services = \
             ['{}/app/']\n{RELEASE}",
            port.url()
        );
        let gateway = vouching_gateway(Setup::new(), &partner);
        let url = lab.start(
            "cas-client",
            &port,
            &[
                &gateway.at("/_sso/cas/login"),
                &gateway.at(&format!("/_sso/cas/{path}")),
                &app.url(),
            ],
        );
        let mut browser = Browser::default();
        assert_eq!(browser.browse(&format!("{url}/app/")).text(), "app");
        assert_eq!(
            [app.last().header("X-Uid"), app.last().header("CAS-mail")],
            [Some("alice"), Some("alice@example.org")]
        );
        assert!(!browser.browse(&gateway.at("/_sso/cas/logout")).text().contains("not confirmed"));
        assert_contains(browser.get(&format!("{url}/app/")).location(), "/_sso/cas/login");
    }
}

#[test]
fn passport_logs_in_by_ws_federation() {
    let lab = Lab::new();
    let port = Port::reserve();
    let partner = format!(
        "[[partner]]\nname = 'app'\nissuer = '{0}'\n[partner.destination]\nprotocol = \
         'wsfed'\nreply_url = '{0}/callback'\n{RELEASE}",
        port.url()
    );
    let gateway = vouching_gateway(Setup::new(), &partner);
    let url = lab.start(
        "wsfed-rp",
        &port,
        &[&gateway.at("/_sso/wsfed/login"), &with_keys("$CERT(ours)")],
    );
    assert_contains(
        &Browser::default().browse(&format!("{url}/")).text(),
        "identity/claims/mail\":\"alice@example.org\"",
    );
}
