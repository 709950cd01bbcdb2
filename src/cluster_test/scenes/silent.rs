//! Backups, and restores from the phrase, while some holders are silent, or answer late.

use std::path::Path;

use tokio::time::{sleep, timeout};

use super::*;
use crate::owner::progress::Progress;
use crate::owner::restore::{RestoreOptions, RestoreReport, from_phrase};

#[test]
fn a_restore_works_while_it_waits_for_silent_holders() {
    on_virtual_time(async {
        let mut world = World::with(6, SLOW_CLOCKS).await;
        world.backup().await;
        world.stop(0, false);
        (1..=6).for_each(|index| set_speed(&world, index, 12_000.0));
        let began = Instant::now();
        world.assert_restores(3).await;
        let with_all = began.elapsed();

        let silent = world.contact(1).installation;
        world.network.lock().isolated.insert(silent);
        let began = Instant::now();
        let warnings = world.assert_restores(3).await.concat();
        assert!(warnings.contains("m1 did not answer"), "{warnings}");
        let with_silent = began.elapsed();
        assert!(with_silent < with_all + Duration::from_secs(3), "{with_all:?}, {with_silent:?}");
    });
}

/// The owner is gone, and only m1 and m2 have its last snapshot, which lacks `old`.
async fn with_newest_at_two_holders() -> World {
    let mut world = World::with(5, SLOW_CLOCKS).await;
    world.folder.set("old/letter", Some(seeded_bytes(10, 500)));
    world.folder.set("old/empty", Some(Vec::new()));
    world.backup().await;
    world.set_awake(5, &[1, 2]);
    world.pass(HOUR).await;
    world.folder.set("old/letter", None);
    world.folder.set("old/empty", None);
    world.folder.set("f0", Some(seeded_bytes(11, 2000)));
    let report = world.backup().await;
    assert_eq!(report["folders"][0]["state"], "restorable", "{report}");
    world.stop(0, false);
    world.set_awake(5, &[1, 2, 3, 4, 5]);
    world
}

fn set_speed(world: &World, index: usize, bytes_per_second: f64) {
    let holder = world.contact(index).installation;
    world.network.lock().speeds.insert(holder, bytes_per_second);
}

/// Restores from m4 into `target`, with no time limit on anything but offline holders.
fn restore_into(world: &mut World, target: &Path) -> impl Future<Output = RestoreReport> + use<> {
    let (reader, starts) = (world.reader(None), world.starts(&[4]));
    let options = RestoreOptions {
        target: target.into(),
        folder: Some("data".into()),
        wait: Some(Duration::ZERO),
        ..Default::default()
    };
    let progress = Progress::default();
    async move { from_phrase(reader, &starts, &options, false, &progress).await.unwrap() }
}

#[test]
fn a_late_holder_with_a_newer_snapshot_leaves_nothing_of_the_older_but_the_users_edits() {
    on_virtual_time(async {
        let mut world = with_newest_at_two_holders().await;
        (1..=2).for_each(|index| set_speed(&world, index, 1500.0));
        let dir = tempfile::tempdir().unwrap();
        let letter = dir.path().join("old/letter");
        let edit = async {
            while !letter.exists() {
                sleep(Duration::from_millis(10)).await;
            }
            std::fs::write(&letter, "mine").unwrap();
        };
        let (report, ()) = tokio::join!(restore_into(&mut world, dir.path()), edit);
        assert!(report.is_whole() && !report.warnings.concat().contains("snapshot"), "{report:?}");
        let back = read_back(dir.path());
        assert!(back.keys().eq(["f0", "f1", "f2", "f3", "f4", "f5", "old/letter"]), "{report:?}");
        assert!(back["f0"] == seeded_bytes(11, 2000) && back["old/letter"] == b"mine");
    });
}

#[test]
fn a_newer_snapshot_that_turns_up_too_late_is_told_of() {
    on_virtual_time(async {
        let mut world = with_newest_at_two_holders().await;
        (3..=5).for_each(|index| set_speed(&world, index, 400.0));
        world.set_awake(5, &[3, 4, 5]);
        let dir = tempfile::tempdir().unwrap();
        let (reader, starts) = (world.reader(None), world.starts(&[4]));
        let options = RestoreOptions { target: dir.path().into(), ..Default::default() };
        let wake = async {
            while !dir.path().join("data").exists() {
                sleep(Duration::from_millis(100)).await;
            }
            sleep(Duration::from_secs(11)).await;
            world.set_awake(5, &[1, 2, 3, 4, 5]);
        };
        let progress = Progress::default();
        let restore = from_phrase(reader, &starts, &options, false, &progress);
        let warnings = tokio::join!(restore, wake).0.unwrap().warnings.concat();
        assert!(warnings.contains("m1 and m2 did not answer"), "{warnings}");
    });
}

#[test]
fn a_restore_that_goes_on_with_another_snapshot_says_so() {
    on_virtual_time(async {
        let mut world = with_newest_at_two_holders().await;
        (1..=2).for_each(|index| set_speed(&world, index, 1.0));
        let dir = tempfile::tempdir().unwrap();
        let interrupted = timeout(Duration::from_secs(2), restore_into(&mut world, dir.path()));
        assert!(interrupted.await.is_err());
        (1..=2).for_each(|index| set_speed(&world, index, f64::INFINITY));
        let warnings = restore_into(&mut world, dir.path()).await.warnings.concat();
        assert!(warnings.contains("has left files of another snapshot of data"), "{warnings}");
    });
}

#[test]
fn a_backup_that_is_safe_does_not_wait_for_a_friend_who_has_just_fallen_silent() {
    on_virtual_time(async {
        let mut world = World::with(12, SLOW_CLOCKS).await;
        world.backup().await;
        world.pass(HOUR).await;
        set_speed(&world, 1, 1.0);
        world.folder.set("new", Some(seeded_bytes(11, 2000)));
        let began = Instant::now();
        let report = world.backup().await;
        assert_eq!(report["folders"][0]["state"], "safe", "{report}");
        assert!(began.elapsed() < Duration::from_secs(15), "{:?}", began.elapsed());
    });
}

#[test]
fn the_note_of_snapshots_is_not_written_through_a_link() {
    on_virtual_time(async {
        let mut world = with_newest_at_two_holders().await;
        let dir = tempfile::tempdir().unwrap();
        let (outside, target) = (dir.path().join("outside"), dir.path().join("target"));
        let staging =
            target.join(format!(".p2pbackup-restore-{}", Keys::new(&world.phrase).identity()));
        std::fs::create_dir_all(&staging).unwrap();
        std::fs::write(&outside, "mine").unwrap();
        std::os::unix::fs::symlink(&outside, staging.join("snapshots")).unwrap();
        assert!(restore_into(&mut world, &target).await.is_whole());
        assert_eq!(std::fs::read(&outside).unwrap(), b"mine");
    });
}
