//! The kinds of entry that last until they are removed.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::Error;

const FORMAT: u32 = 1;

/// The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Table {
    /// Accounts, certificates and challenges.
    Acme = 1,
    /// Which person has each account.
    Pins = 2,
    /// Which account each person has.
    PinnedPeople = 3,
    ApiTokens = 4,
    /// Those that people have at apps.
    Passwords = 5,
}

impl Table {
    pub(super) fn numbered(number: u8) -> Option<Self> {
        [Self::Acme, Self::Pins, Self::PinnedPeople, Self::ApiTokens, Self::Passwords]
            .into_iter()
            .find(|table| *table as u8 == number)
    }
}

/// What a write does if the name is taken.
#[derive(Clone, Copy, PartialEq)]
pub enum IfPresent {
    Replace,
    Keep,
}

/// An entry is a JSON list of its format and its value.
pub fn encode(value: &impl Serialize) -> Result<Vec<u8>, Error> {
    Ok(serde_json::to_vec(&(FORMAT, value))?)
}

pub fn decode<T: DeserializeOwned>(entry: &[u8]) -> Result<T, Error> {
    match serde_json::from_slice::<(u32, &RawValue)>(entry)? {
        (FORMAT, value) => Ok(serde_json::from_str(value.get())?),
        (other, _) => {
            Err(Error::Failed(format!("an entry is stored in format {other}, by a newer samlgate")))
        }
    }
}
