//! Keys made by the openssl command, once for each run of the tests.

use std::collections::HashMap;
use std::path::Path;
use std::process::Command;
use std::sync::{LazyLock, Mutex};

use super::run;

#[derive(Clone)]
pub struct KeyFiles {
    pub key: String,
    pub cert: String,
}

/// A self-signed certificate for 127.0.0.1, localhost and NAME.test. The name chooses the kind of key:
/// `rsa1024`, `ec`, `dsa`, `v1` (a version 1 certificate), or else RSA-2048.
pub fn key(name: &str) -> KeyFiles {
    static MADE: LazyLock<Mutex<HashMap<String, KeyFiles>>> = LazyLock::new(Mutex::default);
    MADE.lock().unwrap().entry(name.to_owned()).or_insert_with(|| generate(name)).clone()
}

fn generate(name: &str) -> KeyFiles {
    let folder =
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("keys-{}", std::process::id()));
    std::fs::create_dir_all(&folder).unwrap();
    let openssl = |line: &str| {
        run(Command::new("openssl").args(line.split(' ')).current_dir(&folder), "").success()
    };
    let algorithm = match name {
        "rsa1024" => "rsa:1024",
        "ec" => "ec -pkeyopt ec_paramgen_curve:P-256",
        "dsa" => {
            openssl(
                "genpkey -genparam -algorithm DSA -pkeyopt pbits:1024 -pkeyopt qbits:160 -out dsa.parameters",
            );
            "dsa:dsa.parameters"
        }
        _ => "rsa:2048",
    };
    let request = format!("req -newkey {algorithm} -nodes -keyout {name}.key -subj /CN={name}");
    if name == "v1" {
        openssl(&format!("{request} -out v1.csr"));
        openssl("x509 -req -in v1.csr -signkey v1.key -out v1.pem");
    } else {
        let names = format!("subjectAltName=IP:127.0.0.1,DNS:localhost,DNS:{name}.test");
        openssl(&format!(
            "{request} -x509 -days 365 -out {name}.pem -addext {names} -addext basicConstraints=CA:FALSE"
        ));
    }
    let path = |extension| folder.join(format!("{name}.{extension}")).to_str().unwrap().to_owned();
    KeyFiles { key: path("key"), cert: path("pem") }
}

/// Fills in each `$KEY(name)` and `$CERT(name)`.
pub fn with_keys(text: &str) -> String {
    let pattern = regex::Regex::new(r"\$(KEY|CERT)\((\w+)\)").unwrap();
    let path = |found: &regex::Captures| {
        if &found[1] == "KEY" { key(&found[2]).key } else { key(&found[2]).cert }
    };
    pattern.replace_all(text, path).into_owned()
}
