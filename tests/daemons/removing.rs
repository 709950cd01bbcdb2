//! Removing a friend or a disk that a snapshot depends on.

use std::fs;

use serde_json::json;

use crate::cluster::{Cluster, Node, wait_until};
use crate::tree;

const IMPATIENT: &str = "hosting.grace_period = '1s'\nmaintenance.probe_interval = '200ms'\n\
                         maintenance.peer_timeout = '2s'";

fn warnings(node: &Node) -> String {
    node.status()["warnings"].to_string()
}

#[test]
fn a_silent_only_holder_is_given_up_only_on_the_users_word() {
    let mut cluster = Cluster::new(1, IMPATIENT);
    tree::sample(&cluster.data);
    cluster.backup(4);
    let snapshot = cluster.owner.snapshots().remove(0);
    cluster.holders[0].stop();
    // With the files gone, no repair can make up for the friend.
    fs::remove_dir_all(&cluster.data).unwrap();
    cluster.add_holder("1GB");
    cluster.add_holder("1GB");
    cluster.holders[2].stop();
    let owner = &cluster.owner;
    let answer = owner.json(["friend", "remove", "h0"]);
    assert_eq!(answer["dependent_snapshots"][0]["id"], snapshot);
    wait_until("it is gone", || owner.peer("h0")["gone"] == true);

    // A silent friend that nothing depends on goes by itself, and its time is up later.
    wait_until("the other is gone", || owner.peer("h2")["gone"] == true);
    assert_eq!(owner.json(["friend", "remove", "h2"])["dependent_snapshots"], json!([]));
    wait_until("the other is removed", || owner.peer("h2").is_null());
    assert_eq!(owner.json(["friend", "remove", "h0"])["removed"], false);
    let said = warnings(owner);
    assert!(said.contains("cannot restore 1 snapshot") && said.contains("friend remove h0 --now"));

    owner.run(["friend", "remove", "h0", "--now"]).exits(0).says(&snapshot[..8]).says("lost");
    assert!(owner.peer("h0").is_null());
}

#[test]
fn disks_are_listed_and_removed() {
    let cluster = Cluster::new(0, "");
    let owner = &cluster.owner;
    owner.run(["disk", "list"]).exits(0).says("No disks");
    for name in ["red", "blue"] {
        fs::create_dir(cluster.dir.join(name)).unwrap();
        owner.run(["disk", "add", name]).exits(0);
    }
    tree::sample(&cluster.data);
    cluster.backup(4);
    let snapshot = owner.snapshots().remove(0);
    owner.run(["disk", "list"]).exits(0).says("red").says("blue");
    let answer = owner.json(["disk", "remove", "red", "--now"]);
    assert_eq!((&answer["removed"], &answer["dependent_snapshots"]), (&json!(true), &json!([])));

    owner.run(["disk", "remove", "blue"]).exits(0).says(&snapshot[..8]).says("waits");
    assert!(warnings(owner).contains("disk remove blue --now"));
    owner.run(["disk", "remove", "blue", "--now"]).exits(0).says(&snapshot[..8]);
    assert_eq!(owner.json(["disk", "list"]), json!([]));
    owner.run(["disk", "add", "blue"]).exits(0);
    wait_until("the snapshot is back", || owner.snapshots() == [snapshot.clone()]);
}

#[test]
fn the_disk_commands_leave_friends_alone() {
    let cluster = Cluster::new(1, "");
    assert_eq!(cluster.owner.json(["disk", "list"]), json!([]));
    cluster.owner.run(["disk", "remove", "h0", "--now"]).exits(1).says("no disk");
    assert_eq!(cluster.owner.peer("h0")["leaving"], false);
}
