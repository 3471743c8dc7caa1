//! The one secret from which the gateway's own keys are derived.

use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

const HEADER: &str = "samlgate secret 1\n";

/// Makes `state_dir` and the secret at the first start. A damaged file is never replaced.
pub fn load_secret(state_dir: &Path) -> io::Result<String> {
    let path = state_dir.join("secret");
    let read = || {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(state_dir)?;
        if !path.exists() {
            let mut file = tempfile::NamedTempFile::new_in(state_dir)?;
            writeln!(file, "{HEADER}{}", crate::random::hex::<32>())?;
            file.as_file().sync_all()?;
            file.persist_noclobber(&path)?;
        }
        let text = std::fs::read_to_string(&path)?;
        let secret = text.strip_prefix(HEADER).map(str::trim).filter(|secret| secret.len() == 64);
        secret.map(str::to_owned).ok_or_else(|| {
            io::Error::other(
                "it is damaged or from a newer samlgate; restore it, or delete it to get new keys",
            )
        })
    };
    read().map_err(|error| {
        io::Error::new(error.kind(), format!("cannot use {}: {error}", path.display()))
    })
}
