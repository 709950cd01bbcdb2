//! What a released version stored must open, whole, for ever. `scripts/fixture.sh` made the
//! archives.

use std::process::Command;

use crate::cluster::{Cluster, Node, Ran, Scratch, wait_until};
use crate::tree;

/// The archive's cluster on new ports: four holders in a group, and two snapshots.
fn thaw(archive: &str) -> Cluster {
    let (dir, archive) =
        (Scratch::new(), format!("{}/tests/fixtures/{archive}", env!("CARGO_MANIFEST_DIR")));
    Ran::of(Command::new("tar").args(["-xpzf", &archive, "-C"]).arg(&*dir)).exits(0);
    let mut nodes: Vec<Node> =
        (0..5).map(|index| Node::unset(&dir, &format!("node{index}"), "")).collect();
    nodes[1..].iter_mut().for_each(Node::start);
    Cluster {
        owner: nodes.remove(0),
        holders: nodes,
        data: dir.join("data"),
        dir,
        holder_settings: String::new(),
    }
}

#[test]
fn version_1_fragments_restore_from_the_phrase() {
    assert_fragments_restore(thaw("v1.tar.gz"));
}

#[test]
fn version_1_homes_go_on_backing_up() {
    assert_homes_go_on(thaw("v1.tar.gz"));
}

/// Version 1 planned 2 of 4, which a friend's unnoticed death would leave unsafe.
#[test]
fn a_version_1_backup_is_given_its_margin_and_status_says_why() {
    let mut cluster = thaw("v1.tar.gz");
    let is_explained =
        |owner: &Node| owner.status()["warnings"].to_string().contains("has been corrected");
    assert!(cluster.owner.folder()["k"] == 2 && is_explained(&cluster.owner));
    cluster.owner.start();
    cluster.holders.iter().for_each(|holder| cluster.owner.pair_with(holder, "1TB"));
    wait_until("it has the margin", || !is_explained(&cluster.owner));
    wait_until("it is recoded", || cluster.owner.folder()["bulk_k"] == 1);
    assert_eq!(cluster.owner.folder()["state"], "safe");
    cluster.rescue(3, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}

#[test]
fn version_2_fragments_restore_from_the_phrase() {
    assert_fragments_restore(thaw("v2.tar.gz"));
}

#[test]
fn version_2_homes_go_on_backing_up() {
    assert_homes_go_on(thaw("v2.tar.gz"));
}

fn assert_fragments_restore(mut cluster: Cluster) {
    let snapshots = cluster.owner.snapshots();
    cluster.owner.destroy();
    // The last two have only parity.
    cluster.holders[..2].iter_mut().for_each(Node::destroy);
    let also = cluster.holders[3].contact();
    cluster.rescue(2, "new", &["--from", &also, "--wait", "0s"]).exits(0);
    cluster.assert_restored("new", &tree::describe(&cluster.data));
    cluster
        .rescue(2, "old", &["--from", &also, "--wait", "0s", "--snapshot", &snapshots[0]])
        .exits(0);
    cluster.assert_restored("old", &tree::describe(&cluster.dir.join("older")));
}

fn assert_homes_go_on(mut cluster: Cluster) {
    let (old, folder) = (cluster.owner.snapshots(), &cluster.owner.json(["folder", "list"])[0]);
    assert!(old.len() == 2 && folder["weight"] == 2.0 && folder["exclude"][0] == "*.tmp");
    assert_eq!(cluster.owner.json(["group", "list"])[0]["members"], 5);
    assert!(
        cluster.owner.peer("node1")["guardian"] == true
            && cluster.owner.status()["drill"]["last_passed"].is_string()
    );
    cluster.owner.start();
    // Everyone has moved at once, so they must be introduced again.
    cluster.holders.iter().for_each(|holder| cluster.owner.pair_with(holder, "1TB"));
    wait_until("all are online", || {
        cluster.holders.iter().all(|holder| cluster.owner.peer(&holder.name)["online"] == true)
    });
    cluster.owner.run(["check", "--read-data"]).exits(0);

    cluster.owner.run(["folder", "add", "data", "--name", "data"]).exits(0);
    tree::write(cluster.data.join("new"), "new");
    let added = cluster.backup(0)["folders"][0]["added_bytes"].as_u64().unwrap();
    assert!(added < 10_000, "the old chunks were not recognised: {added} bytes were added");
    assert_eq!(cluster.owner.snapshots()[..2], old);
    cluster.rescue(3, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}
