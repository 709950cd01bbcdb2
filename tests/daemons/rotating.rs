//! Disks that take turns, and are never plugged in together.

use std::fs;

use crate::cluster::{Cluster, Node, wait_until};
use crate::tree::{self, write};

const FAST: &str = "maintenance.probe_interval = '200ms'";

fn drawer(name: &str) -> String {
    format!("{name}-in-drawer")
}

fn plug_in(cluster: &Cluster, name: &str) {
    if fs::rename(cluster.dir.join(drawer(name)), cluster.dir.join(name)).is_err() {
        fs::create_dir(cluster.dir.join(name)).unwrap();
        cluster.owner.run(["disk", "add", name]).exits(0);
    }
    wait_until("it is plugged in", || cluster.owner.peer(name)["online"] == true);
}

fn unplug(cluster: &Cluster, name: &str) {
    fs::rename(cluster.dir.join(name), cluster.dir.join(drawer(name))).unwrap();
    wait_until("it is unplugged", || cluster.owner.peer(name)["online"] == false);
}

/// Adds a photo, and replaces the diary that shares a pack with the last one.
fn live_a_week(cluster: &Cluster, week: u64) {
    write(cluster.data.join(format!("photo{week}")), tree::random(week, 200_000));
    write(cluster.data.join("diary"), tree::random(100 + week, 50_000));
}

#[test]
fn each_disk_alone_restores_the_backup_of_its_turn() {
    let cluster = Cluster::new(0, FAST);
    for (week, name) in (0..).zip(["red", "blue", "red", "blue", "red"]) {
        live_a_week(&cluster, week);
        plug_in(&cluster, name);
        cluster.backup(4);
        if week >= 2 {
            cluster.owner.run(["prune", "--keep-last", "1"]).exits(0);
        }
        unplug(&cluster, name);
        let target = format!("back{week}");
        let from = drawer(name);
        Node::unset(&cluster.dir, &format!("new{week}"), "")
            .run(["restore", "--phrase-file", "phrase", "--from", &from, "--target", &target])
            .exits(0);
        cluster.assert_restored(&format!("{target}/data"), &tree::describe(&cluster.data));
    }
}

#[test]
fn a_lost_disk_holds_up_neither_a_friend_nor_pruning_nor_a_restore() {
    let mut cluster = Cluster::new(0, FAST);
    live_a_week(&cluster, 0);
    plug_in(&cluster, "red");
    cluster.backup(4);
    let first = cluster.owner.snapshots()[0].clone();
    unplug(&cluster, "red");

    live_a_week(&cluster, 1);
    cluster.add_holder("1GB");
    cluster.backup(4);
    cluster.rescue(0, "new", &[]).exits(0);
    cluster.assert_restored("new", &tree::describe(&cluster.data));
    cluster.restore("old", &["--snapshot", &first]).exits(3).says("diary").says("red");

    write(cluster.data.join("mistake"), tree::random(9, 3_000_000));
    cluster.backup(4);
    let mistake = cluster.owner.folder()["snapshot"].as_str().unwrap().to_owned();
    fs::remove_file(cluster.data.join("mistake")).unwrap();
    cluster.backup(4);
    assert!(cluster.owner.json(["forget", &mistake])["freed_bytes"].as_u64() > Some(3_000_000));
}

#[test]
fn a_sleeping_friend_causes_no_resending_and_does_not_keep_a_disk_from_being_whole() {
    let mut cluster = Cluster::new(1, FAST);
    live_a_week(&cluster, 0);
    cluster.backup(4);
    cluster.owner.run(["prune"]).exits(0);
    cluster.holders[0].stop();
    live_a_week(&cluster, 1);
    assert!(cluster.backup(5)["folders"][0]["added_bytes"].as_u64() < Some(300_000));

    plug_in(&cluster, "red");
    cluster.backup(4);
    Node::unset(&cluster.dir, "new", "")
        .run(["restore", "--phrase-file", "phrase", "--from", "red", "--target", "back"])
        .exits(0);
    cluster.assert_restored("back/data", &tree::describe(&cluster.data));
}

#[test]
fn what_only_an_absent_disk_has_takes_no_room_on_another() {
    let cluster = Cluster::new(0, FAST);
    for (version, name) in (0..).zip(["red", "blue"]) {
        write(cluster.data.join("vault"), tree::random(version, 12_000_000));
        fs::create_dir(cluster.dir.join(name)).unwrap();
        cluster.owner.run(["disk", "add", name, "--quota", "20MB"]).exits(0);
        cluster.backup(4);
        if name == "red" {
            unplug(&cluster, name);
        }
    }
    cluster.owner.run(["disk", "remove", "red", "--now"]).exits(0);
    write(cluster.data.join("note"), "later");
    cluster.backup(4);
    cluster.owner.run(["restore", "--target", "back"]).exits(0);
    cluster.assert_restored("back/data", &tree::describe(&cluster.data));
}
