//! A home that has been rolled back, or that has a copy which backs up too.

use super::*;
use crate::cluster_test::disk::DiskState;

impl World {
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
        world.prune_to_last(1).await;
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

#[test]
fn rows_that_a_home_has_forgotten_sending_stay_until_every_friend_has_shown_its_records() {
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(3).await;
        world.backup().await;
        world.set_awake(3, &[1]);
        let forgotten = world.send_stray_row().await;
        world.back_up_file("diary", 11).await;
        world.pass(9 * DAY).await;
        assert!(world.fragments(1).contains(&forgotten));
        assert!(world.all_warnings().contains("some space is not freed until it answers"));
        world.set_awake(3, &[1, 2, 3]);
        world.pass(DAY).await;
        assert!(!world.fragments(1).contains(&forgotten));
    });
}

#[test]
fn a_home_that_is_lost_before_it_notices_its_rollback_hides_nothing_from_recover() {
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(3).await;
        world.backup().await;
        let image = world.image();
        world.set_awake(3, &[1, 2]);
        let lost_week = world.back_up_file("thesis", 10).await;
        world.set_awake(3, &[3]);
        world.folder.set("thesis", None);
        world.swap_disk(image);
        for seed in 11..20 {
            world.back_up_file("diary", seed).await;
        }
        world.stop(0, false);

        world.set_awake(3, &[1, 2, 3]);
        world.assert_snapshot_has(&lost_week, "thesis", 10).await;
        world.recover(&[3]).await.unwrap();
        world.pass(DAY).await;
        world.back_up_file("diary", 20).await;
        world.prune_to_last(1).await;
        world.assert_snapshot_has(&lost_week, "thesis", 10).await;
    });
}

#[test]
fn what_an_unaware_copy_has_deleted_comes_back_when_the_other_needs_it() {
    on_virtual_time(async {
        let mut world = World::with(3, SLOW_CLOCKS).await;
        world.back_up_file("shared", 10).await;
        let copy = world.image();
        world.set_awake(3, &[]);
        for _ in 0..3 {
            world.add_friend().await.unwrap();
        }
        let snapshot = world.back_up_file("thesis", 11).await;

        let original = world.swap_disk(copy);
        world.set_awake(6, &[1, 2, 3]);
        world.folder.set("shared", None);
        world.back_up_file("thesis", 12).await;
        world.prune_to_last(1).await;
        world.pass(HOUR).await;

        world.set_awake(6, &[1, 2, 3, 4, 5, 6]);
        world.swap_disk(original);
        world.pass(20 * DAY).await;
        world.assert_snapshot_has(&snapshot, "shared", 10).await;
    });
}
