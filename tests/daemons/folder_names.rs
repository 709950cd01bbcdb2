//! Folders that move, and folders that have the name of another.

use std::fs;

use crate::cluster::{Cluster, wait_until};
use crate::tree;

fn backed_up() -> Cluster {
    let cluster = Cluster::new(1, "");
    tree::fill(&cluster.data, 1, 4, 100_000);
    cluster.backup(4);
    cluster
}

#[test]
fn a_namesake_does_not_take_over_a_recovered_folder() {
    let mut cluster = backed_up();
    let photos = tree::describe(&cluster.data);
    cluster.owner.destroy();
    fs::remove_dir_all(&cluster.data).unwrap();
    let new = cluster.recover("new", 0);
    tree::write(cluster.dir.join("other/data/welcome"), "welcome");
    new.run(["folder", "add", "other/data"]).exits(2).says("already names");
    new.spawn(["daemon", "other/data"]).finish().exits(2).says("already names");

    // Even a move leaves it on hold until its files are there.
    assert_eq!(new.json(["folder", "move", "data", "other/data"])["awaits_restore"], true);
    assert_ne!(new.run(["backup"]).code, 4);
    new.run(["restore", "--folder", "data", "--target", "back"]).exits(0);
    tree::assert_same(&tree::describe(&cluster.dir.join("back")), &photos);
    assert_eq!(new.json(["folder", "move", "data", "back"])["awaits_restore"], false);
    new.run(["backup"]).exits(4);
}

#[test]
fn a_removed_folder_keeps_its_name_until_the_user_gives_it_away() {
    let cluster = backed_up();
    let owner = &cluster.owner;
    tree::write(cluster.dir.join("other/data/welcome"), "welcome");
    owner.run(["folder", "remove", "data"]).exits(0);
    assert_eq!(owner.json(["folder", "add", "other/data"])["name"], "data-2");
    owner.run(["folder", "remove", "data-2"]).exits(0);
    assert_eq!(owner.json(["folder", "add", "data"])["awaits_restore"], false);
    owner.run(["folder", "remove", "data"]).exits(0);
    owner.run(["folder", "add", "other/data", "--name", "data"]).exits(0);
}

#[test]
fn the_path_of_a_removed_folder_is_on_hold_on_a_new_computer() {
    let mut cluster = backed_up();
    tree::write(cluster.dir.join("letters/one"), "one");
    cluster.owner.run(["folder", "add", "letters"]).exits(0);
    cluster.owner.run(["folder", "remove", "data"]).exits(0);
    cluster.backup(4);
    cluster.owner.destroy();
    fs::remove_dir_all(&cluster.data).unwrap();
    tree::write(cluster.data.join("welcome"), "welcome");
    let new = cluster.recover("new", 0);
    assert_eq!(new.json(["folder", "add", "data"])["awaits_restore"], true);
}

#[test]
fn a_moved_folder_keeps_its_history_and_is_not_sent_again() {
    let cluster = backed_up();
    let owner = &cluster.owner;
    owner.run(["folder", "add", "data", "--weight", "2"]).exits(0);
    fs::rename(&cluster.data, cluster.dir.join("big")).unwrap();
    tree::write(cluster.data.join("other"), "other");
    owner.run(["folder", "add", "big", "--name", "data"]).exits(2).says("already names");
    owner.run(["folder", "move", "nothing", "big"]).exits(1).says("no folder");
    owner.run(["folder", "move", "data", "missing"]).exits(1);
    assert_eq!(owner.json(["folder", "move", "data", "big"])["weight"], 2.0);
    assert!(cluster.backup(4)["sent_bytes"].as_u64().unwrap() < 20_000);
    assert_eq!(owner.snapshots().len(), 2);
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.dir.join("big")));

    owner.run(["folder", "add", "data", "--name", "second"]).exits(0);
    owner.run(["folder", "move", "second", "big"]).exits(2).says("backed up already");
}

#[test]
fn packs_that_were_read_before_a_move_do_not_wait_for_the_old_path() {
    let mut cluster = Cluster::new(1, "backup.cache_size = '1MB'");
    cluster.owner.stop();
    cluster.holders[0].stop();
    tree::fill(&cluster.data, 1, 3, 1_000_000);
    tree::write(cluster.data.join("blurred"), tree::random(9, 1_000_000));
    cluster.backup(5);
    let moved = cluster.dir.join("pictures");
    fs::rename(&cluster.data, &moved).unwrap();
    fs::remove_file(moved.join("blurred")).unwrap();
    cluster.owner.run(["folder", "move", "data", "pictures"]).exits(0);
    cluster.holders[0].start();
    wait_until("it is restorable", || cluster.owner.run(["backup"]).code == 4);
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&moved));
}
