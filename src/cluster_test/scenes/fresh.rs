//! Small changes among friends who sleep: they go out as copies, and reach the bulk code later.

use super::*;
use crate::owner::progress::Progress;
use crate::owner::restore::{RestoreOptions, from_phrase};

/// A safe backup at `friends` friends, of whom only the first `awake` are then left online.
async fn with_awake(friends: usize, awake: usize, settings: &str) -> World {
    let mut world = World::with(friends, &format!("{SLOW_CLOCKS}\n{settings}")).await;
    world.backup().await;
    world.set_awake(friends, &(1..=awake).collect::<Vec<_>>());
    world.pass(HOUR).await;
    world
}

fn summary(world: &World) -> String {
    world.node(0).unwrap().owner.reporter.status().summary
}

fn copies_at(world: &World, friend: usize) -> usize {
    world.fragments(friend).iter().filter(|key| key.k == 1).count()
}

#[test]
fn an_edit_is_restorable_with_one_friend_and_safe_with_three() {
    on_virtual_time(async {
        let mut world = with_awake(10, 1, "").await;
        let first = world.status().snapshot;
        world.folder.set("thesis", Some(seeded_bytes(11, 2000)));
        world.backup().await;
        world.set_awake(10, &[2]);
        world.pass(HOUR).await;
        let status = world.status();
        assert_eq!(status.last_safe.as_ref().map(|row| &row.id), first.as_ref());
        assert_eq!(status.state, FolderState::Restorable);
        assert_eq!(
            summary(&world),
            "Safe up to 08:00; changes since then are with 2 of 3 friends."
        );
        assert!(status.is_well());

        // The second friend's copy does not depend on the file, which has changed again.
        world.folder.set("thesis", None);
        world.set_awake(10, &[3]);
        world.pass(HOUR).await;
        let status = world.status();
        assert_eq!(status.state, FolderState::Safe);
        assert_eq!(status.last_safe.map(|row| row.id), status.snapshot);
        Judge::default().check_status(&world, true);
    });
}

#[test]
fn changes_that_wait_for_more_than_a_day_are_no_longer_taken_lightly() {
    on_virtual_time(async {
        let settings = "hooks.on_alert = 'tell'\nhooks.stale_after = '2d'";
        let mut world = with_awake(5, 1, settings).await;
        let told = |world: &World| world.hooks.lock().concat();
        for hour in 0..20 {
            world.folder.set("thesis", Some(seeded_bytes(10 + hour, 500)));
            world.backup().await;
            world.pass(HOUR).await;
            assert!(world.status().is_well() && told(&world).is_empty(), "{}", told(&world));
        }
        world.pass(6 * HOUR).await;
        assert!(!world.status().is_well());
        world.pass(DAY).await;
        assert!(told(&world).contains("EVENT="), "{:?}", world.status());
        world.set_awake(5, &[1, 2, 3, 4, 5]);
        world.pass(HOUR).await;
        assert!(world.hooks.lock().last().unwrap().contains("EVENT=recovered"));
    });
}

#[test]
fn copies_give_way_to_the_bulk_code_and_the_folder_is_safe_throughout() {
    on_virtual_time(async {
        let mut world = with_awake(5, 3, "").await;
        for (number, length) in [100, 150, 200, 2500].into_iter().enumerate() {
            world
                .folder
                .set(&format!("new{number}"), Some(seeded_bytes(20 + number as u64, length)));
            assert_eq!(world.backup().await["folders"][0]["state"], "safe");
        }
        assert!(copies_at(&world, 1) >= 8);
        let mut judge = Judge::default();
        for turn in 0..30 {
            world.set_awake(5, &[1 + turn % 5]);
            world.pass(3 * HOUR).await;
            assert_eq!(world.status().state, FolderState::Safe, "{:?}", world.status());
            judge.check_status(&world, true);
            judge.check_promises(&world);
        }
        assert_eq!((1..=5).map(|friend| copies_at(&world, friend)).sum::<usize>(), 0);
        world.set_awake(5, &[4, 5]);
        world.assert_restores(4).await;
    });
}

#[test]
fn an_edit_goes_as_copies_while_a_friend_is_on_holiday() {
    on_virtual_time(async {
        let mut world = with_awake(5, 4, "").await;
        world.pass(8 * DAY).await;
        let bulk_rows = |world: &World| world.fragments(1).len() - copies_at(world, 1);
        let before = bulk_rows(&world);
        world.folder.set("thesis", Some(seeded_bytes(11, 2000)));
        assert_eq!(world.backup().await["folders"][0]["state"], "safe");
        world.pass(HOUR).await;
        assert!((1..=4).all(|friend| copies_at(&world, friend) > 0));
        assert_eq!(bulk_rows(&world), before);
    });
}

#[test]
fn a_prune_does_not_stop_the_copy_that_gives_the_margin() {
    on_virtual_time(async {
        let mut world = with_awake(5, 3, "").await;
        world.pass(3 * DAY).await;
        world.folder.set("thesis", Some(seeded_bytes(11, 2500)));
        assert_eq!(world.backup().await["folders"][0]["state"], "safe");
        world.ask(0, Request::Prune(Default::default())).await.unwrap();
        world.set_awake(5, &[4]);
        world.pass(HOUR).await;
        assert_eq!(copies_at(&world, 4), copies_at(&world, 1));
    });
}

#[test]
fn merged_copies_stay_until_their_replacement_is_as_safe_as_each() {
    on_virtual_time(async {
        let mut world = with_awake(5, 3, "").await;
        let trios = [[1, 2, 3], [1, 2, 4], [1, 2, 5], [1, 3, 4], [1, 3, 5], [1, 4, 5], [2, 3, 4]];
        for (number, awake) in trios.iter().enumerate() {
            world.set_awake(5, awake);
            world.folder.set(&format!("new{number}"), Some(seeded_bytes(20 + number as u64, 100)));
            world.backup().await;
        }
        world.ask(0, Request::Prune(Default::default())).await.unwrap();
        for (awake, is_merging) in [(4, true), (5, false)] {
            world.set_awake(5, &(1..=awake).collect::<Vec<_>>());
            world.pass(HOUR).await;
            let found = world.node(0).unwrap().owner.state.read().ledger.replacement().is_some();
            assert_eq!(found, is_merging, "{awake} awake");
        }
    });
}

#[test]
fn a_new_snapshot_does_not_wait_for_a_repack_that_sleepers_hold_up() {
    on_virtual_time(async {
        let mut world = with_awake(10, 3, "").await;
        for number in 0..3 {
            world.folder.set(&format!("new{number}"), Some(seeded_bytes(20 + number, 100)));
            world.backup().await;
        }
        world.ask(0, Request::Prune(Default::default())).await.unwrap();
        assert!(world.node(0).unwrap().owner.state.read().ledger.replacement().is_some());
        world.folder.set("later", Some(seeded_bytes(30, 100)));
        assert_eq!(world.backup().await["folders"][0]["state"], "safe");
    });
}

#[test]
fn an_import_goes_straight_to_the_bulk_code_and_so_does_all_while_friends_are_awake() {
    for (awake, length) in [(3, 60_000), (5, 1000)] {
        on_virtual_time(async {
            let mut world = with_awake(5, awake, "").await;
            world.folder.set("new", Some(seeded_bytes(9, length)));
            world.backup().await;
            world.pass(HOUR).await;
            assert_eq!(copies_at(&world, 1), 0);
            assert_eq!(world.status().n, Some(awake));
        });
    }
}

#[test]
fn a_restore_waits_for_the_few_who_have_the_copies() {
    on_virtual_time(async {
        let mut world = with_awake(10, 4, "").await;
        world.folder.set("thesis", Some(seeded_bytes(11, 2000)));
        world.backup().await;
        // The others learn of the snapshot, and have none of its new packs.
        world.set_awake(10, &[5, 6, 7, 8, 9, 10]);
        world.pass(HOUR).await;
        world.stop(0, false);
        let starts = world.starts(&[5]);

        let dir = tempfile::tempdir().unwrap();
        let options = RestoreOptions { target: dir.path().into(), ..RestoreOptions::default() };
        let reader = world.reader(None);
        let progress = Progress::default();
        let wake = async {
            world.pass(HOUR).await;
            world.start(2);
        };
        let (report, ()) =
            tokio::join!(from_phrase(reader, &starts, &options, false, &progress), wake);
        assert!(report.as_ref().unwrap().is_whole(), "{report:?}");
        assert_eq!(read_back(&dir.path().join("data"))["thesis"], seeded_bytes(11, 2000));
    });
}

#[test]
fn a_restore_says_that_sleepers_may_know_of_a_newer_snapshot() {
    on_virtual_time(async {
        let mut world = with_awake(5, 3, "").await;
        world.folder.set("thesis", Some(seeded_bytes(11, 2000)));
        world.backup().await;
        world.stop(0, false);
        world.set_awake(5, &[4, 5]);
        world.folder.set("thesis", None);
        let warnings = world.assert_restores(4).await.concat();
        assert!(warnings.contains("m1, m2 and m3 did not answer"), "{warnings}");
    });
}

#[test]
fn changes_keep_their_age_when_retention_drops_their_snapshots() {
    on_virtual_time(async {
        let rules = ["hourly", "daily", "weekly", "monthly", "yearly"];
        let rules = rules.map(|rule| format!("retention.{rule} = 0\n")).concat();
        let mut world = with_awake(5, 1, &format!("{rules}retention.last = 1")).await;
        let mut ages = Vec::new();
        for hour in 0..3 {
            world.folder.set("thesis", Some(seeded_bytes(10 + hour, 500)));
            let id = world.backup().await["folders"][0]["snapshot"].as_str().unwrap().to_owned();
            ages.push((id, world.status().recent_changes.unwrap().since));
            world.pass(HOUR).await;
        }
        let (first, since) = ages.remove(0);
        world.ask(0, Request::Forget { ids: vec![first], dry_run: false }).await.unwrap();
        assert_eq!(world.status().recent_changes.unwrap().since, since);
    });
}
