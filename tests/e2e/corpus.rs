//! Other products' messages, read by `samlgate inspect` to the values in the corpus's index.

use serde_json::Value;

use crate::support::*;

#[test]
fn every_message_is_read_to_its_indexed_values_and_signature_verdict() {
    let Some(corpus) = corpus() else { return };
    let index: Vec<Value> =
        serde_json::from_slice(&std::fs::read(corpus.join("index.json")).unwrap()).unwrap();
    assert!(index.len() > 40);
    for entry in &index {
        let mut command = samlgate(&corpus);
        command.args(["inspect", "--json", entry["file"].as_str().unwrap()]);
        if let Some(certificate) = entry["cert"].as_str() {
            command.args(["--cert", certificate]);
        }
        let report: Value = serde_json::from_str(&run(&mut command, "").success()).unwrap();
        for key in [
            "kind",
            "version",
            "issuer",
            "subject",
            "attributes",
            "audience",
            "recipient",
            "status",
            "artifacts",
            "soap",
            "signature",
        ] {
            if let Some(expected) = entry.get(key) {
                assert_eq!(&report[key], expected, "{key} of {}", entry["file"]);
            }
        }
    }
}
