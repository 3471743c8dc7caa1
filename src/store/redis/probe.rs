//! For `check --online`: sends Redis every kind of command that a gateway would.

use jiff::{SignedDuration, Timestamp};
use redis::cmd;

use super::{RedisStore, script};
use crate::config::Redis;
use crate::crypto::random;
use crate::identity::{Claims, Identity};
use crate::store::record::Record;
use crate::store::table::{IfPresent, Table};
use crate::store::{Error, Key, Kind, LookupKey, Session, SessionData, SessionId};

const LIFETIME: SignedDuration = SignedDuration::from_secs(60);

/// Returns the server's time, if it tells, and what is unwise in its settings.
pub async fn probe(
    config: &Redis,
    now: Timestamp,
) -> Result<(Option<Timestamp>, Vec<&'static str>), Error> {
    let mut store = RedisStore::new(config.clone(), String::new());
    // Inside the site's own prefix, so that the same ACL applies, and apart from its sessions.
    store.prefix += &format!("check-{}:", random::hex::<8>());
    let outcome = exercise(&store, now).await;
    for name in ["secret", "ended", "sessions"] {
        let _ = store.run::<()>(cmd("DEL").arg(store.name(name, &[]))).await;
    }
    outcome?;
    // With a key, so that a cluster picks one server.
    let second = store.run(&script("return redis.call('TIME')[1]", store.name("time", &[]))).await;
    let time = second.ok().and_then(|second| Timestamp::from_second(second).ok());
    let mut warnings = store.unwise_settings().await;
    warnings.extend(time.is_none().then_some("TIME is not allowed, so its clock was not compared"));
    Ok((time, warnings))
}

async fn exercise(store: &RedisStore, now: Timestamp) -> Result<(), Error> {
    store.listen(now).await?;
    let until = now + LIFETIME;
    let key = Key::new(Kind::Used, &["check"]);
    store.count(key, 1, now, until).await?;
    store.put(key, Record { value: b"0".to_vec(), until }).await?;
    store.get(key).await?;
    store.take(key).await?;
    for if_present in [IfPresent::Keep, IfPresent::Replace] {
        store.set_entry(Table::Acme, "check", Vec::new(), if_present).await?;
    }
    store.entry(Table::Acme, "check").await?;
    store.entries(Table::Acme).await?;
    store.remove_entry(Table::Acme, "check").await?;

    let id = SessionId(random::bytes());
    let nobody = Identity::restore(String::new(), String::new(), Claims::default());
    let mut data = SessionData::new(nobody, String::new());
    data.family = LookupKey::new(&["check"]);
    let session = || Session::new(id, &data, now, until);
    store.open(session()?, LIFETIME).await?;
    store.save_use(&session()?, now, LIFETIME).await?;
    store.sessions_with(data.family).await?;
    store.all_sessions().await?;
    // The second time, it is looked for in the list of sessions.
    store.end(&[id, id]).await?;
    store.run::<()>(cmd("DEL").arg(store.name("h:", &data.family.0))).await?;
    store.listen(now).await
}
