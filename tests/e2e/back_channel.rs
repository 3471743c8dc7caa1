//! Who is at the other end of a SOAP call, as caller and as receiver.

use std::process::Command;

use crate::support::*;

/// nginx ends TLS in front of a mock responder, so the server is not ours.
fn tls_front(responder: &Mock, certificate: &str, directives: &str) -> (Nginx, String) {
    let port = Port::reserve();
    let url = format!("https://127.0.0.1:{}/soap", port.number);
    let server = format!(
        "listen 127.0.0.1:{} ssl; ssl_certificate $CERT({certificate}); ssl_certificate_key $KEY({certificate}); {directives}
         location / {{ proxy_pass {}; proxy_set_header X-Client $ssl_client_s_dn; }}",
        port.number,
        responder.url()
    );
    (Nginx::start(port, &server), url)
}

fn arrive_by(certificate: &str, directives: &str, settings: &str) -> (Destination, Message, Mock) {
    let responder = Mock::start();
    responder.answer(|_| xml_reply(&envelope(&response("", &assertion("alice")))));
    let (_nginx, url) = tls_front(&responder, certificate, directives);
    let site = Destination::start(Extra {
        role: &format!("soap_url = '{url}'\n{settings}"),
        ..Extra::default()
    });
    let arrival = site.arrive(&mut Browser::default(), "/wiki/");
    (site, arrival, responder)
}

#[test]
fn an_unsigned_answer_is_believed_over_tls_that_was_verified_by_ca_or_pin() {
    for (certificate, protocol, trust) in [
        ("burns", "TLSv1.3", "ca"),
        ("v1", "TLSv1.3", "pin"),
        ("v1", "TLSv1.2", "pin"),
        ("ec", "TLSv1.2", "pin"),
    ] {
        let directives = format!("ssl_protocols {protocol};");
        let (site, arrival, _) = arrive_by(
            certificate,
            &directives,
            &format!("soap_tls = {{ {trust} = '$CERT({certificate})' }}"),
        );
        assert_eq!(site.account_after(&arrival), "alice");
    }
    for (settings, cause) in [
        ("", "UnknownIssuer"),
        ("soap_tls = { ca = '$CERT(stranger)' }", "UnknownIssuer"),
        ("soap_tls = { pin = '$CERT(stranger)' }", "not the one in `pin`"),
    ] {
        let (site, arrival, responder) = arrive_by("burns", "", settings);
        site.gateway.assert_refused(&arrival, "partner-unreachable", cause);
        assert!(responder.requests().is_empty());
    }
}

#[test]
fn as_caller_we_show_a_client_certificate_and_basic_credentials() {
    let demand = "ssl_verify_client on; ssl_client_certificate $CERT(v1);";
    let settings = "soap_tls = { pin = '$CERT(burns)', cert = '$CERT(v1)', key = '$KEY(v1)' }\nsoap_basic = { user = 'us', password = 'se:cret' }";
    let (site, arrival, responder) = arrive_by("burns", demand, settings);
    assert_eq!(site.account_after(&arrival), "alice");
    assert_eq!(responder.last().header("X-Client"), Some("CN=v1"));
    assert_eq!(
        responder.last().header("Authorization"),
        Some(format!("Basic {}", base64("us:se:cret")).as_str())
    );
    let (site, arrival, _) = arrive_by("burns", demand, "soap_tls = { pin = '$CERT(burns)' }");
    site.gateway.assert_refused(&arrival, "partner-fault", "HTTP 400");
}

#[test]
fn a_hostlist_takes_addresses_ranges_and_names() {
    for (entry, status) in [
        ("127.0.0.0/8", 200),
        ("localhost", 200),
        ("::ffff:127.0.0.1", 200),
        ("127.0.0.2", 403),
        ("127.0.1.0/24", 403),
    ] {
        let site =
            Source::start(Extra { role: &format!("hostlist = ['{entry}']"), ..Extra::default() });
        assert_eq!(site.ask(&attribute_query("alice", "")).status(), status, "{entry}");
    }
}

#[test]
fn as_receiver_we_demand_the_address_and_the_basic_credentials() {
    let basic = "soap_basic = { user = 'moleman', password = 'secret' }";
    let status = |site: &Source, credentials: &str| {
        site.ask_with(
            &[&format!("Authorization: Basic {}", base64(credentials))],
            &envelope(&attribute_query("alice", "")),
        )
        .status()
    };
    let site = Source::start(Extra { role: basic, ..Extra::default() });
    assert_eq!(
        site.ask(&attribute_query("alice", "")).header("WWW-Authenticate"),
        Some("Basic realm=\"SAML\"")
    );
    assert_eq!(
        ["moleman:secre", "other:secret", "moleman:secret"].map(|given| status(&site, given)),
        [401, 401, 200]
    );
    let elsewhere = Source::start(Extra {
        role: &format!("{basic}\nhostlist = ['192.0.2.7']"),
        ..Extra::default()
    });
    assert_eq!(status(&elsewhere, "moleman:secret"), 403);
}

#[test]
fn a_signature_alone_lets_a_caller_in_while_it_is_fresh() {
    let site = Source::start(Extra {
        partner: "certs = ['$CERT(burns)']\nrequire_signature = true",
        role: "hostlist = []",
        ..Extra::default()
    });
    let query = attribute_query("alice", "");
    let old = swap(&query, between(&query, "IssueInstant=\"", "\""), &time(-600));
    assert_eq!(
        [query.clone(), sign(&old, "burns"), sign(&query, "burns")]
            .map(|request| site.ask(&request).status()),
        [403, 403, 200]
    );
}

#[test]
fn only_the_soap_listener_asks_for_a_certificate_and_it_serves_nothing_else() {
    let back = Port::reserve();
    let config = Source::config(Extra { role: "hostlist = ['$CERT(v1)']", ..Extra::default() });
    let server = swap(SERVER, "$URL", "https://127.0.0.1:$PORT");
    let gateway = Gateway::start(&format!(
        "{server}tls = {{ cert = '$CERT(ours)', key = '$KEY(ours)' }}\nsoap_listen = '127.0.0.1:{}'\n{config}",
        back.number
    ));
    let status = |port: u16, path: &str, options: &str| {
        let options = with_keys(&format!(
            "--http1.1 -o /dev/null -w %{{http_code}} --cacert $CERT(ours) {options} https://127.0.0.1:{port}{path}"
        ));
        let body = envelope(&attribute_query("alice", ""));
        curl(&options.split_whitespace().chain(["-d", &body]).collect::<Vec<_>>()).success()
    };
    let (soap, listed) = ("/amserver/SAMLSOAPReceiver", "--cert $CERT(v1) --key $KEY(v1)");
    assert_eq!(status(back.number, soap, listed), "200");
    assert_eq!(status(back.number, soap, &format!("{listed} --tls-max 1.2")), "200");
    assert_eq!(status(back.number, soap, "--cert $CERT(stranger) --key $KEY(stranger)"), "403");
    assert_eq!(status(back.number, soap, ""), "403");
    assert_eq!(status(back.number, "/_sso/login", listed), "404");
    assert_eq!(status(gateway.port(), soap, listed), "403");

    let is_asked = |port: u16| {
        let handshake = run(
            Command::new("openssl").args([
                "s_client",
                "-msg",
                "-connect",
                &format!("127.0.0.1:{port}"),
            ]),
            "",
        );
        handshake.success().contains("CertificateRequest")
    };
    assert_eq!((is_asked(back.number), is_asked(gateway.port())), (true, false));
}
