//! Captured responses pass the whole of the login checks, with the clock set to when they were made.

use std::io::Write;

use jiff::SignedDuration;
use serde_json::Value;

use super::saml2::{self, ExpectedResponse};
use super::{Checks, Expected, Protocol, wsfed};
use crate::crypto::x509::Certificate;
use crate::xml::{self, PublicKey, Read, Verifier};

#[test]
fn every_captured_and_validly_signed_response_logs_its_subject_in() {
    let corpus = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/corpus");
    let Ok(index) = std::fs::read(corpus.join("index.json")) else {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "the corpus is missing");
        return std::io::stderr()
            .write_all(b"SKIPPED captured responses: ../shared/corpus is missing\n")
            .unwrap();
    };
    let mut logged_in = Vec::new();
    for entry in serde_json::from_slice::<Vec<Value>>(&index).unwrap() {
        let field = |name: &str| entry[name].as_str().unwrap_or_default().to_owned();
        let protocol = match field("kind").as_str() {
            "saml2-response" => Protocol::Saml2,
            "wsfed-rstr" => Protocol::Wsfed,
            _ => continue,
        };
        let text = xml::decode(&std::fs::read(corpus.join(field("file"))).unwrap()).unwrap();
        if field("origin") != "captured"
            || field("signature") != "valid"
            || text.contains("EncryptedAssertion")
        {
            continue;
        }
        let certificate =
            Certificate::from_pem(&std::fs::read(corpus.join(field("cert"))).unwrap()).unwrap();
        let issuers = [field("issuer")];
        let mut checks = Checks::new(Expected {
            protocol,
            issuers: &issuers,
            verifier: Verifier {
                keys: vec![PublicKey::new(&certificate).unwrap()],
                allow_legacy: true,
            },
            audiences: serde_json::from_value(entry["audience"].clone()).unwrap(),
            require_audience: true,
            wants_assertions: true,
            now: field("valid_at").parse().unwrap(),
            clock_skew: SignedDuration::from_secs(180),
            ..Expected::default()
        });
        let document = xml::parse(&text).unwrap();
        let root = document.root_element();
        let consumer =
            field("recipient").parse().unwrap_or("https://unused.example/".parse().unwrap());
        let login = match protocol {
            Protocol::Saml2 => saml2::accept_response(
                root,
                ExpectedResponse { consumer: &consumer, request_id: root.attr("InResponseTo") },
                &mut checks,
            ),
            _ => wsfed::accept(root, &consumer, &mut checks),
        };
        let claims =
            login.unwrap_or_else(|refusal| panic!("{}: {refusal}", field("file"))).into_claims();
        assert_eq!(claims.subject, field("subject"));
        for (name, values) in entry["attributes"].as_object().unwrap() {
            assert_eq!(
                &serde_json::json!(claims.attributes[name]),
                values,
                "{name} in {}",
                field("file")
            );
        }
        logged_in.push(field("file"));
    }
    assert!(logged_in.len() >= 8, "{logged_in:?}");
}
