use super::*;
use crate::identity::Identity;

const IDLE: SignedDuration = SignedDuration::from_secs(100);

fn at(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap()
}

/// Opens a session at second 0 that expires at second 250.
async fn open(store: &Store) -> Arc<Session> {
    let data = SessionData::new(Identity::example("alice", &[]), String::new());
    store
        .open(Session::new(Token::generate(Lineage::default()).id(), data, at(0), at(250)))
        .await
        .unwrap()
}

async fn is_live(store: &Store, session: &Session, second: i64) -> bool {
    store.session(session.id, at(second), IDLE).await.unwrap().is_some()
}

#[tokio::test]
async fn a_session_ends_when_it_is_left_idle() {
    let store = Store::default();
    let session = open(&store).await;
    assert!(is_live(&store, &session, 99).await);
    assert!(!is_live(&store, &session, 100).await);
}

#[tokio::test]
async fn use_keeps_a_session_alive_until_its_lifetime_is_over() {
    let store = Store::default();
    let session = open(&store).await;
    for second in [90, 180, 249] {
        store.sweep(at(second), IDLE);
        assert!(is_live(&store, &session, second).await);
        session.touch(at(second));
    }
    assert!(!is_live(&store, &session, 250).await);
}

#[tokio::test]
async fn a_record_is_taken_once_and_only_in_time() {
    let store = Store::default();
    let [early, late] = ["early", "late"].map(|name| Key::new(Kind::Artifact, &[name]));
    store.put(early, &7, at(10)).await.unwrap();
    store.put(late, &7, at(10)).await.unwrap();
    assert_eq!(store.take(early, at(9)).await.unwrap(), Some(7));
    assert_eq!(store.take(early, at(9)).await.unwrap(), None::<u8>);
    assert_eq!(store.take(late, at(10)).await.unwrap(), None::<u8>);
}

#[tokio::test]
async fn a_counter_starts_again_when_its_time_is_up() {
    let store = Store::default();
    let key = Key::new(Kind::Attempts, &["alice"]);
    for (second, count) in [(0, 1), (9, 2), (10, 1)] {
        assert_eq!(store.count(key, 1, at(second), at(second + 10)).await.unwrap(), count);
    }
}
