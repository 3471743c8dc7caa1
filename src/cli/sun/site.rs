//! Site IDs and the service's single values, as `[server]` and `[site]`.

use url::Url;

use super::Import;
use super::entries::{Entry, Input};
use crate::protocol::saml1::SourceId;

pub fn write(input: &mut Input, out: &mut Import) {
    let urls: Vec<_> = input.sites.iter_mut().map(|site| site.take_url("instanceID")).collect();
    let first = urls.iter().flatten().next();
    out.table("[server]");
    out.set(
        "listen",
        format!("0.0.0.0:{}", first.and_then(Url::port_or_known_default).unwrap_or(8080)),
    );
    if urls.len() != 1 || first.is_none() {
        out.todo(
            "set public_url to the address that browsers and partners use (the load balancer's, \
             if there is one).",
        );
    }
    out.set(
        "public_url",
        first
            .map_or("https://sso.example.org".to_owned(), |url| url.origin().ascii_serialization()),
    );
    if first.is_some_and(|url| url.scheme() == "https") {
        out.todo(
            "set `tls` to the old server's certificate and key, unless a proxy in front ends TLS.",
        );
        out.suggest("tls = { cert = \"certs/tls.pem\", key = \"certs/tls.key\" }");
    }

    out.table("[site]");
    if let Some(deployment) = first
        .map(|url| url.path().trim_end_matches('/'))
        .filter(|path| !matches!(*path, "" | "/amserver"))
    {
        for (key, servlet) in [
            ("artifact_path", "SAMLAwareServlet"),
            ("post_path", "SAMLPOSTProfileServlet"),
            ("soap_path", "SAMLSOAPReceiver"),
        ] {
            out.set(key, format!("{deployment}/{servlet}"));
        }
    }
    write_settings(input, out);
    match input.sites.as_mut_slice() {
        [] => out.todo(
            "there was no Site ID line. Set `issuer` and `source_id` to what your partners know \
             you by.",
        ),
        [only] => write_identity(only, first, out),
        several => {
            out.todo(
                "on each instance set server_id to its own id below, and give all the same \
                 SAMLGATE_INSTANCE_SECRET (`openssl rand -hex 32`). The ids were not in the \
                 input, so they are numbered in order.",
            );
            out.set("server_id", "01");
            out.toml += "instance_secret = { env = \"SAMLGATE_INSTANCE_SECRET\" }\n";
            for (index, (site, url)) in several.iter_mut().zip(&urls).enumerate() {
                out.table("[[site.instance]]");
                out.set("id", format!("{:02}", index + 1));
                out.set(
                    "url",
                    url.as_ref().map(|url| url.origin().ascii_serialization()).unwrap_or_default(),
                );
                write_identity(site, url.as_ref(), out);
            }
        }
    }
}

/// The old server's fallback for either value was its own URL.
fn write_identity(site: &mut Entry, url: Option<&Url>, out: &mut Import) {
    let own = url.map(|url| url.as_str().trim_end_matches('/'));
    if let Some(issuer) = site.take("issuerName").or(own.map(str::to_owned)) {
        out.set("issuer", issuer);
    }
    if let Some(id) =
        site.take_as("siteid", |text| text.parse::<SourceId>().ok()).or(own.map(SourceId::of))
    {
        out.set("source_id", id.to_string());
    }
    site.report_leftovers(&format!("Site ID on line {}", site.line), out);
}

fn write_settings(input: &mut Input, out: &mut Import) {
    let settings = &mut input.settings;
    for (old, key) in
        [("artifact-timeout", "artifact_timeout"), ("assertion-timeout", "assertion_timeout")]
    {
        if let Some(seconds) =
            settings.take_as(old, |text| text.parse::<std::num::NonZeroU32>().ok())
        {
            out.set(key, format!("{seconds}s"));
        }
    }
    let mut skew = |name| settings.take_as(name, |text| text.parse::<u32>().ok());
    if let Some(seconds) = skew("notbefore-timeskew").or_else(|| skew("notbeforetimeskew")) {
        out.set("clock_skew", format!("{seconds}s"));
    }
    for (old, key) in
        [("artifact-name", "artifact_parameter"), ("target-specifier", "target_parameter")]
    {
        if let Some(name) = settings.take(old) {
            out.set(key, name);
        }
    }
    let mut is_on = |message: &&str| {
        settings.take_as(&format!("sign{message}"), |text| text.to_lowercase().parse().ok())
            == Some(true)
    };
    let sign: Vec<_> =
        ["request", "response", "assertion"].into_iter().filter(&mut is_on).collect();
    settings.report_leftovers("SAML service", out);
    if sign.is_empty() && !input.partners.iter().any(|partner| partner.has("POSTUrl")) {
        out.comment(
            "If Sign Request, Sign Response or Sign Assertion was on, add signing_key, \
             signing_cert and `sign`.",
        );
        return;
    }
    out.todo(
        "put the old server's signing key and certificate in these files, so that partners go on \
         trusting them. `keytool -importkeystore -srckeystore keystore.jks -destkeystore keys.p12 \
         -deststoretype PKCS12` gives a file that serves as both, with signing_key_password.",
    );
    out.set("signing_key", "certs/old-server.key");
    out.set("signing_cert", "certs/old-server.pem");
    out.comment("Responses sent by POST are always signed. Add what else was switched on.");
    out.set("sign", sign);
}
