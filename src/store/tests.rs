//! One suite, run against both stores.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use jiff::{SignedDuration, Timestamp};
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use super::data::SessionData;
use super::lookup_key::LookupKey;
use super::record::{Key, Kind};
use super::session::Session;
use super::state_dir::StateDir;
use super::table::{IfPresent, Table};
use super::token::{SessionFamily, SessionId, Token};
use super::{Store, StoreLimits, *};
use crate::config;
use crate::identity::Identity;

const BOUNDS: StoreLimits = StoreLimits {
    idle_timeout: SignedDuration::from_secs(100),
    sessions: 3,
    pending_logins: 2,
    remembers_closed_families: true,
};

/// Redis expires keys by its own clock, so ours starts from the present.
fn at(second: i64) -> Timestamp {
    static START: LazyLock<i64> = LazyLock::new(|| Timestamp::now().as_second());
    Timestamp::from_second(*START + second).unwrap()
}

struct RedisServer(Child, config::Redis);

impl RedisServer {
    fn start() -> Self {
        let port = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        port.set_reuse_address(true).unwrap();
        port.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        let number = port.local_addr().unwrap().as_socket().unwrap().port().to_string();
        let mut command = Command::new("redis-server");
        command
            .args(["--bind", "127.0.0.1", "--port", &number, "--save", ""])
            .stdout(Stdio::piped());
        let config = config::Redis {
            urls: vec![format!("redis://127.0.0.1:{number}").parse().unwrap()],
            topology: config::Topology::Single,
            username: None,
            password: None,
            authorities: None,
            certificate_and_key: None,
            site: "test".to_owned(),
            grace: SignedDuration::from_secs(60),
            cached_sessions: 1,
        };
        let mut server = Self(command.spawn().expect("scripts/test installs redis-server"), config);
        let mut lines = BufReader::new(server.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains("Ready to accept")));
        server
    }

    async fn node(&self, secret: &str) -> Store {
        let store = Store::shared(self.1.clone(), secret.to_owned(), BOUNDS);
        store.tick(at(0)).await;
        store
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// Opens a session at second 0 that expires at second 250.
async fn open(store: &Store, family: &str) -> Result<SessionId, Error> {
    let mut data = SessionData::new(
        Identity::example("alice", &[("mail", &["a@example.org"])]),
        String::new(),
    );
    data.family = LookupKey::new(&[family]);
    data.handle = Some(LookupKey::new(&["all"]));
    let id = Token::generate(SessionFamily::default()).id();
    store.open(Session::new(id, &data, at(0), at(250))?).await.map(|()| id)
}

async fn is_live(store: &Store, id: SessionId, second: i64) -> bool {
    store.session(id, at(second)).await.unwrap().is_some()
}

async fn touch(store: &Store, id: SessionId, second: i64) {
    store.touch(&store.session(id, at(second)).await.unwrap().unwrap(), at(second)).await;
}

macro_rules! for_both_stores {
    ($(async fn $name:ident($store:ident) $body:block)*) => {$(
        mod $name {
            use super::*;

            async fn run($store: &Store) $body

            #[tokio::test]
            async fn embedded() {
                let folder = TempDir::new().unwrap();
                run(&Store::embedded(&StateDir::claim(folder.path()).unwrap(), BOUNDS).unwrap()).await;
            }

            #[tokio::test]
            async fn redis() {
                let server = RedisServer::start();
                run(&server.node("secret").await).await;
            }
        }
    )*};
}

for_both_stores! {
    async fn an_entry_outlasts_every_sweep_and_is_replaced_only_if_asked(store) {
        let read = async || store.entry::<String>(Table::Acme, "a").await.unwrap();
        for (value, if_present, is_written, kept) in [
            ("first", IfPresent::Keep, true, "first"),
            ("second", IfPresent::Keep, false, "first"),
            ("third", IfPresent::Replace, true, "third"),
        ] {
            let written = store.set_entry(Table::Acme, "a", &value, if_present).await;
            assert_eq!(written.unwrap(), is_written);
            store.sweep(at(1_000_000_000)).await;
            assert_eq!(read().await.unwrap(), kept);
        }
        store.remove_entry(Table::Acme, "a").await.unwrap();
        assert_eq!(read().await, None);
    }

    async fn a_session_ends_when_it_is_left_idle(store) {
        let id = open(store, "one").await.unwrap();
        let data = store.session(id, at(99)).await.unwrap().unwrap().data().unwrap();
        assert_eq!(data.identity.claims().attributes["mail"], ["a@example.org"]);
        assert!(!is_live(store, id, 100).await);
    }

    async fn use_keeps_a_session_alive_until_its_lifetime_is_over(store) {
        let id = open(store, "one").await.unwrap();
        for second in [90, 180, 249] {
            store.sweep(at(second)).await;
            touch(store, id, second).await;
        }
        assert!(!is_live(store, id, 250).await);
    }

    async fn a_handle_ends_its_sessions_and_no_others(store) {
        let ids = [open(store, "one").await, open(store, "one").await, open(store, "two").await].map(Result::unwrap);
        let held = store.session(ids[0], at(1)).await.unwrap().unwrap();
        assert_eq!(store.sessions_with(LookupKey::new(&["all"])).await.unwrap().len(), 3);
        store.end_family(LookupKey::new(&["one"]), &[]).await.unwrap();
        assert!(held.has_ended() && !is_live(store, ids[1], 1).await && is_live(store, ids[2], 1).await);
        assert_eq!(store.all_sessions().await.unwrap().len(), 1);
    }

    async fn a_full_store_refuses_new_sessions_and_keeps_the_old(store) {
        let ids = [open(store, "a").await, open(store, "b").await, open(store, "c").await].map(Result::unwrap);
        assert!(matches!(open(store, "d").await, Err(Error::Full(_))));
        for id in ids {
            assert!(is_live(store, id, 1).await);
        }
        store.sweep(at(101)).await;
        store.tick(at(101)).await;
        assert_eq!(store.session_count(), 0);
    }

    async fn a_record_is_taken_once_and_only_in_time(store) {
        let [early, late] = ["early", "late"].map(|name| Key::new(Kind::Artifact, &[name]));
        store.put(early, &7, at(10)).await.unwrap();
        store.put(late, &7, at(10)).await.unwrap();
        assert_eq!(store.get(early, at(9)).await.unwrap(), Some(7));
        assert_eq!(store.take(early, at(9)).await.unwrap(), Some(7));
        assert_eq!(store.take(early, at(9)).await.unwrap(), None::<u8>);
        assert_eq!(store.take(late, at(10)).await.unwrap(), None::<u8>);
    }

    async fn a_counter_starts_again_when_its_time_is_up(store) {
        let key = Key::new(Kind::Attempts, &["alice"]);
        for (second, count) in [(0, 1), (9, 2), (10, 1)] {
            assert_eq!(store.count(key, 1, at(second), at(second + 10)).await.unwrap(), count);
        }
    }

    async fn a_lock_is_freed_when_its_caller_has_gone_or_its_lease_is_over(store) {
        let minute = SignedDuration::from_mins(1);
        let is_free = async |name, patience| {
            store.with_lock(&[name], minute, patience, async {}).await.unwrap().is_some()
        };
        let (begun, has_begun) = tokio::sync::oneshot::channel();
        let (finish, may_finish) = tokio::sync::oneshot::channel::<()>();
        let work = async { (begun.send(()), may_finish.await) };
        tokio::select! {
            _ = store.with_lock(&["left"], minute, minute, work) => unreachable!(),
            _ = has_begun => {}
        }
        assert!(!is_free("left", SignedDuration::ZERO).await);
        drop(finish);
        assert!(is_free("left", minute / 2).await);

        store.count(Key::new(Kind::Lock, &["dead"]), 1, at(-3), at(-1)).await.unwrap();
        assert!(is_free("dead", SignedDuration::ZERO).await);

        let successor = store.clone();
        let take_over = async move {
            let lock = Key::new(Kind::Lock, &["slow"]);
            successor.take::<i64>(lock, Timestamp::now()).await.unwrap();
            successor.count(lock, 1, Timestamp::now(), Timestamp::now() + minute).await.unwrap()
        };
        store.with_lock(&["slow"], SignedDuration::from_nanos(1), minute, take_over).await.unwrap();
        assert!(!is_free("slow", SignedDuration::ZERO).await);
    }

    async fn pending_logins_have_room_of_their_own(store) {
        let put = async |kind, name| store.put(Key::new(kind, &[name]), &0, at(10)).await.is_ok();
        assert!(put(Kind::Pending, "a").await && put(Kind::Pending, "b").await);
        assert!(!put(Kind::Pending, "c").await && put(Kind::Artifact, "c").await);
        store.take::<u8>(Key::new(Kind::Pending, &["a"]), at(1)).await.unwrap();
        assert!(put(Kind::Pending, "c").await && !put(Kind::Pending, "d").await);
        store.sweep(at(11)).await;
        assert!(put(Kind::Pending, "d").await);
    }
}

#[tokio::test]
async fn nodes_agree_on_a_secret_and_hear_of_use_and_logout_at_the_next_tick() {
    let server = RedisServer::start();
    let one = server.node("first").await;
    let other = server.node("second").await;
    assert_eq!(other.shared_secret().as_deref(), Some("first"));
    let id = open(&one, "one").await.unwrap();
    touch(&one, id, 1).await;
    touch(&other, id, 50).await;
    other.sweep(at(50)).await;
    one.tick(at(120)).await;
    assert!(is_live(&one, id, 120).await);

    other.end(&[id]).await.unwrap();
    assert!(is_live(&one, id, 120).await);
    one.tick(at(120)).await;
    assert!(!is_live(&one, id, 120).await);
}

#[tokio::test]
async fn without_redis_only_cached_sessions_work_and_only_for_the_grace_time() {
    let server = RedisServer::start();
    let store = server.node("secret").await;
    let dropped = open(&store, "a").await.unwrap();
    let kept = open(&store, "b").await.unwrap();
    touch(&store, dropped, 1).await;
    touch(&store, kept, 2).await;
    store.trim_cache(at(2)).await;
    drop(server);
    store.tick(at(3)).await;
    assert!(store.health().is_err() && open(&store, "c").await.is_err());
    assert!(store.session(dropped, at(3)).await.is_err());
    let held = store.session(kept, at(60)).await.unwrap().unwrap();
    assert!(store.session(kept, at(61)).await.is_err());
    store.tick(at(61)).await;
    assert!(held.has_ended());
}
