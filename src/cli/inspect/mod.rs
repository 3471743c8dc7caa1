//! `samlgate inspect`: what a message says, and whether its signatures hold.

use std::io::Read as _;
use std::path::PathBuf;

use super::{Outcome, say};
use crate::config::parse_certificates;
use crate::protocol::summarise;
use crate::xml::{self, PublicKey, Verifier};

#[derive(clap::Args)]
pub struct Options {
    /// The message, or - for standard input
    file: PathBuf,
    /// Check signatures with this certificate
    #[arg(long, value_name = "PEM")]
    cert: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn inspect(options: &Options) -> Outcome {
    let text = xml::decode(&read(&options.file)?)?;
    let document = xml::parse(&text)?;
    let (summary, signables) = summarise(document.root_element())?;
    let mut verifier = Verifier { keys: Vec::new(), allow_legacy: true };
    if let Some(path) = &options.cert {
        for certificate in parse_certificates(&read(path)?)? {
            verifier.keys.push(PublicKey::new(&certificate)?);
        }
    }
    let signed: Vec<_> =
        signables.into_iter().filter(|(element, _)| xml::is_signed(*element)).collect();
    let verdict = match () {
        () if signed.is_empty() => "none",
        () if verifier.keys.is_empty() => "unchecked",
        () if signed.iter().all(|(element, id)| verifier.verify(*element, id).is_ok()) => "valid",
        () => "invalid",
    };
    let mut report = serde_json::to_value(summary)?;
    report.as_object_mut().map(|fields| fields.insert("signature".to_owned(), verdict.into()));
    if options.json { say(report) } else { say(format_args!("{report:#}")) }
}

pub fn read(path: &std::path::Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let done = if path.as_os_str() == "-" {
        std::io::stdin().read_to_end(&mut bytes)
    } else {
        std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes))
    };
    done.map(|_| bytes).map_err(|error| format!("cannot read {}: {error}", path.display()))
}
