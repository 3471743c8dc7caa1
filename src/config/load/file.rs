//! A TOML file that can point at its own lines.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::Range;
use std::path::Path;
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use toml::Spanned;

/// Begins with `file:line:`, then says what is wrong and how to fix it.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    place: String,
    pub problem: String,
    /// The partner's metadata describes no identity provider for the chosen protocol.
    pub is_wrong_protocol: bool,
}

impl ConfigError {
    fn new(place: impl Display, problem: impl Display) -> Self {
        Self { place: place.to_string(), problem: problem.to_string(), is_wrong_protocol: false }
    }

    pub fn of_wrong_protocol(self) -> Self {
        Self { is_wrong_protocol: true, ..self }
    }
}

pub type Result<T> = std::result::Result<T, ConfigError>;

pub struct File {
    path: PathBuf,
    text: String,
    warnings: RefCell<Vec<String>>,
}

impl File {
    pub fn open(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).map_err(|error| {
            let is_missing = error.kind() == std::io::ErrorKind::NotFound;
            let hint = if is_missing { "; `samlgate init` writes a first one" } else { "" };
            ConfigError::new(path.display(), format!("{error}{hint}"))
        })?;
        Self::from_bytes(path, &bytes)
    }

    /// Another TOML file that this one names.
    pub fn include(&self, name: &Spanned<String>) -> Result<Self> {
        Self::from_bytes(&self.resolve(name.get_ref()), &self.read(name)?)
    }

    fn from_bytes(path: &Path, bytes: &[u8]) -> Result<Self> {
        let text = crate::text::decode(bytes).map_err(|error| {
            let place = format!("{}:{}", path.display(), error.line);
            ConfigError::new(place, format!("{error}; save the file as UTF-8"))
        })?;
        Ok(Self { path: path.to_owned(), text, warnings: RefCell::default() })
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(&self.text)
            .map_err(|error| self.locate(error.span().unwrap_or(0..0), with_hint(error.message())))
    }

    pub fn error<T>(&self, at: &Spanned<T>, problem: impl Display) -> ConfigError {
        self.locate(at.span(), problem)
    }

    pub fn warn<T>(&self, at: &Spanned<T>, problem: impl Display) {
        self.warnings.borrow_mut().push(self.locate(at.span(), problem).to_string());
    }

    pub fn into_warnings(self) -> Vec<String> {
        self.warnings.into_inner()
    }

    /// Paths in the file are relative to it.
    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    pub fn read(&self, name: &Spanned<String>) -> Result<Vec<u8>> {
        let path = self.resolve(name.get_ref());
        std::fs::read(&path).map_err(|error| {
            let made_by_init = ["tls.pem", "tls.key", "signing.pem", "signing.key"];
            let hint = if made_by_init.iter().any(|file| name.get_ref() == &format!("certs/{file}"))
            {
                "`samlgate init` makes this file"
            } else {
                "paths are relative to the configuration file"
            };
            self.error(name, format!("cannot read {}: {error}; {hint}", path.display()))
        })
    }

    /// The line itself is not quoted, since it may hold a secret.
    fn locate(&self, span: Range<usize>, problem: impl Display) -> ConfigError {
        let line = self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1;
        ConfigError::new(format!("{}:{line}", self.path.display()), problem)
    }
}

/// Puts serde's messages in an operator's words.
fn with_hint(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match quoted.next() {
        Some(key) if message.starts_with("unknown field") => {
            format!("unknown key `{key}`; {}", suggest(key, quoted))
        }
        Some(value) if message.starts_with("unknown variant") => {
            format!("unknown value `{value}`; {}", suggest(value, quoted))
        }
        Some(key) if message.starts_with("missing field") => {
            format!("`{key}` is missing; add it to this table")
        }
        _ => message
            .replace("expected a sequence", "expected a list, as in [\"a\", \"b\"] or [[name]]")
            .replace("expected struct Raw", "expected a table"),
    }
}

pub fn suggest<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.collect();
    let distance =
        |name: &str| strsim::damerau_levenshtein(&wrong.to_lowercase(), &name.to_lowercase());
    match known.iter().min_by_key(|name| distance(name)) {
        Some(nearest) if distance(nearest) <= 2 => format!("did you mean `{nearest}`?"),
        Some(_) => format!("use one of: {}", known.join(", ")),
        None => "there is none to choose from".to_owned(),
    }
}
