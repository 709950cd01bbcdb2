//! Kills, full disks, damaged state and floods, with real processes.

use std::fs;

use crate::cluster::{Cluster, Node, Running, Tmpfs, has_own_mounts, wait_until};
use crate::tree::{self, write};

#[test]
fn kills_during_a_backup_lose_nothing_and_nothing_acknowledged_is_sent_again() {
    let mut cluster = Cluster::new(4, "redundancy.k = 2\nnetwork.upload_limit = '30MB/s'");
    tree::fill(&cluster.data, 1, 14, 5_000_000);
    for (round, victim) in [None, Some(0), None, Some(2)].into_iter().enumerate() {
        let backup = cluster.owner.spawn(["backup"]);
        wait_until("more has been stored", || cluster.stored_bytes() > 25_000_000 * round as u64);
        let node = victim.map_or(&mut cluster.owner, |index| &mut cluster.holders[index]);
        node.kill();
        drop(backup);
        node.start();
    }
    let acknowledged: Vec<_> = cluster
        .holders
        .iter()
        .flat_map(Node::fragments)
        .map(|path| (path.metadata().unwrap().modified().unwrap(), path))
        .collect();
    cluster.owner.run(["backup", "--wait", "1m"]).exits(0);
    assert!(
        acknowledged
            .iter()
            .all(|(time, path)| path.metadata().unwrap().modified().unwrap() == *time)
    );
    assert!(cluster.stored_bytes() < 2 * 71_000_000, "{}", cluster.stored_bytes());
    cluster.owner.destroy();
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}

#[test]
fn kills_during_a_restore_leave_no_half_file_and_it_goes_on() {
    let mut cluster = Cluster::new(3, "redundancy.k = 2");
    tree::fill(&cluster.data, 1, 18, 5_000_000);
    cluster.backup(4);
    cluster.holders.iter().for_each(|holder| holder.configure("network.upload_limit = '10MB/s'"));
    cluster.holders.iter().for_each(|holder| drop(holder.status()));
    let (back, data) = (cluster.dir.join("back"), cluster.data.clone());
    let restore = Running::start(&mut cluster.rescue_command(0, "back", &[]));
    wait_until("a file is back", || tree::count_exact(&back, &data) > 0);
    drop(restore);
    let whole = tree::count_exact(&back, &data);

    let restore = Running::start(&mut cluster.rescue_command(0, "back", &[]));
    wait_until("it has gone on", || {
        tree::files(&back).len() != 18 || tree::count_exact(&back, &data) > whole
    });
    (1..3).for_each(|index| cluster.holders[index].kill());
    cluster.holders[2].start();
    restore.finish().exits(0).says(&format!("{whole} already right"));
    cluster.assert_restored("back", &tree::describe(&data));
}

#[test]
fn a_stopped_holder_holds_up_neither_backup_nor_restore() {
    let cluster = Cluster::new(4, "");
    tree::sample(&cluster.data);
    cluster.backup(0);
    cluster.holders[0].signal(rustix::process::Signal::STOP);
    cluster.restore("back", &[]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}

#[test]
fn deleted_or_corrupted_state_is_rebuilt() {
    let mut cluster = Cluster::new(3, "");
    tree::sample(&cluster.data);
    cluster.backup(0);
    let scramble = |path: &std::path::Path| {
        tree::files(path)
            .iter()
            .for_each(|file| write(file, tree::random(3, file.metadata().unwrap().len() as usize)))
    };
    let damages: [&dyn Fn(&std::path::Path); 6] = [
        &|home| fs::remove_dir_all(home.join("sled")).unwrap(),
        &|home| scramble(&home.join("sled")),
        &|home| write(home.join("sled/snap.0000000000000060.generating"), "cut short"),
        &|home| scramble(&home.join("state/catalog")),
        &|home| tree::corrupt(&home.join("state/ledger")),
        &|home| fs::remove_dir_all(home.join("state")).unwrap(),
    ];
    for (number, damage) in damages.into_iter().enumerate() {
        let (history, stored) = (cluster.owner.snapshots(), cluster.stored_bytes());
        cluster.owner.kill();
        damage(&cluster.owner.home);
        cluster.holders[0].kill();
        scramble(&cluster.holders[0].home.join("sled"));
        cluster.holders[0].start();
        cluster.owner.start();
        cluster.backup(0);
        assert_eq!(cluster.owner.snapshots()[..history.len()], history, "damage {number}");
        assert!(cluster.stored_bytes() < stored + 20_000, "damage {number}");
        cluster.restore(&format!("back{number}"), &[]).exits(0);
        cluster.assert_restored(&format!("back{number}"), &tree::describe(&cluster.data));
    }
}

#[test]
fn with_a_holders_disk_full_restore_and_prune_work_and_backup_resumes() {
    if !has_own_mounts() {
        return;
    }
    let mut cluster = Cluster::new(0, "hosting.path = '../disk'\nhosting.delete_delay = '0s'");
    let disk = Tmpfs::mount(cluster.dir.join("disk"), "30m");
    cluster.add_holder("1GB");
    for seed in [1, 2] {
        write(cluster.data.join("file"), tree::random(seed, 5_000_000));
        cluster.backup(4);
    }
    let stored = tree::describe(&cluster.data);
    write(cluster.data.join("more"), tree::random(3, 7_000_000));
    cluster.owner.run(["backup"]).exits(5).says("the space at h0 is full");
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &stored);
    assert!(
        cluster.owner.json(["prune", "--keep-last", "1"])["freed_bytes"].as_u64().unwrap()
            >= 5_000_000
    );
    cluster.backup(4);
    drop(disk);
}

#[test]
fn with_its_own_disk_full_the_owner_says_so_and_can_still_restore_and_prune() {
    if !has_own_mounts() {
        return;
    }
    let mut cluster = Cluster::new(1, "");
    let disk = Tmpfs::mount(cluster.dir.join("small"), "8m");
    cluster.owner.stop();
    assert!(
        std::process::Command::new("mv")
            .arg(&cluster.owner.home)
            .arg(&disk.0)
            .status()
            .unwrap()
            .success()
    );
    std::os::unix::fs::symlink(disk.0.join("owner"), &cluster.owner.home).unwrap();
    for seed in [1, 2] {
        tree::fill(&cluster.data, seed, 2, 100_000);
        cluster.backup(4);
    }
    let (stored, filler) = (tree::describe(&cluster.data), disk.fill());
    cluster.owner.start();
    tree::fill(&cluster.data, 3, 4000, 10);
    cluster.owner.run(["backup"]).exits(1).says("No space left");
    cluster.restore("back", &[]).exits(0);
    cluster.assert_restored("back", &stored);
    cluster.owner.run(["prune", "--keep-last", "1"]).exits(0).says("Removed 1 snapshot");
    fs::remove_file(filler).unwrap();
    cluster.backup(4);
}

#[test]
fn a_holder_whose_disk_is_not_mounted_refuses_to_serve() {
    let mut cluster = Cluster::new(0, "");
    let mut holder = Node::new(&cluster.dir, "h0", "hosting.path = '../mount point/store'");
    holder.start();
    cluster.owner.pair_with(&holder, "1GB");
    tree::sample(&cluster.data);
    cluster.backup(4);
    holder.stop();
    let (point, away) = (cluster.dir.join("mount point"), cluster.dir.join("away"));
    fs::rename(&point, &away).unwrap();
    fs::create_dir(&point).unwrap();
    holder.start();
    holder.run(["status"]).exits(0).says("mount its disk");
    cluster.backup(5);
    assert!(cluster.owner.peer("h0")["problem"].as_str().unwrap().contains("storage is missing"));
    assert_eq!((point.read_dir().unwrap().count(), cluster.owner.snapshots().len()), (0, 1));

    fs::rename(&away, &point).unwrap();
    assert!(cluster.backup(4)["sent_bytes"].as_u64().unwrap() < 10_000);
    fs::remove_dir_all(&point).unwrap();
    holder.run(["hosting", "reset"]).exits(0);
    cluster.holders.push(holder);
    cluster.backup(4);
    cluster.rescue(0, "back", &[]).exits(0);
}

#[test]
fn data_that_a_holder_loses_is_noticed_and_sent_again() {
    let cluster = Cluster::new(3, "");
    tree::sample(&cluster.data);
    cluster.backup(0);
    let stored = cluster.holders[1].stored_bytes();
    fs::remove_dir_all(cluster.holders[1].home.join("store")).unwrap();
    cluster.backup(0);
    assert!(cluster.holders[1].stored_bytes() > stored);
}

#[test]
fn the_old_machine_that_returns_after_recover_stops_and_loses_no_snapshot() {
    let mut cluster = Cluster::new(3, "");
    tree::sample(&cluster.data);
    cluster.backup(0);
    cluster.owner.stop();
    cluster.holders[2].stop();
    let new = cluster.recover("new", 0);
    write(cluster.data.join("from the new machine"), "1");
    new.run(["backup"]).exits(4);

    // The old machine meets only the holder that slept through the recovery.
    (0..2).for_each(|index| cluster.holders[index].stop());
    cluster.holders[2].start();
    write(cluster.data.join("from the old machine"), tree::random(9, 100_000));
    cluster.backup(4);
    let (late, written) = (cluster.owner.snapshots()[1].clone(), tree::describe(&cluster.data));
    (0..2).for_each(|index| cluster.holders[index].start());
    cluster.owner.run(["backup"]).exits(1).says("another machine has taken over");
    cluster.owner.run(["status"]).exits(0).says("another machine has taken over");

    new.run(["prune"]).exits(0);
    assert!(new.snapshots().len() == 3 && new.snapshots().contains(&late));
    cluster.holders[2].destroy();
    cluster.rescue(0, "back", &["--snapshot", &late]).exits(0);
    cluster.assert_restored("back", &written);
}

#[test]
fn a_flood_of_connections_does_not_keep_a_friend_out() {
    let mut cluster = Cluster::new(1, "");
    cluster.owner.stop();
    tree::sample(&cluster.data);
    let connect = |_| std::net::TcpStream::connect(("127.0.0.1", cluster.holders[0].port)).unwrap();
    let idle: Vec<_> = (0..600).map(connect).collect();
    cluster.backup(4);
    let open = fs::read_dir(format!("/proc/{}/fd", cluster.holders[0].pid())).unwrap().count();
    assert!(open < 200 && idle.len() == 600, "{open}");
}
