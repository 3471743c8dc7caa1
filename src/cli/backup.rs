//! `samlgate backup`: a copy of a running gateway's `state_dir`, from which a gateway can start.

use std::ffi::OsStr;
use std::fs::{DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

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
    if folder.symlink_metadata().is_ok() {
        return Err(format!("cannot make {}: it exists", folder.display()).into());
    }
    // Under another name first, since half a backup must not pass for a whole one.
    let parent = std::path::absolute(folder)?.parent().map(Path::to_owned).unwrap_or_default();
    let unfinished =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir_in(&parent);
    let unfinished =
        unfinished.map_err(|error| format!("cannot make {}: {error}", folder.display()))?;
    let has_store = fill(unfinished.path(), &state_dir)?;
    std::fs::rename(unfinished.path(), folder)?;
    File::open(parent)?.sync_all()?;
    let remark = if has_store { "" } else { " The store is in Redis, so back that up too." };
    say(format_args!("Wrote {}.{remark}", folder.display()))
}

/// Returns whether the store is in it.
fn fill(folder: &Path, state_dir: &Path) -> Result<bool, BoxError> {
    let snapshot: Option<PathBuf> = control::ask(state_dir, &Command::Snapshot)?;
    let source = File::open(state_dir)?;
    if let Some(name) = snapshot.as_deref().and_then(Path::file_name) {
        let copied = copy(&source, name, &folder.join(STORE_FILE));
        std::fs::remove_file(state_dir.join(name))?;
        copied?;
    }
    copy(&source, "secret".as_ref(), &folder.join("secret"))?;
    if let Ok(files) = state_dir.join("metadata").read_dir() {
        let source = open_within(&source, "metadata".as_ref())
            .map_err(|error| format!("cannot open metadata: {error}"))?;
        let target = folder.join("metadata");
        DirBuilder::new().mode(0o700).create(&target)?;
        for file in files {
            let name = file?.file_name();
            // A refresh that is under way has a temporary file here.
            if !name.as_encoded_bytes().starts_with(b".tmp") {
                copy(&source, &name, &target.join(&name))?;
            }
        }
        File::open(target)?.sync_all()?;
    }
    File::open(folder)?.sync_all()?;
    Ok(snapshot.is_some())
}

/// It follows no link and waits on no pipe, since root runs it on what the gateway's user controls.
fn open_within(folder: &File, name: &OsStr) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(folder, name, flags, Mode::empty())?.into())
}

fn copy(folder: &File, name: &OsStr, to: &Path) -> Result<(), String> {
    let copy = || {
        let mut source = open_within(folder, name)?;
        if !source.metadata()?.is_file() {
            return Err(io::Error::other("it is not a plain file"));
        }
        let mut target = File::options().write(true).create_new(true).mode(0o600).open(to)?;
        io::copy(&mut source, &mut target)?;
        target.sync_all()
    };
    copy().map_err(|error| format!("cannot copy {}: {error}", name.display()))
}
