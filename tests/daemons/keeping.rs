//! What stays in the snapshots and what goes: pins, sudden damage, `expunge` and dry runs.

use std::fs;

use serde_json::Value;

use crate::cluster::{Cluster, wait_until};
use crate::tree::{self, fill, write};

#[track_caller]
fn assert_about(expected: &Value, real: &Value) {
    let [expected, real] = [expected, real].map(|report| report["freed_bytes"].as_f64().unwrap());
    assert!(real > 500_000.0 && (expected / real - 1.0).abs() < 0.1, "{expected} {real}");
}

#[test]
fn a_pin_keeps_a_snapshot_also_after_recover() {
    let mut cluster = Cluster::new(1, "");
    for text in ["one", "two", "three"] {
        write(cluster.data.join("diary"), text);
        cluster.backup(4);
    }
    let ids = cluster.owner.snapshots();
    cluster.owner.run(["pin", &ids[0], "--note", "taxes\n2025"]).exits(0);
    cluster.owner.run(["forget", &ids[0]]).exits(1).says("unpin");
    cluster.owner.destroy();
    let new = cluster.recover("new", 0);
    new.run(["prune", "--keep-last", "1"]).exits(0);
    assert_eq!(new.snapshots(), [&ids[0][..], &ids[2]]);
    new.run(["snapshots"]).says("(pinned: taxes\\n2025)");
    assert_eq!(new.json(["unpin", &ids[0]])["pinned"], false);
    new.run(["prune", "--keep-last", "1"]).exits(0);
    assert_eq!(new.snapshots(), [&ids[2][..]]);
}

#[test]
fn losing_most_files_raises_an_alert_and_pins_the_snapshot_before_but_tidying_does_not() {
    let settings =
        "maintenance.probe_interval = '200ms'\nhooks.on_alert = 'echo $P2PBACKUP_EVENT >> events'";
    let cluster = Cluster::new(1, settings);
    let write_all = |folder: &str, ending: &str, start: &[u8], seed: u64| {
        for number in 0..20 {
            let contents = [start, &tree::random(seed + number, 3000)].concat();
            write(cluster.data.join(format!("{folder}/{number}.jpg{ending}")), contents);
        }
    };
    let damage = || cluster.backup(4)["folders"][0]["before_damage"].clone();
    const JPEG: &[u8] = b"\xff\xd8\xff\xe0";
    write(cluster.data.join("stays"), "1");
    write_all("camera", "", JPEG, 0);
    cluster.backup(4);
    fs::rename(cluster.data.join("camera"), cluster.data.join("sorted")).unwrap();
    assert_eq!(damage(), Value::Null);
    write_all("sorted", "", JPEG, 100);
    assert_eq!(damage(), Value::Null);
    write(cluster.data.join(".p2pbackupignore"), "sorted");
    assert_eq!(damage(), Value::Null);
    fs::remove_file(cluster.data.join(".p2pbackupignore")).unwrap();

    for (number, ending, note) in [(1, "", "turned into noise"), (2, ".locked", "vanished")] {
        fs::remove_dir_all(cluster.data.join("sorted")).unwrap();
        write_all("sorted", "", JPEG, 100);
        let good = cluster.backup(4)["folders"][0]["snapshot"].as_str().unwrap().to_owned();
        fs::remove_dir_all(cluster.data.join("sorted")).unwrap();
        write_all("sorted", ending, b"", 200 * number);
        (0..20).for_each(|marker| write(cluster.data.join(format!("sorted/{marker}.lock")), ""));
        let pinned = damage();
        assert!(pinned["id"] == good && pinned["note"] == format!("20 of 21 files {note}"));
        let alerts = || fs::read_to_string(cluster.dir.join("events")).unwrap_or_default();
        wait_until("the alert", || alerts().matches("suspicious").count() == number as usize);
        cluster.backup(4);
        cluster.owner.run(["prune", "--keep-last", "1"]).exits(0);
        assert!(cluster.owner.snapshots().contains(&good));
        cluster.owner.run(["status"]).says("Look at data").says(&format!("p2pbackup unpin {good}"));
        // The markers go first, or their loss would be the next alarm.
        (0..20).for_each(|it| {
            fs::remove_file(cluster.data.join(format!("sorted/{it}.lock"))).unwrap()
        });
        cluster.backup(4);
    }
}

#[test]
fn a_dry_prune_counts_the_room_that_repacking_frees() {
    let cluster = Cluster::new(1, "");
    fill(&cluster.data, 1, 3, 1_000_000);
    cluster.backup(4);
    (0..2).for_each(|number| {
        fs::remove_file(cluster.data.join(format!("1-00{number}.bin"))).unwrap()
    });
    cluster.backup(4);
    let dry = cluster.owner.json(["prune", "--keep-last", "1", "--dry-run"]);
    assert_about(&dry, &cluster.owner.json(["prune", "--keep-last", "1"]));
}

#[test]
fn expunge_takes_one_file_out_of_every_snapshot_and_frees_its_room() {
    let cluster = Cluster::new(3, "");
    fill(&cluster.data.join("photos"), 1, 8, 500_000);
    let secret = cluster.data.join("photos/secret");
    for seed in 0..2 {
        write(&secret, tree::random(seed, 300_000));
        write(cluster.data.join("diary"), seed.to_string());
        cluster.backup(0);
    }
    let before = cluster.owner.json(["snapshots"]);
    cluster.owner.run(["pin", before[0]["id"].as_str().unwrap()]).exits(0);
    let stored = cluster.stored_bytes();
    cluster.owner.run(["expunge", "data"]).exits(2);
    cluster.owner.run(["expunge", "data/photos/secret", "--dry-run"]).exits(0).says("still on");
    let dry = cluster.owner.json(["expunge", "data/photos/secret", "--dry-run"]);
    assert_eq!(cluster.stored_bytes(), stored);

    fs::remove_file(&secret).unwrap();
    assert_about(&dry, &cluster.owner.json(["expunge", "data/photos/secret"]));
    wait_until("holders let it go", || cluster.stored_bytes() < stored - 3 * 580_000);
    assert_eq!(cluster.owner.json(["find", "secret"]).to_string(), "[]");
    let after = cluster.owner.json(["snapshots"]);
    assert_eq!((after.as_array().unwrap().len(), &after[0]["pinned"]), (2, &true.into()));
    for number in 0..2 {
        assert_eq!(after[number]["time"], before[number]["time"]);
        let target = number.to_string();
        cluster.rescue(0, &target, &["--snapshot", after[number]["id"].as_str().unwrap()]).exits(0);
        let back = cluster.dir.join(&target);
        assert_eq!(tree::count_exact(&back.join("photos"), &cluster.data.join("photos")), 8);
        assert_eq!(fs::read_to_string(back.join("diary")).unwrap(), target);
    }
    cluster.owner.run(["undelete"]).exits(0);
    cluster.owner.run(["restore", "data/photos/secret"]).exits(0);
    assert_eq!(fs::read(&secret).unwrap(), tree::random(1, 300_000));
}
