//! Friends who are never awake together, while the owner backs up and prunes in every turn.

use super::*;
use crate::cluster_test::machine::paths;
use crate::owner::maintenance::PruneOptions;
use crate::policy::retention::Rules;

/// Lets each friend have a turn. `number` makes the round's files differ from earlier ones.
async fn one_round(world: &mut World, judge: &mut Judge, number: u64) {
    for friend in 1..world.machines.len() {
        world.start(friend);
        world.pass(HOUR / 2).await;
        world.folder.set("diary", Some(seeded_bytes(1000 * number + friend as u64, 500)));
        world.backup().await;
        let rules = Some(Rules { last: 1, ..Rules::NONE });
        world.ask(0, Request::Prune(PruneOptions { rules, dry_run: false })).await.unwrap();
        world.pass(HOUR / 2).await;
        judge.check_status(world, true);
        world.stop(friend, false);
    }
}

fn stop_friends(world: &mut World) {
    for friend in 1..world.machines.len() {
        world.stop(friend, false);
    }
}

#[test]
fn deleted_files_leave_friends_who_wake_in_turn() {
    // Two friends can never make the backup safe, and five need three rows of each pack.
    for friends in [2, 3, 5] {
        on_virtual_time(async {
            let mut world = World::with(friends, SLOW_CLOCKS).await;
            world.backup().await;
            let before = world.fragments(1).len();
            world.folder.set("large", Some(seeded_bytes(9, 400_000)));
            world.backup().await;
            assert!(world.fragments(1).len() > before + 40);
            world.folder.set("large", None);
            stop_friends(&mut world);
            let mut judge = Judge::default();
            for number in 1..=5 {
                one_round(&mut world, &mut judge, number).await;
            }
            for friend in 1..=friends {
                let held = world.fragments(friend).len();
                assert!(held < before + 35, "one of {friends} holds {held}, after {before}");
            }
            let kept = world.node(0).unwrap().owner.reporter.snapshots(false);
            assert!(kept.len() <= 3, "{kept:?}");
            for snapshot in kept {
                judge.drill(&mut world, &snapshot.id).await;
            }
        });
    }
}

#[test]
fn a_recoding_finishes_among_friends_who_wake_in_turn() {
    on_virtual_time(async {
        let mut world = World::with(4, &format!("{SLOW_CLOCKS}\nredundancy.k = 2")).await;
        world.backup().await;
        assert_eq!(world.status().k, Some(2));
        stop_friends(&mut world);
        let disk = world.node(0).unwrap().home.env.disk.clone();
        let settings = format!("{SLOW_CLOCKS}\nredundancy.k = 1");
        disk.write_durably(&paths().config, &[settings.as_bytes()]).unwrap();
        world.stop(0, false);
        world.start(0);
        let mut judge = Judge::default();
        for number in 1..=6 {
            one_round(&mut world, &mut judge, number).await;
        }
        for friend in 1..5 {
            assert!(world.fragments(friend).iter().all(|key| key.k == 1), "friend {friend}");
        }
    });
}

#[test]
fn deleted_files_leave_them_although_the_owner_restarts_in_every_round() {
    on_virtual_time(async {
        let mut world = World::with(5, SLOW_CLOCKS).await;
        world.folder.set("large", Some(seeded_bytes(9, 400_000)));
        world.backup().await;
        let before = world.fragments(1).len();
        world.folder.set("large", None);
        stop_friends(&mut world);
        let mut judge = Judge::default();
        for number in 1..=5 {
            world.stop(0, false);
            world.start(0);
            one_round(&mut world, &mut judge, number).await;
        }
        assert!(world.fragments(1).len() < before - 10, "{:?}", world.fragments(1));
    });
}

#[test]
fn mostly_dead_packs_are_repacked_from_friends_who_wake_in_turn() {
    on_virtual_time(async {
        let mut world = World::with(5, SLOW_CLOCKS).await;
        let name = |number: u64| format!("photo-{number:03}");
        for number in 0..200 {
            world.folder.set(&name(number), Some(seeded_bytes(100 + number, 1500)));
            // If most files vanished, the snapshot that has them would be pinned.
            world.folder.set(&format!("caption-{number:03}"), Some(seeded_bytes(400 + number, 4)));
        }
        world.backup().await;
        let before = world.fragments(1).len();
        stop_friends(&mut world);
        for number in (0..200).filter(|number| number % 4 != 0) {
            world.folder.set(&name(number), None);
        }
        let mut judge = Judge::default();
        for number in 1..=8 {
            world.stop(0, false);
            world.start(0);
            one_round(&mut world, &mut judge, number).await;
        }
        let after = world.fragments(1).len();
        assert!(after < before, "{after} fragments, after {before}");
    });
}

#[test]
fn undelete_waits_for_friends_who_wake_in_turn_while_backups_go_on() {
    on_virtual_time(async {
        let mut world = World::with(4, SLOW_CLOCKS).await;
        let forgotten = world.back_up_file("thesis", 10).await;
        world.back_up_file("thesis", 11).await;
        let forget = Request::Forget { ids: vec![forgotten.clone()], dry_run: false };
        world.ask(0, forget).await.unwrap();
        stop_friends(&mut world);
        world.pass(HOUR).await;

        world.begin(0, Request::Undelete { wait: Some(2 * DAY) });
        world.pass(HOUR).await;
        let began = Instant::now();
        world.back_up_file("diary", 12).await;
        assert!(began.elapsed() < HOUR, "the backup was held up");
        for friend in [1, 2, 3, 4, 1, 2, 3, 4] {
            world.set_awake(4, &[friend]);
            world.pass(HOUR).await;
        }
        world.set_awake(4, &[1, 2, 3, 4]);
        world.pass(20 * DAY).await;
        world.assert_snapshot_has(&forgotten, "thesis", 10).await;
    });
}
