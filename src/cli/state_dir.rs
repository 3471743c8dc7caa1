//! The flags by which a command finds the running gateway.

use std::path::PathBuf;

use super::ConfigFile;
use crate::config::Config;
use crate::gateway::control::Whose;

#[derive(clap::Args)]
pub struct StateDirFlags {
    /// The gateway's state_dir, in place of reading it from the configuration
    #[arg(long, value_name = "FOLDER")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    file: ConfigFile,
}

impl StateDirFlags {
    pub fn resolve(self) -> Result<PathBuf, String> {
        let found = self.state_dir.map_or_else(|| Config::state_dir_in(&self.file.config), Ok);
        found.map_err(|error| format!("{error}\nOr give --state-dir."))
    }
}

/// Those of a command that lists or removes what people have.
#[derive(clap::Args)]
pub struct Selection {
    #[command(flatten)]
    pub whose: Whose,
    /// Print a JSON list
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub gateway: StateDirFlags,
}
