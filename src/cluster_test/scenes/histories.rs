//! An owner that knows only part of its history: after a `recover` through a friend who slept, a
//! rollback of its home, or with a copy of its home that has backed up too.

use super::*;
use crate::cluster_test::disk::DiskState;
use crate::owner::maintenance::PruneOptions;
use crate::policy::retention::Rules;

const NO_DELETION_DELAY: &str = "hosting.delete_delay = '0s'";

impl World {
    async fn without_deletion_delay(friends: usize) -> Self {
        Self::with(friends, &format!("{SLOW_CLOCKS}\n{NO_DELETION_DELAY}")).await
    }

    /// Writes one file and backs the folder up by name. Returns the new snapshot.
    async fn back_up_file(&mut self, name: &str, seed: u64) -> String {
        self.folder.set(name, Some(seeded_bytes(seed, 9000)));
        let options = BackupOptions { folder: Some("data".into()), ..BackupOptions::default() };
        self.ask(self.owner, Request::Backup(options)).await.unwrap();
        self.status().snapshot.unwrap()
    }

    async fn prune_to_last(&mut self) {
        let rules = Some(Rules { last: 1, ..Rules::NONE });
        self.ask(self.owner, Request::Prune(PruneOptions { rules, dry_run: false })).await.unwrap();
    }

    /// An image of the first machine's disk, as a VM snapshot or a system backup would keep it.
    fn image(&mut self) -> Arc<parking_lot::Mutex<DiskState>> {
        self.stop(0, false);
        let image = self.machines[0].disk.lock().worst_case();
        self.start(0);
        image
    }

    /// Runs the first machine from another disk, and returns the one that it had.
    fn swap_disk(
        &mut self,
        disk: Arc<parking_lot::Mutex<DiskState>>,
    ) -> Arc<parking_lot::Mutex<DiskState>> {
        self.stop(0, false);
        let old = std::mem::replace(&mut self.machines[0].disk, disk);
        self.start(0);
        old
    }

    fn set_awake(&mut self, friends: usize, awake: &[usize]) {
        for index in 1..=friends {
            if awake.contains(&index) { self.start(index) } else { self.stop(index, false) }
        }
    }

    fn all_warnings(&self) -> String {
        let status = self.node(self.owner).unwrap().owner.reporter.status();
        status.warnings.concat() + &status.folders[0].warnings.concat()
    }

    async fn assert_snapshot_has(&mut self, snapshot: &str, name: &str, seed: u64) {
        let reader = self.reader(None);
        let (report, dir) = self.restore(reader, &[1], Some(snapshot.into())).await;
        assert!(report.as_ref().is_ok_and(|report| report.is_whole()), "{report:?}");
        assert!(read_back(&dir.path().join("back"))[name] == seeded_bytes(seed, 9000));
    }
}

#[test]
fn undelete_while_friends_are_gone_does_not_end_the_wait_for_their_history() {
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(5).await;
        let snapshot = world.back_up_file("thesis", 10).await;
        world.stop(0, false);
        world.set_awake(5, &[1]);
        let owner = world.recover(&[1]).await.unwrap();
        world.pass(9 * DAY).await;
        world.ask(owner, Request::Undelete { wait: None }).await.unwrap();
        world.set_awake(5, &[1, 2, 3, 4, 5]);
        world.pass(DAY).await;
        assert_eq!(world.status().snapshot, Some(snapshot.clone()));
        world.assert_snapshot_has(&snapshot, "thesis", 10).await;
    });
}

#[test]
fn work_that_a_recover_did_not_see_outlives_retention_and_is_pointed_out() {
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(3).await;
        world.backup().await;
        world.set_awake(3, &[2, 3]);
        let newest = world.back_up_file("thesis", 10).await;
        world.stop(0, false);
        world.folder.set("thesis", None);
        world.set_awake(3, &[1]);
        world.recover(&[1]).await.unwrap();
        world.back_up_file("diary", 11).await;

        world.set_awake(3, &[1, 2, 3]);
        world.pass(HOUR).await;
        world.back_up_file("diary", 12).await;
        world.prune_to_last().await;
        world.assert_snapshot_has(&newest, "thesis", 10).await;
        assert!(world.all_warnings().contains(&format!("restore --snapshot {newest}")));
        world
            .ask(world.owner, Request::Forget { ids: vec![newest.clone()], dry_run: false })
            .await
            .unwrap();
        assert!(!world.all_warnings().contains(&newest));
    });
}

#[test]
fn rows_of_an_unseen_snapshot_stay_however_long_the_holders_of_its_record_are_silent() {
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(3).await;
        world.backup().await;
        world.stop(0, false);
        world.set_awake(3, &[1]);
        // The old machine had sent this friend a row, and the record only to the others.
        let keys = Keys::new(&world.phrase);
        let unseen = fragment(&Maker::owner(&keys), 10, 500);
        let me = world.machines[0].installation;
        let transport = Arc::new(Socket { network: world.network.clone(), me });
        let certificate = Certificate::issue(&keys, me, 1);
        Link { transport, certificate, ..world.link(&keys, 1, 1) }.put(&unseen).await.unwrap();

        world.recover(&[1]).await.unwrap();
        world.pass(9 * DAY).await;
        assert!(world.fragments(1).contains(&unseen.header.key));
        assert!(world.all_warnings().contains("friend remove m2 --now"));
        world.set_awake(3, &[1, 2, 3]);
        world.pass(DAY).await;
        assert!(!world.fragments(1).contains(&unseen.header.key));
    });
}

#[test]
fn a_rolled_back_home_keeps_the_snapshots_that_it_has_forgotten_making() {
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(3).await;
        world.backup().await;
        let image = world.image();
        world.set_awake(3, &[1, 2]);
        let lost_week = world.back_up_file("thesis", 10).await;

        world.set_awake(3, &[3]);
        world.folder.set("thesis", None);
        world.swap_disk(image);
        for seed in 11..14 {
            world.back_up_file("diary", seed).await;
        }
        world.set_awake(3, &[1, 2, 3]);
        world.pass(DAY).await;
        world.prune_to_last().await;
        world.assert_snapshot_has(&lost_week, "thesis", 10).await;
        world.assert_restores(1).await;
        let warnings = world.all_warnings();
        assert!(warnings.contains("rolled back") && warnings.contains(&lost_week), "{warnings}");
    });
}

#[test]
fn two_copies_of_a_home_that_take_turns_lose_no_snapshot() {
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(3).await;
        world.backup().await;
        let mut other_copy = world.image();
        let mut snapshots = Vec::new();
        for seed in 10..16 {
            snapshots.push((world.back_up_file("draft", seed).await, seed));
            world.pass(HOUR).await;
            other_copy = world.swap_disk(other_copy);
        }
        for (snapshot, seed) in snapshots {
            world.assert_snapshot_has(&snapshot, "draft", seed).await;
        }
        assert!(world.all_warnings().contains("run `p2pbackup recover`"));
    });
}

#[test]
fn two_idle_copies_of_a_home_stop_writing_records_at_each_other() {
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(3).await;
        world.backup().await;
        let mut other_copy = world.image();
        let mut file_counts = Vec::new();
        for turn in 0..10 {
            if turn < 2 {
                world.back_up_file("draft", 10 + turn).await;
            }
            world.pass(HOUR).await;
            other_copy = world.swap_disk(other_copy);
            let store = crate::cluster_test::machine::paths().home.join("store");
            let disk = world.machines[1].disk.lock();
            file_counts.push(disk.files().filter(|(path, _)| path.starts_with(&store)).count());
        }
        assert_eq!(file_counts[6], file_counts[9], "{file_counts:?}");
    });
}

#[test]
fn power_cuts_are_not_taken_for_a_rollback() {
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(3).await;
        for writes in 1..60 {
            world.folder.set("diary", Some(vec![writes as u8]));
            world.machines[0].disk.lock().writes_until_crash = Some(writes);
            let _ = world.ask(0, Request::Backup(BackupOptions::default())).await;
            world.stop(0, true);
            world.start(0);
        }
        world.backup().await;
        assert_eq!(world.all_warnings(), "");
    });
}
