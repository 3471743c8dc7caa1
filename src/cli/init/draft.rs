//! The configuration that `init` writes for one provider and one app, and what it says of it.

use toml::Value;
use url::Url;

use super::options::Options;
use crate::config::Config;
use crate::protocol::Protocol;
use crate::protocol::oidc::WELL_KNOWN;
use crate::web::paths::OIDC_LOGOUT_PATH;

pub const SECRET_FILE: &str = "certs/client.secret";
const CLIENT_ID: &str = "samlgate";

#[derive(Clone, Copy)]
pub struct Draft<'a> {
    pub options: &'a Options,
    /// Its metadata or its issuer.
    pub provider: &'a str,
    pub public_url: &'a Url,
    /// What `probe` made of the app.
    pub app_table: &'a str,
}

fn line(key: &str, value: Option<&str>) -> String {
    value.map(|value| format!("{key} = {}\n", Value::from(value))).unwrap_or_default()
}

impl Draft<'_> {
    pub fn configuration(&self, protocol: Protocol) -> String {
        let partner = if protocol == Protocol::Oidc {
            self.openid_provider()
        } else {
            self.described_provider(protocol)
        };
        let site =
            "[site]\nsigning_key = \"certs/signing.key\"\nsigning_cert = \"certs/signing.pem\"\n";
        let header = "# Every key is described in docs/configuration.md.\n";
        [
            header,
            &self.server(),
            site,
            &format!("[[partner]]\nname = \"idp\"\n{partner}"),
            &self.app(),
        ]
        .join("\n")
    }

    fn server(&self) -> String {
        let url = self.public_url;
        let is_local = matches!(url.host_str(), Some("localhost" | "127.0.0.1"));
        let address = if is_local { "127.0.0.1" } else { "0.0.0.0" };
        let tls = "tls = { cert = \"certs/tls.pem\", key = \"certs/tls.key\" }\n";
        [
            "[server]\n",
            &line(
                "listen",
                Some(&format!("{address}:{}", url.port_or_known_default().unwrap_or(8443))),
            ),
            &line("public_url", Some(&url.origin().ascii_serialization())),
            if url.scheme() == "https" { tls } else { "" },
            &line("outbound_proxy", self.options.outbound_proxy.as_deref()),
        ]
        .concat()
    }

    fn described_provider(&self, protocol: Protocol) -> String {
        [
            &line("metadata", Some(self.provider)),
            &line("metadata_cert", self.options.metadata_cert.as_deref()),
            &line("issuer", self.options.issuer.as_deref()),
            "\n[partner.source]\n",
            &line("protocol", Some(&protocol.to_string())),
            "# The account is the name that the provider sends. If that is random, use an \
             attribute;\n",
            "# /_sso/whoami shows the line to write after a login.\n",
            "# account = \"{attr.uid}\"\n",
        ]
        .concat()
    }

    fn openid_provider(&self) -> String {
        let secret_file = Value::from(self.options.client_secret.as_deref().unwrap_or(SECRET_FILE));
        [
            &line("issuer", Some(self.provider.trim_end_matches(WELL_KNOWN))),
            "\n[partner.source]\nprotocol = \"oidc\"\n",
            &line("client_id", Some(self.options.client_id.as_deref().unwrap_or(CLIENT_ID))),
            &format!("client_secret = {{ file = {secret_file} }}\n"),
            "# The account is the provider's ID for the person. If people cannot choose their\n",
            "# user name there, these two lines give the app that name:\n",
            "# account = \"{attr.preferred_username}\"\n",
            "# pin_account = true\n",
        ]
        .concat()
    }

    fn app(&self) -> String {
        [
            self.app_table,
            "\n# Everyone who can log in at the provider may use the app.",
            " To admit only some, add a rule:\n# [[app.rule]]\n",
            &format!("# {}", line("path", Some(self.public_url.path()))),
            "# require = { \"attr.groups\" = [\"staff\"] }\n",
        ]
        .concat()
    }

    pub fn instructions(&self, config: &Config, protocol: Protocol) -> String {
        let registration = if protocol == Protocol::Oidc {
            self.client_registration(config)
        } else {
            saml_registration(config, protocol)
        };
        format!(
            "Wrote gateway.toml, for {protocol}.\n\n\
             Enter these at your identity provider:\n\n{registration}\n\n\
             The app is told the provider's own name for each person, which may be a random or\n\
             transient ID. Log in and open {}_sso/whoami, which shows the `account` line to write.\n\n\
             Everyone who can log in at the provider may now use the app. To admit only some,\n\
             complete the rule at the end of gateway.toml.",
            config.server.public_url
        )
    }

    fn client_registration(&self, config: &Config) -> String {
        let id = self.options.client_id.as_deref().unwrap_or(CLIENT_ID);
        let secret_file = self.options.client_secret.as_deref().unwrap_or(SECRET_FILE);
        let logout = config.hosts.main.url_of(OIDC_LOGOUT_PATH);
        let listed = table(&[
            ("Redirect URI", config.site.oidc_url.as_str()),
            ("Post-logout redirect URI", config.server.public_url.as_str()),
            ("Back- or front-channel logout", logout.as_str()),
            ("Client ID", id),
            ("Client secret", &format!("the text in {secret_file}")),
        ]);
        format!(
            "{listed}\n\nIf the provider makes its own ID and secret, put them in gateway.toml \
             and that file."
        )
    }
}

fn saml_registration(config: &Config, protocol: Protocol) -> String {
    let site = &config.site;
    let mut rows = vec![
        ("Entity id (audience, realm)", site.issuer.as_str()),
        ("Reply URL (consumer, ACS)", site.consumer_for(protocol).as_str()),
    ];
    rows.extend(
        (protocol == Protocol::Saml2).then_some(("Single logout URL", site.slo_url.as_str())),
    );
    rows.push(("Certificate", "certs/signing.pem"));
    format!(
        "{}\n\nOr, once `samlgate serve` is running, give it {}_sso/metadata",
        table(&rows),
        config.server.public_url
    )
}

fn table(rows: &[(&str, &str)]) -> String {
    let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or_default();
    rows.iter()
        .map(|(name, value)| format!("  {name:width$} {value}"))
        .collect::<Vec<_>>()
        .join("\n")
}
