//! Warns of server settings under which Redis would lose what it was given.

use redis::cmd;

use super::RedisStore;

const EVICTION: &str = "it may evict sessions and used assertions; set maxmemory-policy noeviction";

/// What INFO shows, and what that means.
const UNWISE: [(&str, &str); 3] = [
    ("maxmemory_policy:allkeys", EVICTION),
    ("maxmemory_policy:volatile", EVICTION),
    ("aof_enabled:0", "a restart would forget logouts and used assertions; set appendonly yes"),
];

impl RedisStore {
    pub(super) async fn unwise_settings(&self) -> Vec<&'static str> {
        let Ok(info) = self.run::<redis::Value>(cmd("INFO").arg("default")).await else {
            return vec![
                "INFO is not allowed, so see for yourself that maxmemory-policy is noeviction",
            ];
        };
        let info = format!("{info:?}");
        UNWISE
            .into_iter()
            .filter(|(sign, _)| info.contains(sign))
            .map(|(_, warning)| warning)
            .collect()
    }
}
