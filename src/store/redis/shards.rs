//! Checks that every primary of a Redis Cluster answers.
//!
//! The polled keys reach at most three shards, and the client looks for a new primary only when a
//! connection breaks. Its PING leaves out a primary that it could not connect to, so this asks each
//! for a key, as a login would. A failure makes the next tick connect anew.

use std::collections::HashMap;
use std::sync::LazyLock;

use futures_util::future::try_join_all;
use redis::cluster_routing::Slot;
use redis::{Value, cmd};

use super::RedisStore;
use crate::config::Topology;
use crate::store::Error;

const SLOTS: usize = 16_384;

/// For each slot, a number that hashes to it.
static HASH_TAGS: LazyLock<HashMap<Slot, u32>> = LazyLock::new(|| {
    let mut tags = HashMap::with_capacity(SLOTS);
    for number in 0..u32::MAX {
        tags.insert(Slot::for_key(itoa::Buffer::new().format(number)), number);
        if tags.len() == SLOTS {
            break;
        }
    }
    tags
});

impl RedisStore {
    pub(super) async fn check_shards(&self) -> Result<(), Error> {
        if self.config.topology != Topology::Cluster {
            return Ok(());
        }
        let ranges: Vec<Vec<Value>> = self.run(cmd("CLUSTER").arg("SLOTS")).await?;
        let mut primaries = Vec::new();
        let mut checks = Vec::new();
        for range in &ranges {
            if let [Value::Int(first), _last, primary, ..] = range.as_slice()
                && !primaries.contains(&primary)
                && let Some(tag) = hash_tag(*first)
            {
                primaries.push(primary);
                let key = format!("{}check{{{tag}}}", self.prefix);
                checks.push(async move { self.run::<bool>(cmd("EXISTS").arg(key)).await });
            }
        }
        try_join_all(checks).await.map(drop)
    }
}

fn hash_tag(slot: i64) -> Option<u32> {
    HASH_TAGS.get(&Slot::new(slot.try_into().ok()?)?).copied()
}
