//! A scripted SAML 2.0 service provider, to which the gateway vouches.

use super::*;

pub const BINDINGS: &str = "urn:oasis:names:tc:SAML:2.0:bindings";

pub struct ServiceProvider {
    pub name: &'static str,
    pub server: Mock,
}

impl ServiceProvider {
    pub fn start(name: &'static str) -> Self {
        Self { name, server: Mock::start() }
    }

    /// Writes its metadata, and returns its table. `logout` is a binding, or empty. Its key is `burns`.
    pub fn partner(&self, setup: &Setup, logout: &str, destination: &str) -> String {
        let name = self.name;
        let url = self.server.url();
        let pem = std::fs::read_to_string(key("burns").cert).unwrap();
        let certificate = pem.split("-----").nth(2).unwrap();
        let key = format!(
            "<KeyInfo \
             xmlns='http://www.w3.org/2000/09/xmldsig#'><X509Data><X509Certificate>{certificate}</X509Certificate></X509Data></KeyInfo>"
        );
        let logout =
            format!("<SingleLogoutService Binding='{BINDINGS}:{logout}' Location='{url}/slo'/>");
        let consumer = |index, more| {
            format!(
                "<AssertionConsumerService index='{index}' {more} \
                 Binding='{BINDINGS}:HTTP-POST' Location='{url}/acs{index}'/>"
            )
        };
        let consumers = consumer(1, "") + &consumer(2, "isDefault='true'");
        setup.write(
            &format!("{name}.xml"),
            format!(
                "<EntityDescriptor xmlns='urn:oasis:names:tc:SAML:2.0:metadata' \
                 entityID='urn:{name}'><SPSSODescriptor \
                 protocolSupportEnumeration='urn:oasis:names:tc:SAML:2.0:protocol'><KeyDescriptor \
                 use='signing'>{key}</KeyDescriptor>{logout}{consumers}</SPSSODescriptor></EntityDescriptor>"
            ),
        );
        format!(
            "[[partner]]\nname = '{name}'\nmetadata = \
             '{name}.xml'\n[partner.destination]\nprotocol = 'saml2'\n{destination}\n"
        )
    }

    pub fn message(&self, kind: &str, attributes: &str, content: &str) -> String {
        swap(&message2(kind, attributes, content), IDP, &format!("urn:{}", self.name))
    }

    pub fn request_url(&self, gateway: &Gateway, attributes: &str, content: &str) -> String {
        let request = deflate(&self.message("AuthnRequest", attributes, content));
        gateway.at(&format!("/_sso/saml2/sso?SAMLRequest={}&RelayState=a%26b", encode(&request)))
    }

    /// The Response that the browser is given for it.
    #[track_caller]
    pub fn ask(
        &self,
        gateway: &Gateway,
        browser: &mut Browser,
        attributes: &str,
        content: &str,
    ) -> String {
        response_in(&visit(browser, &self.request_url(gateway, attributes, content)))
    }
}

/// It must be valid, and signed by us.
#[track_caller]
pub fn response_in(page: &Message) -> String {
    let form = PageForm::of(page).unwrap_or_else(|| panic!("{}", page.text()));
    let response = String::from_utf8(unbase64(form.field("SAMLResponse"))).unwrap();
    assert_valid(&response);
    assert_verifies(&response, "Response", "ours");
    response
}

pub fn name_in(response: &str) -> &str {
    between(between(response, "<saml:NameID", "/saml:NameID>"), ">", "<")
}

/// With local users and our signing key.
pub fn vouching_gateway(setup: Setup, partners: &str) -> Gateway {
    setup.serve(&format!(
        "[login]\nusers = 'users.toml'\n[site]\n{}\n{partners}",
        OUR_KEYS.trim_start_matches("[site]")
    ))
}
