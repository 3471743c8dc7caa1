//! `samlgate backup`: a copy of a running gateway's `state_dir`, from which a gateway can start.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::state_dir::StateDirFlags;
use super::{Outcome, say};
use crate::gateway::control::{self, Command};
use crate::net::BoxError;
use crate::store::STORE_FILE;

#[derive(clap::Args)]
pub struct Options {
    /// The folder to make
    folder: PathBuf,
    #[command(flatten)]
    gateway: StateDirFlags,
}

pub fn backup(options: Options) -> Outcome {
    let state_dir = options.gateway.resolve()?;
    let folder = &options.folder;
    make_folder(folder).map_err(|error| format!("cannot make {}: {error}", folder.display()))?;
    // Half a backup must not pass for a whole one.
    let has_store =
        fill(folder, &state_dir).inspect_err(|_| drop(std::fs::remove_dir_all(folder)))?;
    let remark = if has_store { "" } else { " The store is in Redis, so back that up too." };
    say(format_args!("Wrote {}.{remark}", folder.display()))
}

/// Returns whether the store is in it.
fn fill(folder: &Path, state_dir: &Path) -> Result<bool, BoxError> {
    let snapshot: Option<PathBuf> = control::ask(state_dir, &Command::Snapshot)?;
    if let Some(name) = snapshot.as_deref().and_then(Path::file_name) {
        let copied = copy(&state_dir.join(name), &folder.join(STORE_FILE));
        std::fs::remove_file(state_dir.join(name))?;
        copied?;
    }
    copy(&state_dir.join("secret"), &folder.join("secret"))?;
    if let Ok(files) = state_dir.join("metadata").read_dir() {
        let metadata = folder.join("metadata");
        make_folder(&metadata)?;
        for file in files {
            let file = file?;
            // A refresh that is under way has a temporary file here.
            if !file.file_name().as_encoded_bytes().starts_with(b".tmp") {
                copy(&file.path(), &metadata.join(file.file_name()))?;
            }
        }
        File::open(metadata)?.sync_all()?;
    }
    File::open(folder)?.sync_all()?;
    Ok(snapshot.is_some())
}

fn make_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).create(path)
}

/// It follows no link, since root runs it on files that the gateway's user controls.
fn copy(from: &Path, to: &Path) -> Result<(), String> {
    let copy = || {
        let mut source = File::options()
            .read(true)
            .custom_flags(OFlags::NOFOLLOW.bits().cast_signed())
            .open(from)?;
        let mut target = File::options().write(true).create_new(true).mode(0o600).open(to)?;
        io::copy(&mut source, &mut target)?;
        target.sync_all()
    };
    copy().map_err(|error| format!("cannot copy {} to {}: {error}", from.display(), to.display()))
}
