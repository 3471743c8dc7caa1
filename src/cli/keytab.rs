//! Tells the Kerberos library where the keytab is.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use super::Outcome;
use crate::config::Config;

const KEYTAB: &str = "KRB5_CLIENT_KTNAME";

/// The library reads it only from the environment, which a program cannot safely change while it
/// runs. So the process starts itself again, with its ID and its open files.
pub fn restart_with_keytab(config: &Path) -> Outcome {
    let Some(keytab) = Config::keytab_in(config) else { return Ok(()) };
    let mut name = std::ffi::OsString::from("FILE:");
    name.push(std::path::absolute(keytab)?);
    let cache = "MEMORY:samlgate";
    if std::env::var_os(KEYTAB).as_ref() == Some(&name)
        && std::env::var("KRB5CCNAME").is_ok_and(|own| own == cache)
    {
        return Ok(());
    }
    let mut again = Command::new(std::env::current_exe()?);
    Err(again
        .args(std::env::args_os().skip(1))
        .env(KEYTAB, name)
        .env("KRB5CCNAME", cache)
        .exec()
        .into())
}
