//! A host's own disk: the cap, the floor of free space, and offers that do not fit.

use std::fs::write;

use crate::cluster::{Cluster, Node, Tmpfs, has_own_mounts, wait_until};
use crate::tree;

fn warns(node: &Node, words: &str) -> bool {
    node.status()["warnings"].to_string().contains(words)
}

#[test]
fn the_cap_counts_a_friend_who_is_asleep_and_lowering_it_loses_nothing() {
    let mut cluster = Cluster::new(1, "hosting.max_size = '8MB'");
    write(cluster.data.join("first"), tree::random(1, 5_000_000)).unwrap();
    cluster.backup(4);
    let stored = tree::describe(&cluster.data);
    cluster.owner.stop();

    let mut other = Node::new(&cluster.dir, "other", "");
    tree::fill(&cluster.dir.join("theirs"), 2, 1, 5_000_000);
    other.start_with(&["theirs"]);
    let code = cluster.holders[0].json(["invite", "--quota", "1GB"])["code"].clone();
    cluster.holders[0].stop();
    cluster.holders[0].start();
    other.run(["join", code.as_str().unwrap()]).exits(0).says("offers you 3.0 MB");
    other.run(["backup", "--wait", "5s"]).exits(5).says("full, though your quota is not");
    assert!(cluster.holders[0].stored_bytes() <= 8_000_000);
    other.run(["friend", "list"]).says("room for only");
    assert!(warns(&cluster.holders[0], "they may use 8.0 MB in all (`max_size`); raise that"));
    cluster.holders[0].run(["doctor"]).says("friends can store only");
    cluster.holders[0].run(["invite"]).says("It offers 1.0 GB").says("room for only");

    cluster.holders[0].configure("hosting.max_size = '1GB'");
    wait_until("the warning goes", || !warns(&cluster.holders[0], "max_size"));
    wait_until("there is room", || other.run(["backup"]).code == 4);

    cluster.holders[0].configure("hosting.max_size = '1MB'");
    wait_until("the warning is back", || warns(&cluster.holders[0], "max_size"));
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &stored);
}

#[test]
fn the_cap_does_not_count_a_store_that_is_gone() {
    let mut cluster = Cluster::new(1, "hosting.max_size = '8MB'");
    tree::fill(&cluster.data, 1, 1, 5_000_000);
    cluster.backup(4);
    cluster.owner.stop();
    let host = &cluster.holders[0];
    std::fs::remove_dir_all(host.home.join("store")).unwrap();
    let mut other = Node::new(&cluster.dir, "other", "");
    other.start_with(&["data"]);
    host.run(["hosting", "reset"]).exits(0);
    host.run(["invite", "--quota", "1MB"]).exits(0).says("room for only 8.0 MB");
    other.pair_with(host, "1GB");
    other.run(["backup"]).exits(4);
}

#[test]
fn friends_leave_the_floor_free_but_the_users_own_disk_is_used_up() {
    if !has_own_mounts() {
        return;
    }
    let mut cluster = Cluster::new(0, "hosting.keep_free = '50MB'");
    let disk = Tmpfs::mount(cluster.dir.join("disk"), "60m");
    cluster.holder_settings = "hosting.keep_free = '50MB'\nhosting.path = '../disk'".into();
    cluster.add_holder("1GB");
    tree::fill(&cluster.data, 1, 20, 1_000_000);
    assert_ne!(cluster.owner.run(["backup", "--wait", "5s"]).code, 4);
    let left = rustix::fs::statvfs(&disk.0).unwrap();
    assert!(left.f_bavail * left.f_frsize > 49_000_000);
    assert!(warns(&cluster.holders[0], "50.0 MB of the disk is to stay free"));

    let _own = Tmpfs::mount(cluster.dir.join("usb"), "60m");
    cluster.owner.run(["disk", "add", "usb"]).exits(0);
    cluster.backup(4);
    assert!(cluster.owner.peer("usb")["holds_bytes"].as_u64().unwrap() > 20_000_000);
}

#[test]
fn by_default_a_twentieth_of_the_disk_stays_free() {
    if !has_own_mounts() {
        return;
    }
    let cluster = Cluster::new(0, "");
    let _disk = Tmpfs::mount(cluster.dir.join("disk"), "1000000000");
    let host = Node::new(&cluster.dir, "host", "hosting.path = '../disk'");
    host.run(["invite", "--quota", "1GB"]).exits(0).says("room for only 950.0 MB");
}

#[test]
fn offers_that_do_not_fit_and_sizes_with_no_unit_get_a_warning() {
    let cluster = Cluster::new(1, "hosting.max_size = '1.5GB'");
    let owner = &cluster.owner;
    assert!(owner.json(["invite", "--quota", "400MB"])["room_warning"].is_null());
    owner.run(["invite", "--quota", "600MB"]).exits(0).says("room for only 1.5 GB");
    owner.run(["friend", "quota", "h0", "2GB"]).exits(0).says("room for only 1.5 GB");

    owner.run(["invite", "--quota", "50"]).exits(0).says("you may mean 50GB");
    owner.run(["plan", "--size", "300", "--friends", "5"]).says("you may mean 300GB");
    for meant in ["0", "50B", "50000000"] {
        assert!(!owner.run(["friend", "quota", "h0", meant]).exits(0).err.contains("no unit"));
    }
    owner.configure("hosting.max_size = 50\nretention.last = 50");
    wait_until("status says so", || warns(owner, "`max_size` in the settings: 50 has no unit"));
    assert!(!warns(owner, "`last`"));
}

#[test]
fn hosting_stop_says_that_it_is_safe_only_once_the_data_is_elsewhere() {
    let mut cluster = Cluster::new(3, "maintenance.probe_interval = '1s'");
    tree::fill(&cluster.data, 1, 3, 300_000);
    cluster.backup(0);
    cluster.owner.stop();
    cluster.holders[0].run(["hosting", "stop"]).says("Do not uninstall").says("owner");
    cluster.holders[0].stop();
    cluster.holders[0].start();
    let waiting = cluster.holders[0].spawn(["hosting", "stop", "--wait"]);

    cluster.owner.start();
    cluster.add_holder("1GB");
    waiting.finish().exits(0).says("safe to uninstall");
    cluster.holders[0].destroy();
    assert_eq!(cluster.owner.folder()["state"], "safe");
    cluster.holders[1].destroy();
    cluster.holders[2].destroy();
    cluster.rescue(3, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}
