//! Copies of a gateway's state.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::*;

fn back_up(node: &Node) -> Finished {
    run(node.gateway.setup.command().args(["backup", "saved"]), "")
}

#[test]
fn a_backup_made_under_load_is_restored_by_the_documented_commands() {
    let mut node = Node::start("access_log = false");
    let used = signed_login("alice");
    let alice = session_cookie(&node.present(&used)).unwrap();
    let keys = node.get("/_sso/jwks", "").text();
    under_load(
        || assert!(node.lets_in(&node.log_in("carol"))),
        |more| {
            more();
            back_up(&node).success();
            more();
        },
    );
    let bob = node.log_in("bob");
    assert_contains(&back_up(&node).failure(), "cannot make saved");
    let folder = node.gateway.setup.folder.path().to_owned();
    for name in ["saved", "saved/secret", "saved/store.sqlite"] {
        assert_eq!(folder.join(name).metadata().unwrap().permissions().mode() & 0o077, 0, "{name}");
    }
    let mut files = folder.join("state").read_dir().unwrap();
    assert!(files.all(|file| !file.unwrap().file_name().to_str().unwrap().contains("snapshot")));

    node.gateway.process.kill();
    node.gateway.setup.write("state/secret", "damaged");
    let docs = std::fs::read_to_string(repository().join("docs/operations.md")).unwrap();
    let recipe = between(docs.split_once("To restore,").unwrap().1, "```sh\n", "```");
    let mut shell = Command::new("sh");
    shell.args(["-ec", recipe]).envs([("STATE_DIR", "state"), ("BACKUP", "saved")]);
    run(shell.current_dir(&folder), "").success();
    node.gateway.restart();
    assert!(node.lets_in(&alice) && !node.lets_in(&bob));
    assert_eq!(node.get("/_sso/jwks", "").text(), keys);
    node.gateway.assert_refused(&node.present(&used), "replayed", "used before");
}

#[test]
fn after_a_stop_the_one_file_is_whole_and_backup_leaves_nothing() {
    let mut node = Node::start("");
    let cookie = node.log_in("alice");
    node.gateway.process.signal("TERM");
    node.gateway.process.wait();
    let folder = node.gateway.setup.folder.path().to_owned();
    assert_contains(&back_up(&node).failure(), "it must be running");
    assert!(!folder.join("saved").exists());
    for name in ["state/store.sqlite-wal", "state/store.commits"] {
        std::fs::remove_file(folder.join(name)).unwrap();
    }
    node.gateway.restart();
    assert!(node.lets_in(&cookie));
}

#[test]
fn a_backup_of_a_node_says_that_the_store_is_in_redis() {
    let redis = Redis::start("");
    let node = Node::start(&format!("[store]\nredis = '{}'", redis.url()));
    assert_contains(&back_up(&node).success(), "The store is in Redis");
}

#[test]
fn a_backup_follows_no_link() {
    let node = Node::start("");
    let folder = node.gateway.setup.folder.path();
    std::os::unix::fs::symlink(folder, folder.join("state/metadata")).unwrap();
    assert_contains(&back_up(&node).failure(), "cannot open metadata");
    assert!(!folder.join("saved").exists());
    std::fs::remove_file(folder.join("state/metadata")).unwrap();
    std::fs::create_dir(folder.join("state/metadata")).unwrap();
    node.gateway.setup.write("state/metadata/idp.xml", "kept");
    back_up(&node).success();
    assert_eq!(node.gateway.setup.read("saved/metadata/idp.xml"), "kept");
}
