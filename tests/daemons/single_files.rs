//! Getting one file back by the path that its user knows.

use std::fs;
use std::os::unix::fs::symlink;

use crate::cluster::{Cluster, Ran};
use crate::tree::{self, write};

/// The letter has had three versions, of which the third is the first again, and is deleted now.
fn with_history() -> Cluster {
    let cluster = Cluster::new(1, "");
    write(cluster.data.join("stays"), "here");
    for text in ["one", "two", "two", "one"] {
        write(cluster.data.join("papers [old]/letter.txt"), text);
        cluster.backup(4);
    }
    fs::remove_dir_all(cluster.data.join("papers [old]")).unwrap();
    cluster.backup(4);
    cluster
}

const LETTER: &str = "data/papers [old]/letter.txt";

#[test]
fn a_deleted_file_is_found_listed_and_read_however_its_path_is_typed() {
    let cluster = with_history();
    let ids = cluster.owner.snapshots();
    let deleted = cluster.owner.json(["find", "--deleted"]);
    assert_eq!(deleted.as_array().unwrap().len(), 2);
    assert!(deleted[1]["path"] == "papers [old]/letter.txt" && deleted[1]["snapshot"] == ids[3]);
    assert_eq!(cluster.owner.json(["find", "--deleted", "stays"]).to_string(), "[]");
    let versions = cluster.owner.json(["versions", LETTER]);
    let snapshots: Vec<_> =
        versions.as_array().unwrap().iter().map(|row| &row["snapshot"]).collect();
    assert_eq!(snapshots, [&ids[3], &ids[2]]);

    symlink("data", cluster.dir.join("link")).unwrap();
    let full = cluster.dir.join(LETTER).display().to_string();
    for (from, typed) in [
        ("", &full[..]),
        ("", "~/data/papers [old]/letter.txt"),
        ("", "link/papers [old]/letter.txt"),
        ("data", "./papers [old]//letter.txt"),
        ("owner", "../data/papers [old]/letter.txt"),
        ("owner", LETTER),
        ("owner", "papers [old]/letter.txt"),
    ] {
        let mut cat = cluster.owner.command(["cat", typed]);
        cat.current_dir(cluster.dir.join(from)).env("HOME", &*cluster.dir);
        assert_eq!(Ran::of(&mut cat).exits(0).out, "one", "{typed}");
    }
    assert_eq!(
        cluster.owner.json(["cat", LETTER, "--snapshot", &ids[1]])["content_base64"],
        "dHdv"
    );
    cluster.owner.run(["cat", "data/nothing"]).exits(1).says("no snapshot has");
    cluster.owner.run(["cat", "data"]).exits(2).says("is a folder");
}

#[test]
fn a_file_goes_back_to_its_place_and_what_it_replaces_is_kept() {
    let cluster = with_history();
    let second = &cluster.owner.snapshots()[1];
    let text =
        |name: &str| fs::read_to_string(cluster.data.join("papers [old]").join(name)).unwrap();
    cluster.owner.run(["restore", LETTER]).exits(0);
    assert_eq!(text("letter.txt"), "one");
    write(cluster.dir.join(LETTER), "unsaved work");
    cluster.owner.run(["restore", LETTER]).exits(3).says("--in-place");
    let before = tree::describe(&cluster.data);
    let dry = cluster.owner.json(["restore", LETTER, "--in-place", "--dry-run"]);
    tree::assert_same(&tree::describe(&cluster.data), &before);
    assert_eq!(cluster.owner.json(["restore", LETTER, "--in-place"])["kept"], dry["kept"]);
    cluster.owner.run(["restore", LETTER, "--in-place", "--snapshot", second]).exits(0);
    assert_eq!(
        ["letter.txt", "letter (before restore).txt", "letter (before restore 2).txt"].map(text),
        ["two", "unsaved work", "one"]
    );
}

#[test]
fn paths_come_back_from_the_phrase_alone_and_namesakes_stay_apart() {
    let cluster = Cluster::new(1, "");
    for name in ["a/notes", "b/notes", "b/deep/x", "other"] {
        write(cluster.data.join(name), name);
    }
    cluster.backup(4);
    let paths = ["data/a/notes", "data/b/notes", "data/b/deep/"];
    cluster.rescue(0, "back", &paths).exits(0);
    let found = tree::files(&cluster.dir.join("back"));
    let expected = ["data/a/notes", "data/b/notes", "deep/x"];
    assert_eq!(found, expected.map(|path| cluster.dir.join("back").join(path)));
}

#[test]
fn a_snapshot_can_be_named_by_a_date() {
    let cluster = Cluster::new(1, "");
    write(cluster.data.join("diary"), "early");
    cluster.backup(4);
    let then = cluster.owner.json(["snapshots"])[0]["time"].as_str().unwrap().to_owned();
    write(cluster.data.join("diary"), "late");
    crate::cluster::wait_until("a second has passed", || {
        cluster.backup(4)["folders"][0]["time"] != then
    });
    // The backups of that same second are not in doubt here.
    let rows = cluster.owner.json(["snapshots"]);
    for row in rows.as_array().unwrap().iter().skip(1).filter(|row| row["time"] == then) {
        cluster.owner.run(["forget", row["id"].as_str().unwrap()]).exits(0);
    }
    assert_eq!(cluster.owner.run(["cat", "data/diary", "--at", &then]).exits(0).out, "early");
    assert_eq!(cluster.owner.run(["cat", "data/diary", "--at", "today"]).exits(0).out, "late");
    assert_eq!(cluster.owner.json(["ls", &then])[0]["size"], 5);
    assert_eq!(cluster.owner.json(["diff", &then, "latest"])[0]["change"], "modified");
    cluster.rescue(0, "back", &["--snapshot", &then]).exits(0);
    assert_eq!(fs::read(cluster.dir.join("back/diary")).unwrap(), b"early");
    cluster.restore("none", &["--at", "2 days ago"]).exits(1).says("no snapshot from before");
    cluster
        .owner
        .run(["restore", "data/diary", "--at", "2001-01-01"])
        .exits(1)
        .says("first backed");
    cluster.owner.run(["restore", "data/diary", "--at", "teatime"]).exits(2).says("is not a time");
}

#[test]
fn a_path_means_the_folder_that_is_there_now() {
    let cluster = Cluster::new(1, "");
    write(cluster.data.join("notes"), "archived");
    cluster.backup(4);
    fs::rename(&cluster.data, cluster.dir.join("archive")).unwrap();
    cluster.owner.run(["folder", "move", "data", "archive"]).exits(0);
    assert_eq!(cluster.owner.run(["cat", "./data/notes"]).exits(0).out, "archived");
    write(cluster.data.join("notes"), "new");
    cluster.owner.run(["folder", "add", "data", "--name", "new"]).exits(0);
    cluster.backup(4);
    cluster.owner.run(["backup", "data"]).exits(4);
    assert_eq!(cluster.owner.run(["cat", "./data/notes"]).exits(0).out, "new");
    cluster.owner.run(["expunge", "./data/notes"]).exits(0);
    assert_eq!(cluster.owner.json(["versions", "archive/notes"])[0]["current"], true);
}

#[test]
fn what_a_restore_does_not_bring_is_mentioned() {
    let mut cluster = with_history();
    cluster.owner.run(["restore", "data"]).exits(0).says("had 1 file more in older snapshots");
    cluster.holders[0].stop();
    write(cluster.data.join("stays"), "edited");
    cluster.backup(5);
    cluster.owner.run(["versions", "data/stays"]).exits(0).says("has not reached your holders");
}

#[test]
fn one_file_put_back_while_its_disk_is_unplugged_does_not_pass_for_the_whole_folder() {
    let cluster = Cluster::new(1, "");
    for name in ["a", "b", "c"] {
        tree::write(cluster.data.join(name), name);
    }
    cluster.backup(4);
    let unplugged = cluster.dir.join("unplugged");
    std::fs::rename(&cluster.data, &unplugged).unwrap();
    cluster.owner.run(["restore", "data/a"]).exits(0).says("the rest of data is missing");
    cluster.owner.run(["backup"]).says("has not been restored in full");
    assert_eq!(cluster.stored_files(), ["a", "b", "c"]);

    std::fs::remove_dir_all(&cluster.data).unwrap();
    std::fs::rename(&unplugged, &cluster.data).unwrap();
    cluster.backup(4);
}
