//! Restoring gives the exact bytes or names what it could not, and stays inside its target.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::Value;

use crate::cluster::{Cluster, Tmpfs, has_own_mounts};
use crate::tree::{self, write};

#[test]
fn nothing_that_differs_is_replaced_unless_asked_and_nothing_outside_changes() {
    let cluster = Cluster::new(1, "");
    tree::sample(&cluster.data);
    cluster.backup(4);
    let (back, outside) = (cluster.dir.join("back"), cluster.dir.join("outside"));
    write(outside.join("precious"), "keep");
    write(back.join("letters/dear diary.txt"), "my newer draft");
    write(back.join("unrelated"), "mine");
    symlink(&outside, back.join("photos")).unwrap();
    symlink(outside.join("precious"), back.join("letters/empty")).unwrap();
    fs::hard_link(outside.join("precious"), back.join("run.sh")).unwrap();
    let (before, untouched) = (tree::describe(&back), tree::describe(&outside));

    cluster
        .restore("back", &["--dry-run", "--overwrite"])
        .exits(0)
        .says("replace  run.sh")
        .says("create   photos/2024/1-000.bin");
    cluster.restore("not made", &["--dry-run"]).exits(0).says("Would restore 7 files");
    tree::assert_same(&tree::describe(&back), &before);
    assert!(!cluster.dir.join("not made").exists());

    let report = cluster.restore("back", &["--json"]).exits(3).says("--overwrite").json();
    let named: Vec<&Value> = report["failed"]["named"]
        .as_array()
        .unwrap()
        .iter()
        .map(|problem| &problem["path"])
        .collect();
    assert_eq!(named, ["letters/dear diary.txt", "letters/empty", "photos", "run.sh"]);
    assert_eq!(fs::read_to_string(back.join("letters/dear diary.txt")).unwrap(), "my newer draft");

    cluster.restore("back", &["--overwrite"]).exits(0);
    tree::assert_same(&tree::describe(&outside), &untouched);
    let mut restored = tree::describe(&back);
    assert!(restored.remove(std::path::Path::new("unrelated")).is_some());
    tree::assert_same(&restored, &tree::describe(&cluster.data));
}

#[test]
fn a_pack_beyond_recovery_costs_only_its_own_files() {
    let cluster = Cluster::new(3, "redundancy.k = 2");
    tree::fill(&cluster.data, 1, 12, 3_500_000);
    cluster.backup(4);
    let largest = cluster.holders[0]
        .fragments()
        .into_iter()
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap();
    let pack = largest.file_name().unwrap().to_str().unwrap()[..64].to_owned();
    fs::remove_file(largest).unwrap();
    tree::corrupt(
        &cluster.holders[1]
            .fragments()
            .into_iter()
            .find(|path| path.to_str().unwrap().contains(&pack))
            .unwrap(),
    );

    let report = cluster
        .rescue(0, "back", &["--json"])
        .exits(3)
        .says("too few of its fragments are left")
        .says("h1 sent wrong bytes")
        .json();
    let (lost, restored) = (
        report["failed"]["named"].as_array().unwrap(),
        tree::count_exact(&cluster.dir.join("back"), &cluster.data),
    );
    assert!((4..=7).contains(&lost.len()) && restored + lost.len() == 12, "{report}");
    assert_eq!(tree::files(&cluster.dir.join("back")).len(), restored);
    assert!(
        lost.iter().all(|problem| !cluster
            .dir
            .join("back")
            .join(problem["path"].as_str().unwrap())
            .exists())
    );

    // The owner still has the files, so its next check mends the backup.
    cluster.owner.run(["check", "--read-data", "--repair"]).exits(0);
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}

#[test]
fn a_full_target_gives_one_error_and_a_second_run_goes_on() {
    if !has_own_mounts() {
        return;
    }
    let cluster = Cluster::new(1, "");
    tree::fill(&cluster.data, 1, 40, 200_000);
    tree::fill(&cluster.data, 2, 2, 6_000_000);
    cluster.backup(4);
    let disk = Tmpfs::mount(cluster.dir.join("small"), "12m");
    let ran =
        cluster.rescue(0, "small/back", &[]).exits(1).says("No space left").says("run this again");
    assert_eq!(ran.err.lines().count(), 1, "{}", ran.err);
    let whole = tree::count_exact(&disk.0.join("back"), &cluster.data);
    disk.resize("24m");
    assert_eq!(cluster.rescue(0, "small/back", &["--json"]).exits(0).json()["unchanged"], whole);
    cluster.assert_restored("small/back", &tree::describe(&cluster.data));
}

#[test]
fn one_small_file_does_not_fetch_the_backup() {
    let cluster = Cluster::new(1, "");
    tree::fill(&cluster.data.join("films"), 1, 6, 10_000_000);
    cluster.backup(4);
    write(cluster.data.join("notes/to do [1].txt"), "milk");
    cluster.backup(4);
    let read = || {
        fs::read_to_string(format!("/proc/{}/io", cluster.holders[0].pid()))
            .unwrap()
            .split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    let before = read();
    for (target, pattern) in
        [("a", "*.txt"), ("b", "notes"), ("c", "notes/to do [1].txt"), ("d", "/**/to*")]
    {
        cluster.rescue(0, target, &["--include", pattern]).exits(0);
        assert_eq!(
            tree::files(&cluster.dir.join(target)),
            [cluster.dir.join(target).join("notes/to do [1].txt")]
        );
        assert!(!cluster.dir.join(target).join("films").exists());
    }
    assert!(read() - before < 1_000_000);
    cluster
        .rescue(0, "none", &["--include", "/*.txt"])
        .exits(1)
        .says("nothing in the snapshot matches");
}

#[test]
fn the_newest_record_among_reachable_friends_wins() {
    let mut cluster = Cluster::new(3, "");
    tree::sample(&cluster.data);
    cluster.backup(0);
    cluster.holders[0].stop();
    write(cluster.data.join("newer"), "h0 has never heard of this");
    cluster.backup(4);
    cluster.owner.destroy();
    cluster.holders[0].start();
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}

#[test]
fn an_older_record_is_used_when_the_newest_catalog_is_lost() {
    let mut cluster = Cluster::new(2, "redundancy.k = 2");
    tree::sample(&cluster.data);
    cluster.backup(4);
    let (first, old) = (tree::describe(&cluster.data), cluster.holders[0].fragments());
    write(cluster.data.join("newer"), "lost");
    cluster.backup(4);
    cluster.owner.destroy();
    cluster.holders[0]
        .fragments()
        .iter()
        .filter(|path| !old.contains(path))
        .for_each(|path| fs::remove_file(path).unwrap());
    cluster.rescue(1, "back", &[]).exits(3).says("cannot be listed");
    cluster.assert_restored("back", &first);
}

#[test]
fn ls_diff_and_find_look_inside_snapshots() {
    let cluster = Cluster::new(1, "");
    tree::sample(&cluster.data);
    cluster.backup(4);
    write(cluster.data.join("letters/dear diary.txt"), "short");
    write(cluster.data.join("new/file"), "1");
    fs::remove_file(cluster.data.join("latest")).unwrap();
    tree::chmod(cluster.data.join("run.sh"), 0o700);
    cluster.backup(4);
    let column = |rows: Value, key: &str| {
        rows.as_array()
            .unwrap()
            .iter()
            .map(|row| row[key].to_string().replace('"', ""))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let ids = cluster.owner.snapshots();

    assert_eq!(column(cluster.owner.json(["ls", &ids[0], "letters/"]), "size"), "15500, 0");
    assert_eq!(
        column(cluster.owner.json(["ls", "--shallow"]), "path"),
        "letters, new, nothing, photos, run.sh"
    );
    assert_eq!(
        column(cluster.owner.json(["diff"]), "path"),
        "latest, letters/dear diary.txt, new, new/file, run.sh"
    );
    assert_eq!(
        column(cluster.owner.json(["diff", &ids[0], &ids[1]]), "change"),
        "removed, modified, added, added, metadata"
    );
    assert_eq!(
        column(cluster.owner.json(["find", "DIARY"]), "snapshot"),
        format!("{}, {}", ids[1], ids[0])
    );
    assert_eq!(column(cluster.owner.json(["find", "*1.bin"]), "path"), "photos/2024/1-001.bin");
    cluster.owner.run(["ls", "ffffffffff"]).exits(1).says("p2pbackup snapshots");
}
