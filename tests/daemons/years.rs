//! Staying safe with nobody watching: audits, repair, recoding, retention, partings, guardians,
//! disks.

use std::fs;

use serde_json::json;

use crate::cluster::{Cluster, Node, Ran, wait_until};
use crate::tree::{self, write};

/// A month in a minute.
const FAST: &str = "maintenance.probe_interval = '200ms'\nmaintenance.audit_interval = '1s'\nmaintenance.peer_timeout = '2s'";

fn is_safe_without(owner: &Node, gone: &str) -> bool {
    owner.peer(gone)["gone"] == true && owner.folder()["state"] == "safe"
}

#[test]
fn every_holder_is_replaced_and_the_oldest_snapshot_still_restores() {
    let mut cluster = Cluster::new(4, FAST);
    tree::sample(&cluster.data);
    cluster.backup(0);
    let (first, oldest) = (tree::describe(&cluster.data), cluster.owner.snapshots()[0].clone());
    fs::remove_dir_all(&cluster.data).unwrap();
    tree::fill(&cluster.data, 5, 2, 300_000);
    cluster.backup(0);
    for index in 0..4 {
        cluster.holders[index].destroy();
        cluster.add_holder("1GB");
        wait_until("it is made up for", || {
            is_safe_without(&cluster.owner, &format!("h{index}"))
                && cluster.owner.status()["sending_bytes"] == 0
        });
        cluster.owner.run(["check", "--repair"]).exits(0);
    }
    cluster.owner.destroy();
    cluster.rescue(7, "back", &["--snapshot", &oldest]).exits(0);
    cluster.assert_restored("back", &first);
}

#[test]
fn repair_from_unchanged_files_downloads_nothing_and_sleep_causes_none() {
    let mut cluster = Cluster::new(
        4,
        "redundancy.k = 1\nmaintenance.probe_interval = '200ms'\nmaintenance.peer_timeout = '1h'",
    );
    tree::sample(&cluster.data);
    cluster.backup(0);
    let holding = cluster.holding();
    assert_eq!(holding.len(), 3);
    holding.iter().for_each(|index| cluster.holders[*index].stop());
    cluster.owner.run(["check", "--repair"]).exits(0).says("offline");
    assert_eq!((cluster.holding(), &cluster.owner.folder()["state"]), (holding, &json!("safe")));

    // With every holder gone, only the owner's own files can make the new fragments.
    cluster.owner.configure(&format!("redundancy.k = 1\n{FAST}"));
    let spare = (0..4).find(|index| cluster.holders[*index].fragments().is_empty()).unwrap();
    wait_until("the spare has it", || {
        cluster.holders[spare].stored_bytes() > 2_100_000
            && cluster.owner.folder()["state"] == "restorable"
    });
    cluster.rescue(spare, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));

    // When they return there is one copy more than needed, which is kept for their next holiday.
    (0..4).filter(|index| *index != spare).for_each(|index| cluster.holders[index].start());
    wait_until("they count again", || cluster.owner.folder()["n"] == 4);
    cluster.owner.run(["prune"]).exits(0);
    assert_eq!((cluster.holding().len(), &cluster.owner.folder()["state"]), (4, &json!("safe")));
}

#[test]
fn rows_that_a_looser_limit_does_not_need_are_trimmed() {
    let settings = "redundancy.k = 1\nmaintenance.audit_interval = '1s'\n\
                    maintenance.probe_interval = '200ms'";
    let cluster = Cluster::new(3, settings);
    tree::sample(&cluster.data);
    cluster.backup(0);
    assert_eq!(cluster.holding().len(), 3);
    cluster.owner.configure(&format!("{settings}\nredundancy.max_loss_probability = 1e-2"));
    wait_until("the surplus is trimmed", || {
        cluster.holding().len() == 2 && cluster.owner.folder()["state"] == "safe"
    });
}

#[test]
fn corruption_is_found_and_mended() {
    let mut cluster = Cluster::new(4, "redundancy.k = 2");
    tree::sample(&cluster.data);
    cluster.backup(0);
    cluster.owner.run(["check", "--read-data"]).exits(0).says("No damage");
    cluster.owner.stop();
    let damage = |cluster: &Cluster, index: usize| {
        cluster.holders[index].fragments().iter().for_each(|path| tree::corrupt(path))
    };
    let count = cluster.holders[0].fragments().len();
    damage(&cluster, 0);
    let report = cluster.owner.run(["check", "--json"]).exits(3).json();
    assert_eq!(
        (&report["damaged"], &report["holders"][0]["result"], &report["holders"][1]["result"]),
        (&json!(count), &json!("failed"), &json!("passed"))
    );
    damage(&cluster, 1);
    cluster.owner.run(["check", "--read-data", "--repair"]).exits(0).says("made up for");
    assert_eq!(cluster.owner.folder()["state"], "safe");

    // And unasked, by the daemon's audits.
    let sound: Vec<Vec<u8>> =
        cluster.holders[1].fragments().iter().map(|path| fs::read(path).unwrap()).collect();
    damage(&cluster, 1);
    cluster.owner.configure(&format!("redundancy.k = 2\n{FAST}"));
    cluster.owner.start();
    wait_until("it is mended", || {
        cluster.holders[1]
            .fragments()
            .iter()
            .filter_map(|path| fs::read(path).ok())
            .eq(sound.iter().cloned())
    });
    (2..4).for_each(|index| cluster.holders[index].destroy());
    cluster.rescue(0, "back", &[]).exits(0);
}

#[test]
fn a_holder_scrubs_its_own_store() {
    let mut cluster = Cluster::new(1, "");
    tree::sample(&cluster.data);
    cluster.backup(4);
    cluster.owner.stop();
    let fragments = cluster.holders[0].fragments();
    tree::corrupt(&fragments[0]);
    cluster.holders[0].stop();
    cluster.holders[0]
        .configure("maintenance.probe_interval = '1s'\nmaintenance.audit_interval = '100ms'");
    cluster.holders[0].start();
    wait_until("the damaged one is dropped", || cluster.holders[0].fragments() == fragments[1..]);
}

#[test]
fn going_from_three_friends_to_ten_cuts_storage_and_is_safe_throughout() {
    let mut cluster =
        Cluster::new(3, "maintenance.probe_interval = '500ms'\nmaintenance.audit_interval = '2s'");
    tree::fill(&cluster.data, 1, 5, 1_000_000);
    cluster.backup(0);
    assert!(cluster.stored_bytes() >= 15_000_000);
    (0..7).for_each(|_| cluster.add_holder("1GB"));
    wait_until("it is recoded", || {
        assert_eq!(cluster.owner.folder()["state"], "safe");
        // It may stop at 4 of 7 on the way, from which 5 of 8 would save too little.
        cluster.stored_bytes() <= 8_800_000
    });
    cluster.owner.destroy();
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}

#[test]
fn prune_repacks_and_the_reported_use_matches_the_disk() {
    let mut cluster = Cluster::new(4, "redundancy.k = 2\nhosting.delete_delay = '0s'");
    tree::fill(&cluster.data, 1, 10, 500_000);
    cluster.backup(0);
    (2..10).for_each(|number| {
        fs::remove_file(cluster.data.join(format!("1-{number:03}.bin"))).unwrap()
    });
    for number in 0..14 {
        write(cluster.data.join(format!("note {number}")), "small");
        cluster.backup(0);
    }
    let before = cluster.stored_bytes();
    cluster.owner.run(["prune", "--keep-last", "0"]).exits(2).says("would keep no snapshot");
    cluster
        .owner
        .run(["prune", "--keep-last", "2", "--dry-run"])
        .exits(0)
        .says("Would remove 13 snapshots");
    assert_eq!((cluster.owner.snapshots().len(), cluster.stored_bytes()), (15, before));

    // A holder that sleeps through it gets its share of the new packs, and its deletions, later.
    cluster.holders[3].stop();
    cluster.owner.run(["prune", "--keep-last", "2"]).exits(0);
    cluster.holders[3].start();
    wait_until("the space is free", || cluster.stored_bytes() < 2_100_000);
    cluster.owner.run(["prune"]).exits(0);
    for holder in &cluster.holders {
        assert!(holder.fragments().len() <= 6, "{:?}", holder.fragments());
        let records: u64 = tree::files(&holder.home.join("store"))
            .iter()
            .filter(|path| path.parent().unwrap().ends_with("records"))
            .map(|path| path.metadata().unwrap().len())
            .sum();
        assert_eq!(holder.peer("owner")["hosted_bytes"], holder.stored_bytes() + records);
    }
    cluster.owner.destroy();
    (0..2).for_each(|index| cluster.holders[index].destroy());
    cluster.rescue(3, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}

#[test]
fn the_daemon_applies_retention_unasked() {
    let rules = ["hourly", "daily", "weekly", "monthly", "yearly"]
        .map(|rule| format!("retention.{rule} = 0\n"))
        .concat();
    let cluster =
        Cluster::new(1, &format!("{FAST}\n{rules}retention.last = 2\nhosting.delete_delay = '1s'"));
    for seed in 0..4 {
        write(cluster.data.join("file"), tree::random(seed, 500_000));
        cluster.backup(4);
    }
    wait_until("two are left", || {
        cluster.owner.snapshots().len() == 2
            && cluster.holders[0].peer("owner")["hosted_bytes"].as_u64() < Some(1_100_000)
    });
}

#[test]
fn what_ransomware_forgets_and_prunes_comes_back_from_the_phrase() {
    let mut cluster = Cluster::new(4, "redundancy.k = 2");
    tree::sample(&cluster.data);
    cluster.backup(0);
    let (original, id) = (tree::describe(&cluster.data), cluster.owner.snapshots()[0].clone());
    let wipe = |cluster: &Cluster| {
        cluster.owner.run(["forget", &id]).exits(0);
        cluster.owner.run(["prune"]).exits(0).says("undelete");
        assert_eq!((cluster.owner.snapshots().len(), cluster.stored_bytes()), (0, 0));
    };
    wipe(&cluster);
    cluster.owner.run(["undelete"]).exits(0).says(&id);
    assert_eq!(cluster.owner.folder()["state"], "safe");

    wipe(&cluster);
    cluster.owner.destroy();
    fs::remove_dir_all(&cluster.data).unwrap();
    cluster.rescue(0, "back", &[]).exits(1).says("undelete");
    cluster.owner = Node::unset(&cluster.dir, "new", "");
    cluster
        .owner
        .run(["undelete", "--phrase-file", "phrase", "--from", &cluster.holders[1].contact()])
        .exits(0)
        .says(&id);
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &original);

    wipe(&cluster);
    cluster.holders.iter().for_each(|holder| {
        assert!(holder.json(["hosting", "purge"])["freed_bytes"].as_u64() > Some(1_000_000))
    });
    cluster.owner.run(["undelete"]).exits(0).says("no deleted snapshot");
}

#[test]
fn partings_from_either_side_move_the_data_first() {
    let mut cluster = Cluster::new(3, "redundancy.k = 1\nmaintenance.probe_interval = '200ms'");
    tree::sample(&cluster.data);
    cluster.backup(0);
    // With nowhere to move to, it stays, and both sides are warned.
    cluster.holders[0].run(["friend", "remove", "owner"]).exits(0).says("being removed");
    wait_until("the owner is warned", || {
        cluster.owner.status()["warnings"].to_string().contains("h0 is taking space back")
    });
    cluster.owner.run(["check", "--repair"]);
    assert_eq!(
        (cluster.holding().len(), &cluster.owner.folder()["state"]),
        (3, &json!("restorable"))
    );
    cluster.holders[0].run(["status"]).says("owner is being removed");
    cluster.add_holder("1GB");
    wait_until("it has moved", || {
        cluster.holding() == [1, 2, 3] && cluster.holders[0].peer("owner").is_null()
    });

    (0..2).for_each(|_| cluster.add_holder("1GB"));
    cluster.owner.run(["friend", "remove", "h1"]).exits(0);
    cluster.holders[2].run(["friend", "quota", "owner", "1MB"]).exits(0).says("to move the excess");
    wait_until("both have moved", || {
        cluster.owner.peer("h1").is_null() && cluster.holders[2].stored_bytes() < 1_000_000
    });
    wait_until("it is safe", || cluster.owner.folder()["state"] == "safe");
    assert!(cluster.holders[1].fragments().is_empty());
}

#[test]
fn what_is_not_moved_is_dropped_after_the_grace_period() {
    let mut cluster =
        Cluster::new(1, "hosting.grace_period = '1s'\nmaintenance.probe_interval = '200ms'");
    tree::sample(&cluster.data);
    cluster.backup(4);
    cluster.owner.stop();
    cluster.holders[0].run(["friend", "quota", "owner", "1MB"]).exits(0);
    wait_until("it fits", || (1..1_000_000).contains(&cluster.holders[0].stored_bytes()));
}

/// Backs up at 2 of 4, and with the owner off loses three of those four, one after another.
fn outlive_three_holders(has_guardian: bool) -> (Cluster, Ran) {
    let mut cluster = Cluster::new(4, &format!("redundancy.k = 2\n{FAST}"));
    tree::sample(&cluster.data);
    cluster.backup(0);
    (0..4).for_each(|_| cluster.add_holder("1GB"));
    if has_guardian {
        cluster.owner.run(["friend", "guardian", "h7"]).exits(0);
    }
    cluster.owner.run(["check"]).exits(0);
    cluster.owner.destroy();
    assert_eq!(cluster.holding(), [0, 1, 2, 3]);
    let packs = cluster.holders[0].fragments().len();
    for index in 0..3 {
        cluster.holders[index].destroy();
        let is_whole = || {
            cluster.holders.iter().filter(|holder| holder.fragments().len() == packs).count() == 4
        };
        has_guardian.then(|| wait_until("the guardian has made up for it", is_whole));
    }
    let restored = cluster.rescue(3, "back", &["--wait", "0s"]);
    (cluster, restored)
}

#[test]
fn a_guardian_keeps_a_backup_alive_while_its_owner_is_away() {
    let (cluster, restored) = outlive_three_holders(true);
    restored.exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
    assert!(tree::files(&cluster.holders[7].home.join("cache")).is_empty());
    let report = cluster.recover("new", 3).json(["check", "--read-data"]);
    assert_eq!((&report["damaged"], &report["lost_snapshots"]), (&json!(0), &json!([])));
}

#[test]
fn without_a_guardian_the_same_losses_are_fatal_and_restore_says_so() {
    outlive_three_holders(false)
        .1
        .exits(1)
        .says("too few of its holders are online")
        .says("h0, h1 and h2");
}

#[test]
fn a_disk_is_a_holder_before_the_first_friend_and_may_be_unplugged() {
    let mut cluster = Cluster::new(0, FAST);
    let (usb, drawer) = (cluster.dir.join("usb"), cluster.dir.join("drawer"));
    cluster.owner.run(["disk", "add", "usb"]).exits(1).says("No such file");
    fs::create_dir(&usb).unwrap();
    cluster.owner.run(["disk", "add", "usb"]).exits(0);
    tree::sample(&cluster.data);
    cluster.owner.run(["backup"]).exits(4).says("in the same house");
    assert_eq!(cluster.owner.folder()["loss_probability"], 1.0);
    cluster.owner.run(["disk", "add", "usb", "--off-site"]).exits(0);
    assert!(cluster.owner.folder()["loss_probability"].as_f64() < Some(0.02));

    fs::rename(&usb, &drawer).unwrap();
    fs::create_dir(&usb).unwrap();
    (0..4).for_each(|_| cluster.add_holder("1GB"));
    write(cluster.data.join("while it was unplugged"), "1");
    cluster.backup(0);
    assert_eq!(usb.read_dir().unwrap().count(), 0);
    fs::rename(&drawer, &usb).unwrap();
    cluster.backup(0);

    cluster.owner.destroy();
    cluster.holders.iter_mut().for_each(Node::destroy);
    fs::rename(&usb, &drawer).unwrap();
    Node::unset(&cluster.dir, "new", "")
        .run(["restore", "--phrase-file", "phrase", "--from", "drawer", "--target", "back"])
        .exits(0);
    cluster.assert_restored("back/data", &tree::describe(&cluster.data));
}

#[test]
fn a_copy_that_a_disk_cannot_read_is_made_again() {
    let cluster = Cluster::new(0, "");
    tree::sample(&cluster.data);
    fs::create_dir(cluster.dir.join("usb")).unwrap();
    cluster.owner.run(["disk", "add", "usb"]).exits(0);
    cluster.backup(4);
    let largest = tree::files(&cluster.dir.join("usb"))
        .into_iter()
        .max_by_key(|path| path.metadata().unwrap().len());
    let (path, sound) = largest.map(|path| (path.clone(), fs::read(path).unwrap())).unwrap();
    // It is listed, and every read of it fails.
    fs::remove_file(&path).unwrap();
    std::os::unix::fs::symlink(&path, &path).unwrap();
    cluster.owner.run(["check", "--read-data", "--repair"]).exits(0).says("made up for");
    assert!(fs::read(&path).unwrap() == sound);

    // With nothing to make it from, it is left where it is and no longer counts.
    fs::remove_dir_all(&cluster.data).unwrap();
    cluster.owner.run(["prune"]).exits(0);
    fs::remove_file(&path).unwrap();
    std::os::unix::fs::symlink(&path, &path).unwrap();
    cluster.owner.run(["check", "--read-data", "--repair"]).exits(3);
    assert!(path.is_symlink() && cluster.owner.folder()["state"] == "damaged");
}

#[test]
fn a_nearly_full_quota_is_repacked() {
    let mut cluster = Cluster::new(0, "hosting.delete_delay = '0s'");
    cluster.add_holder("5MB");
    for number in 0..7 {
        write(cluster.data.join(number.to_string()), tree::random(number, 600_000));
    }
    cluster.backup(4);
    for number in 1..7 {
        fs::remove_file(cluster.data.join(number.to_string())).unwrap();
    }
    cluster.backup(4);
    cluster.owner.run(["prune", "--keep-last", "1"]).exits(0);
    wait_until("the room is back", || cluster.stored_bytes() < 1_000_000);
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}
