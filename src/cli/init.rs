//! `samlgate init`: the files that a first start needs. It never replaces one.

use std::path::Path;

use super::keygen::{write_new, write_pair};
use super::{Outcome, say};

const EXAMPLE: &str = include_str!("../../gateway.toml");

pub fn init() -> Outcome {
    let config = Path::new("gateway.toml");
    if config.exists() {
        say("Kept gateway.toml.")?;
    } else {
        write_new(config, EXAMPLE.as_bytes(), 0o644)?;
        say("Wrote gateway.toml, an example to edit.")?;
    }
    make_keys(&["localhost", "127.0.0.1"])?;
    say("Next: samlgate check, then samlgate serve.")
}

fn make_keys(hosts: &[&str]) -> Outcome {
    std::fs::create_dir_all("certs").map_err(|error| format!("cannot make certs/: {error}"))?;
    for (name, purpose) in [
        ("signing", "give the .pem to your partners"),
        ("tls", "self-signed, so replace it before real use"),
    ] {
        let stem = Path::new("certs").join(name);
        match ["key", "pem"].map(|extension| stem.with_extension(extension).exists()) {
            [true, true] => say(format_args!("Kept certs/{name}.key and certs/{name}.pem."))?,
            [false, false] => {
                write_pair(&stem, hosts)?;
                say(format_args!("Wrote certs/{name}.key and certs/{name}.pem: {purpose}."))?;
            }
            _ => return Err(format!("only one of certs/{name}.key and certs/{name}.pem exists; restore the other, or move this one away").into()),
        }
    }
    Ok(())
}
