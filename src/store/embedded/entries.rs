//! Lasting entries.

use std::collections::BTreeMap;

use dashmap::Entry;

use super::{Change, Embedded};
use crate::store::{Error, IfPresent, Table};

impl Embedded {
    pub async fn entry(&self, table: Table, name: &str) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.memory.entries.get(&(table, name.to_owned())).map(|value| value.clone()))
    }

    pub async fn entries(&self, table: Table) -> Result<BTreeMap<String, Vec<u8>>, Error> {
        let own = self.memory.entries.iter().filter(|entry| entry.key().0 == table);
        Ok(own.map(|entry| (entry.key().1.clone(), entry.value().clone())).collect())
    }

    pub async fn set_entry(
        &self,
        table: Table,
        name: &str,
        value: Vec<u8>,
        if_present: IfPresent,
    ) -> Result<bool, Error> {
        let key = (table, name.to_owned());
        let earlier = match self.memory.entries.entry(key.clone()) {
            Entry::Occupied(_) if if_present == IfPresent::Keep => return Ok(false),
            Entry::Occupied(mut place) => Some(place.insert(value)),
            Entry::Vacant(place) => {
                place.insert(value);
                None
            }
        };
        self.memory.mark(Change::Entry(key.clone()));
        let saved = self.flush().await;
        if saved.is_err() {
            match earlier {
                Some(earlier) => drop(self.memory.entries.insert(key, earlier)),
                None => drop(self.memory.entries.remove(&key)),
            }
        }
        saved.map(|()| true)
    }

    pub async fn remove_entry(&self, table: Table, name: &str) -> Result<(), Error> {
        let key = (table, name.to_owned());
        self.memory.entries.remove(&key);
        self.memory.mark(Change::Entry(key));
        self.flush().await
    }
}
