//! The last good copy of a partner's metadata, in format 1.
//!
//! `metadata/NAME.xml` has the entity after a comment that names the format. `validators/NAME.json`
//! has what the server called that version. It counts only beside the copy whose hash it has.

use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::download::Validator;
use crate::crypto::digest::fingerprint;

const HEADER: &str = "<!-- samlgate metadata 1 -->\n";
const VALIDATOR_FORMAT: u32 = 1;

#[derive(Clone)]
pub struct KeptCopy {
    document: PathBuf,
    validator: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct KeptValidator {
    format: u32,
    sha256: String,
    validator: Option<Validator>,
}

impl KeptCopy {
    pub fn new(state_dir: &Path, name: &str) -> Self {
        Self {
            document: state_dir.join(format!("metadata/{name}.xml")),
            validator: state_dir.join(format!("validators/{name}.json")),
        }
    }

    pub fn read(&self) -> Option<(String, Option<Validator>)> {
        let text = std::fs::read_to_string(&self.document).ok()?.strip_prefix(HEADER)?.to_owned();
        let validator = self.validator_of(&text);
        Some((text, validator))
    }

    pub fn write(&self, text: &str, validator: Option<Validator>) -> io::Result<()> {
        replace(&self.document, format!("{HEADER}{text}").as_bytes())?;
        let kept = KeptValidator { format: VALIDATOR_FORMAT, sha256: fingerprint(text), validator };
        replace(&self.validator, &serde_json::to_vec(&kept)?)
    }

    fn validator_of(&self, text: &str) -> Option<Validator> {
        let kept: KeptValidator =
            serde_json::from_slice(&std::fs::read(&self.validator).ok()?).ok()?;
        kept.validator
            .filter(|_| kept.format == VALIDATOR_FORMAT && kept.sha256 == fingerprint(text))
    }
}

fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(content)?;
    file.as_file().sync_all()?;
    file.persist(path).map(drop).map_err(|error| error.error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_validator_in_format_1_counts_only_beside_its_own_copy() {
        let folder = tempfile::tempdir().unwrap();
        let copy = KeptCopy::new(folder.path(), "idp");
        let stored = concat!(
            r#"{"format":1,"sha256":"ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=","#,
            r#""validator":{"etag":"\"1\""}}"#
        );
        replace(&folder.path().join("validators/idp.json"), stored.as_bytes()).unwrap();
        for (text, counts) in [("abc", true), ("abd", false)] {
            replace(&copy.document, format!("<!-- samlgate metadata 1 -->\n{text}").as_bytes())
                .unwrap();
            assert_eq!(copy.read().unwrap().1.is_some(), counts);
        }
    }
}
