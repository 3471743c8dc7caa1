//! The folder that one gateway keeps to itself, and the secret from which its keys are derived.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::crypto::random;

const HEADER: &str = "samlgate secret 1\n";

pub struct StateDir {
    pub path: PathBuf,
    _lock: File,
}

impl StateDir {
    /// Two gateways on one store would each let an assertion in once, so the second is refused.
    pub fn claim(path: &Path) -> io::Result<Self> {
        let claim = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            let lock =
                File::options().create(true).append(true).mode(0o600).open(path.join("lock"))?;
            lock.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => io::Error::other(
                    "another samlgate is using it; give each a state_dir of its own",
                ),
                TryLockError::Error(error) => error,
            })?;
            Ok(Self { path: path.to_owned(), _lock: lock })
        };
        claim().map_err(|error| cannot_use(path, &error))
    }

    /// Made at the first start. A damaged file is never replaced.
    pub fn secret(&self) -> io::Result<String> {
        let path = self.path.join("secret");
        let read = || {
            if !path.exists() {
                let mut file = tempfile::NamedTempFile::new_in(&self.path)?;
                writeln!(file, "{HEADER}{}", random::hex::<32>())?;
                file.as_file().sync_all()?;
                file.persist_noclobber(&path)?;
            }
            let text = std::fs::read_to_string(&path)?;
            let secret =
                text.strip_prefix(HEADER).map(str::trim).filter(|secret| secret.len() == 64);
            secret.map(str::to_owned).ok_or_else(|| {
                io::Error::other(
                    "it is damaged or from a newer samlgate; restore it, or delete it to get new \
                     keys",
                )
            })
        };
        read().map_err(|error| cannot_use(&path, &error))
    }
}

fn cannot_use(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot use {}: {error}", path.display()))
}
