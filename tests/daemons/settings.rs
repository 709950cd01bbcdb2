//! Settings that decide what is kept: recovered rules, and the place of a holder's store.

use std::fs;

use crate::cluster::{Cluster, Node, Tmpfs, has_own_mounts};
use crate::tree::{self, write};

#[test]
fn recover_adds_its_settings_to_a_file_that_is_there_and_the_files_own_keys_stay() {
    let rules = "retention.last = 100\nretention.yearly = 20";
    let mut cluster = Cluster::new(1, rules);
    for day in 0..12 {
        write(cluster.data.join("diary"), tree::random(day, 100));
        cluster.backup(4);
    }
    cluster.owner.destroy();
    let new = Node::unset(&cluster.dir, "new", "# Mine.\nretention.yearly = 3");
    new.run(["recover", "--phrase-file", "phrase", "--from", &cluster.holders[0].contact()])
        .exits(0)
        .says("retention.yearly = 20, but 3 stays");
    new.run(["prune"]).exits(0);
    assert_eq!(new.snapshots().len(), 12);
    let text = fs::read_to_string(new.home.join("config.toml")).unwrap();
    assert!(text.contains("# Mine.\nretention.yearly = 3"), "{text}");
}

#[test]
fn a_changed_hosting_path_leaves_no_data_behind_and_hosting_move_follows_it() {
    let mut cluster = Cluster::new(1, "");
    tree::sample(&cluster.data);
    cluster.backup(4);
    let holder = &mut cluster.holders[0];
    holder.kill();
    holder.configure("hosting.path = '../big'");
    holder.start();
    holder.run(["status"]).exits(0).says("[hosting]");
    assert!(!cluster.dir.join("big").exists());
    cluster.rescue(0, "before", &[]).exits(0);

    let holder = &mut cluster.holders[0];
    holder.run(["hosting", "move", "data"]).exits(1).says("not empty");
    holder.run(["hosting", "move", "h0/store/inner"]).exits(1).says("is inside");
    holder.run(["hosting", "move", "big"]).exits(0);
    assert!(!holder.status()["warnings"].to_string().contains("store"));
    assert!(!holder.home.join("store").exists());
    holder.stop();
    holder.run(["hosting", "move", "other/place"]).exits(0);
    holder.start();
    assert!(cluster.backup(4)["sent_bytes"].as_u64().unwrap() < 10_000);
    cluster.rescue(0, "after", &[]).exits(0);
    cluster.assert_restored("after", &tree::describe(&cluster.data));
}

#[test]
fn a_store_moves_to_another_file_system_during_a_backup_but_not_to_one_too_small() {
    if !has_own_mounts() {
        return;
    }
    let cluster = Cluster::new(1, "");
    tree::fill(&cluster.data, 1, 2, 2_000_000);
    cluster.backup(4);
    let holder = &cluster.holders[0];
    let disk = Tmpfs::mount(cluster.dir.join("disk"), "1m");
    holder.run(["hosting", "move", "disk"]).exits(1).says("has room for");
    disk.resize("200m");
    tree::fill(&cluster.data, 2, 8, 4_000_000);
    let backup = cluster.owner.spawn(["backup"]);
    holder.run(["hosting", "move", "disk"]).exits(0);
    backup.finish();
    cluster.backup(4);
    assert!(holder.fragments().is_empty());
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}
