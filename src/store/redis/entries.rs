//! Lasting entries: one hash for each table, with no expiry.

use redis::cmd;

use super::RedisStore;
use crate::store::{Error, IfPresent, Table};

impl RedisStore {
    pub async fn entry(&self, table: Table, name: &str) -> Result<Option<Vec<u8>>, Error> {
        self.run(cmd("HGET").arg(self.table(table)).arg(name)).await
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
