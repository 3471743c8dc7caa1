//! The subcommands.

mod keytab;
mod state_dir;
mod systemd;

mod accounts;
mod backup;
mod explain;
mod inspect;
mod keygen;
mod passwords;
mod probe;
mod serve;
mod sessions;
mod sun;
mod tokens;

mod check;
mod demo;
mod init;

use std::io::{IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use clap::{Args, CommandFactory, Parser};

use crate::net::BoxError;
use crate::protocol::saml1::SourceId;

#[cfg(feature = "fuzzing")]
pub use {inspect::find, keygen::write_pair};

type Outcome = Result<(), BoxError>;

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Run an IdP, the gateway and two small apps, to click through
    Demo {
        /// The port of the URL that is printed; 0 picks a free one
        #[arg(long, default_value_t = 8440)]
        port: u16,
    },
    /// Make keys, and a gateway.toml for your identity provider and app
    Init(Box<init::Options>),
    /// Look at an app, and print the [[app]] table for it
    Probe(Box<probe::Options>),
    /// Run the gateway; SIGHUP reloads it, and SIGTERM stops it once its requests are done
    Serve(ConfigFile),
    /// Check the configuration; exits 0 if it could be served
    Check(check::Options),
    /// Show what a message says, and whether it would log anyone in
    Inspect(inspect::Options),
    /// Show the app, rule, verdict and headers that a request would meet
    Explain(explain::Options),
    /// Turn the settings of a Sun or OpenAM SAML service into TOML
    ImportSun {
        /// One entry a line, or - for standard input
        file: PathBuf,
    },
    /// Print the site id (SourceID) that belongs to a URL or entity ID
    SiteId {
        /// The URL or entity ID
        instance_url: String,
    },
    /// Read a password from standard input and print its hash, for the users file
    HashPassword,
    /// List or end the sessions of a running gateway
    #[command(subcommand)]
    Sessions(sessions::Action),
    /// Make, list or revoke the tokens of clients that are not browsers
    #[command(subcommand)]
    Tokens(tokens::Action),
    /// List or delete the passwords that people have given for apps
    #[command(subcommand)]
    Passwords(passwords::Action),
    /// List or free the accounts that `pin_account` has pinned
    #[command(subcommand)]
    Accounts(accounts::Action),
    /// Copy a running gateway's sessions and keys into a new folder
    Backup(backup::Options),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(long, value_name = "FILE", default_value = "gateway.toml")]
    config: PathBuf,
}

pub fn run() -> ! {
    let outcome = match Command::parse() {
        Command::Demo { port } => serve::block_on(demo::run(port)),
        Command::Init(options) => init::init(*options),
        Command::Probe(options) => probe::probe(&options),
        Command::Serve(file) => serve::serve(&file.config),
        Command::Check(options) => check::check(&options),
        Command::Explain(options) => explain::explain(&options),
        Command::SiteId { instance_url } => say(SourceId::of(&instance_url)),
        Command::Inspect(options) => inspect::inspect(&options),
        Command::ImportSun { file } => import_sun(&file),
        Command::HashPassword => {
            read_password().and_then(|password| say(crate::directory::hash_password(&password)?))
        }
        Command::Sessions(action) => sessions::sessions(action),
        Command::Accounts(action) => accounts::accounts(action),
        Command::Tokens(action) => tokens::tokens(action),
        Command::Passwords(action) => passwords::passwords(action),
        Command::Backup(options) => backup::backup(options),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "samlgate", &mut script);
            say(String::from_utf8_lossy(&script))
        }
        Command::ManPages { folder } => {
            clap_mangen::generate_to(Command::command(), folder).map_err(Into::into)
        }
    };
    let status = match outcome {
        Ok(()) => 0,
        Err(error) => {
            for line in format!("samlgate: {error}").lines() {
                eprintln!("{}", printable(line));
            }
            1
        }
    };
    let _ = std::io::stdout().flush();
    crate::xml::exit(status)
}

/// Prints a line. Unlike `println!`, it does not panic when the pipe is closed.
fn say(line: impl std::fmt::Display) -> Outcome {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

/// A file, or standard input for `-`.
fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let done = if path.as_os_str() == "-" {
        std::io::stdin().read_to_end(&mut bytes)
    } else {
        std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes))
    };
    done.map(|_| bytes).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

/// Reads the value of `--attr`.
fn attribute(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("write it as NAME=VALUE")
}

/// Keeps a stranger's text from driving the terminal or starting a line.
fn printable(text: &str) -> String {
    let escaped = |character: char| match character {
        '"' | '\'' | '\\' => character.to_string(),
        _ => character.escape_debug().to_string(),
    };
    text.chars().map(escaped).collect()
}

fn import_sun(path: &Path) -> Outcome {
    let text = crate::text::decode(&read(path)?).map_err(|error| {
        format!("{}:{}: {error}; save the file as UTF-8", path.display(), error.line)
    })?;
    let import =
        sun::import_sun(&text).map_err(|problem| format!("{}: {problem}", path.display()))?;
    say(import.toml.trim_end())?;
    for todo in import.todos {
        eprintln!("to do: {todo}");
    }
    Ok(())
}

fn read_password() -> Result<String, BoxError> {
    let input = if std::io::stdin().is_terminal() {
        rpassword::prompt_password("Password: ")?
    } else {
        std::io::read_to_string(std::io::stdin())?
    };
    let password = input.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    if password.is_empty() || password.contains('\n') {
        return Err("give one password on standard input, as one line that is not empty".into());
    }
    Ok(password.to_owned())
}
