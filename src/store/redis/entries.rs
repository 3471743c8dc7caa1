//! Lasting entries: one hash for each table, with no expiry.

use std::collections::BTreeMap;

use redis::cmd;

use super::RedisStore;
use crate::store::{Error, IfPresent, Table};

impl RedisStore {
    pub async fn entry(&self, table: Table, name: &str) -> Result<Option<Vec<u8>>, Error> {
        self.run(cmd("HGET").arg(self.table(table)).arg(name)).await
    }

    pub async fn entries(&self, table: Table) -> Result<BTreeMap<String, Vec<u8>>, Error> {
        let mut cursor = 0_u64;
        let mut all = BTreeMap::new();
        loop {
            let (next, page): (u64, BTreeMap<String, Vec<u8>>) = self
                .run(cmd("HSCAN").arg(self.table(table)).arg(cursor).arg("COUNT").arg(1000))
                .await?;
            all.extend(page);
            cursor = next;
            if cursor == 0 {
                return Ok(all);
            }
        }
    }

    pub async fn set_entry(
        &self,
        table: Table,
        name: &str,
        value: Vec<u8>,
        if_present: IfPresent,
    ) -> Result<bool, Error> {
        let command = if if_present == IfPresent::Keep { "HSETNX" } else { "HSET" };
        let is_new: bool =
            self.run(cmd(command).arg(self.table(table)).arg(name).arg(value)).await?;
        Ok(is_new || if_present == IfPresent::Replace)
    }

    pub async fn remove_entry(&self, table: Table, name: &str) -> Result<(), Error> {
        self.run(cmd("HDEL").arg(self.table(table)).arg(name)).await
    }

    fn table(&self, table: Table) -> String {
        self.name(&format!("t{}", table as u8), &[])
    }
}
