//! An owner that knows only part of its history, after a `recover` through a friend who slept.

use super::*;
use crate::cluster_test::disk::DiskState;
use crate::cluster_test::mounts::{Drive, MEDIA};
use crate::daemon::api::DiskOptions;
use crate::owner::backup::FolderOptions;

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
        world.prune_to_last(1).await;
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
        let unseen = world.send_stray_row().await;

        world.recover(&[1]).await.unwrap();
        world.pass(9 * DAY).await;
        assert!(world.fragments(1).contains(&unseen));
        assert!(world.all_warnings().contains("friend remove m2 --now"));
        world.set_awake(3, &[1, 2, 3]);
        world.pass(DAY).await;
        assert!(!world.fragments(1).contains(&unseen));
    });
}

/// Three friends, of whom the first slept through the backup of the thesis. The owner has recovered
/// through that one, and its folder is as that friend knew it. Returns the unseen snapshot too.
async fn recovered_without_thesis() -> (World, String) {
    let mut world = World::without_deletion_delay(3).await;
    world.backup().await;
    world.set_awake(3, &[2, 3]);
    let unseen = world.back_up_file("thesis", 10).await;
    world.stop(0, false);
    world.folder.set("thesis", None);
    world.set_awake(3, &[1]);
    world.recover(&[1]).await.unwrap();
    (world, unseen)
}

#[test]
fn backing_up_a_restored_older_state_leaves_the_newest_work_the_default() {
    on_virtual_time(async {
        let (mut world, _) = recovered_without_thesis().await;
        let options = BackupOptions { folder: Some("data".into()), ..BackupOptions::default() };
        world.ask(world.owner, Request::Backup(options)).await.unwrap();
        world.set_awake(3, &[1, 2, 3]);
        world.pass(HOUR).await;
        world.prune_to_last(1).await;

        let reader = world.reader(None);
        let (report, dir) = world.restore(reader, &[1], None).await;
        assert!(read_back(&dir.path().join("back")).contains_key("thesis"), "{report:?}");
        // New work on top of the older state is newer still.
        world.back_up_file("diary", 11).await;
        world.assert_restores(1).await;
    });
}

#[test]
fn unseen_work_is_still_kept_after_a_second_recover() {
    on_virtual_time(async {
        let (mut world, unseen) = recovered_without_thesis().await;
        world.back_up_file("diary", 11).await;
        world.set_awake(3, &[1, 2, 3]);
        world.pass(DAY).await;
        world.stop(world.owner, false);

        world.recover(&[2]).await.unwrap();
        world.pass(HOUR).await;
        world.back_up_file("diary", 12).await;
        world.prune_to_last(1).await;
        world.assert_snapshot_has(&unseen, "thesis", 10).await;
        assert!(world.all_warnings().contains(&unseen));
    });
}

#[test]
fn a_folder_that_takes_the_name_of_an_unseen_one_does_not_push_its_snapshots_out() {
    async fn add_and_back_up(world: &mut World, path: &str, seeds: &[u64]) -> Vec<String> {
        let folder = FolderOptions { path: path.into(), ..FolderOptions::default() };
        world.ask(world.owner, Request::FolderAdd(folder)).await.unwrap();
        let mut snapshots = Vec::new();
        for seed in seeds {
            world.folder.set("picture", Some(seeded_bytes(*seed, 9000)));
            let options = BackupOptions { folder: Some("photos".into()), ..Default::default() };
            let report = world.ask(world.owner, Request::Backup(options)).await.unwrap();
            snapshots.push(report["folders"][0]["snapshot"].as_str().unwrap().into());
        }
        snapshots
    }
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(3).await;
        world.backup().await;
        world.set_awake(3, &[2, 3]);
        let wedding = add_and_back_up(&mut world, "/wedding/photos", &[10, 11]).await;
        world.stop(0, false);
        world.set_awake(3, &[1]);
        world.recover(&[1]).await.unwrap();
        let holiday = add_and_back_up(&mut world, "/holiday/photos", &[12, 13, 14, 15]).await;

        world.set_awake(3, &[1, 2, 3]);
        world.pass(HOUR).await;
        world.prune_to_last(2).await;
        assert!(wedding.iter().all(|snapshot| world.lists(snapshot)));
        assert!(!world.lists(&holiday[0]));
    });
}

#[test]
fn a_recover_goes_on_without_the_disk_that_alone_has_the_newest_snapshot() {
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(5).await;
        let mount_point = std::path::Path::new(MEDIA).join("red");
        let path = mount_point.clone();
        let disk = DiskState::new();
        let drive = Drive { disk, identity: None, mount_point, off_site: true, is_lost: false };
        world.drives.push(drive);
        world.plug(0, 0);
        let options = DiskOptions { path, name: Some("red".into()), quota: None, off_site: true };
        world.ask(0, Request::DiskAdd(options)).await.unwrap();
        let older = world.back_up_file("thesis", 10).await;
        // One friend gets the record, and too few rows to read it.
        world.set_awake(5, &[1]);
        let newest = world.back_up_file("thesis", 11).await;
        world.stop(0, false);
        world.unplug(0);

        world.set_awake(5, &[1, 2, 3, 4, 5]);
        let owner = world.recover(&[1]).await.unwrap();
        world.pass(HOUR).await;
        assert!(world.lists(&older));
        assert!(world.all_warnings().contains("plug in red"), "{}", world.all_warnings());
        world.back_up_file("thesis", 12).await;
        world.prune_to_last(1).await;
        world.pass(DAY).await;
        assert_eq!(world.status().state, FolderState::Safe);
        assert!(!world.lists(&older));

        world.plug(0, owner);
        world.pass(DAY).await;
        world.assert_snapshot_has(&newest, "thesis", 11).await;
        assert!(!world.all_warnings().contains("plug in red"));
    });
}

#[test]
fn a_history_that_waits_for_sleeping_friends_is_mentioned_at_once() {
    on_virtual_time(async {
        let mut world = World::without_deletion_delay(5).await;
        world.backup().await;
        world.stop(0, false);
        world.set_awake(5, &[1]);
        let owner = world.recover(&[1]).await.unwrap();
        world.pass(HOUR).await;
        let warnings = |world: &World| world.node(owner).unwrap().owner.reporter.status().warnings;
        assert!(warnings(&world).concat().contains("may need m2, m3, m4 and m5 to come online"));
        world.set_awake(5, &[1, 2, 3, 4, 5]);
        world.pass(HOUR).await;
        assert_eq!(warnings(&world), [""; 0]);
    });
}
