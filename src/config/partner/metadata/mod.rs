//! Where a partner's metadata comes from.

mod download;

mod copy;

mod raw;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use crate::protocol::metadata::{Entity, MAX_BYTES, select};
use crate::telemetry::dependency::Dependency;
use crate::xml::{self, Verifier};
use copy::KeptCopy;
use download::{Download, Downloaded, Validator, read_within_limit, too_large};

pub use raw::Raw;

pub struct MetadataSource {
    location: Location,
    entity_id: Option<String>,
    verifier: Option<Verifier>,
    pub refresh: Duration,
    pub health: Arc<Dependency>,
}

enum Location {
    File(PathBuf),
    Web(Box<Download>, KeptCopy),
}

/// An entity that passed the checks, and the text that it was read from.
pub struct Fetched {
    pub entity: Entity,
    /// False for the kept copy.
    pub is_new: bool,
    text: String,
    validator: Option<Validator>,
}

impl Fetched {
    fn expired_at(&self) -> Option<Timestamp> {
        self.entity.valid_until.filter(|end| *end <= Timestamp::now())
    }
}

impl MetadataSource {
    /// The kept copy if there is one, so that a start does not depend on the partner being up.
    pub fn load(&self) -> Result<Fetched, String> {
        match self.kept() {
            Some(kept) if kept.expired_at().is_none() => Ok(kept),
            Some(expired) => Ok(self.fetch().unwrap_or(expired)),
            None => self.fetch(),
        }
    }

    /// Blocks, for as long as a large aggregate takes. It gives the kept copy if the server says
    /// that nothing has changed.
    pub fn fetch(&self) -> Result<Fetched, String> {
        let download = match &self.location {
            Location::Web(download, _) => download,
            Location::File(path) => {
                let bytes = read_file(path)
                    .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
                return self.check(bytes, None);
            }
        };
        let kept = self.kept().filter(|kept| kept.expired_at().is_none());
        match download.run(kept.as_ref().and_then(|kept| kept.validator.as_ref()))? {
            Downloaded::Document(bytes, validator) => self.check(bytes, validator),
            Downloaded::NotModified => kept.ok_or_else(|| "there is no kept copy".to_owned()),
        }
    }

    pub fn keep(&self, fetched: Fetched) -> std::io::Result<()> {
        match &self.location {
            Location::Web(_, copy) if fetched.is_new => {
                copy.write(&fetched.text, fetched.validator)
            }
            Location::Web(..) | Location::File(_) => Ok(()),
        }
    }

    fn kept(&self) -> Option<Fetched> {
        let Location::Web(_, copy) = &self.location else { return None };
        let (text, validator) = copy.read()?;
        Some(Fetched { entity: Entity::read(&text).ok()?, is_new: false, text, validator })
    }

    fn check(&self, bytes: Vec<u8>, validator: Option<Validator>) -> Result<Fetched, String> {
        let text = xml::decode(&bytes).map_err(|error| error.to_string())?;
        // An aggregate is large, and its signature check needs the room.
        drop(bytes);
        if text
            .trim_start()
            .get(..14)
            .is_some_and(|start| start.eq_ignore_ascii_case("<!doctype html"))
        {
            return Err("this is a web page; look on it for a link to the metadata XML".to_owned());
        }
        let text = select(&text, self.entity_id.as_deref(), self.verifier.as_ref())
            .map_err(|refusal| refusal.cause)?;
        let entity = Entity::read(&text).map_err(|refusal| refusal.cause)?;
        let fetched = Fetched { entity, is_new: true, text, validator };
        match fetched.expired_at() {
            Some(end) => Err(format!("its validUntil was {end:.0}; get a newer copy")),
            None => Ok(fetched),
        }
    }
}

fn read_file(path: &Path) -> std::io::Result<Vec<u8>> {
    let file = std::fs::File::open(path)?;
    if file.metadata()?.len() > MAX_BYTES as u64 {
        return Err(too_large());
    }
    read_within_limit(file)
}
