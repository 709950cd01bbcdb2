//! Changes of k: by the user's hand, and through friends who are small or vanish.

use super::*;
use crate::cluster_test::machine::paths;

fn assert_safe(world: &World) {
    assert_eq!(world.status().state, FolderState::Safe, "{:?}", world.status());
}

fn has_only_whole_packs(world: &World, index: usize) -> bool {
    world.fragments(index).iter().all(|key| key.k == 1)
}

async fn add_friend_offering(world: &mut World, quota: u64) {
    let friend = world.install(Phrase::from_secret([world.machines.len() as u8; 32]));
    world.pair(0, friend, quota).await.unwrap();
}

#[test]
fn the_first_backup_after_k_is_lowered_is_safe() {
    on_virtual_time(async {
        let mut world = World::with(3, &format!("{SLOW_CLOCKS}\nredundancy.k = 4")).await;
        world.backup().await;
        let disk = world.node(0).unwrap().home.env.disk.clone();
        let settings = format!("{SLOW_CLOCKS}\nredundancy.k = 1");
        disk.write_durably(&paths().config, &[settings.as_bytes()]).unwrap();
        world.stop(0, false);
        world.start(0);
        assert_eq!(world.backup().await["folders"][0]["state"], "safe");
        world.pass(HOUR).await;
        assert!((1..4).all(|index| has_only_whole_packs(&world, index)));
        world.assert_restores(1).await;
    });
}

#[test]
fn new_friends_with_little_room_leave_new_data_as_safe() {
    for quota in [3_000, 30_000] {
        on_virtual_time(async {
            let mut world = World::with(3, SLOW_CLOCKS).await;
            world.backup().await;
            add_friend_offering(&mut world, quota).await;
            add_friend_offering(&mut world, quota).await;
            world.folder.set("large", Some(seeded_bytes(9, 200_000)));
            world.backup().await;
            for _ in 0..4 {
                world.pass(4 * HOUR).await;
                assert_safe(&world);
            }
            world.assert_restores(1).await;
        });
    }
}

#[test]
fn new_friends_who_vanish_leave_new_data_as_safe() {
    on_virtual_time(async {
        let mut world = World::with(3, SLOW_CLOCKS).await;
        world.backup().await;
        world.pass(HOUR).await;
        add_friend_offering(&mut world, 1 << 30).await;
        add_friend_offering(&mut world, 1 << 30).await;
        world.pass(HOUR / 60).await;
        world.stop(4, false);
        world.stop(5, false);
        world.folder.set("large", Some(seeded_bytes(9, 50_000)));
        world.backup().await;
        for _ in 0..6 {
            world.pass(12 * HOUR).await;
            assert_safe(&world);
        }
        assert!((1..4).all(|index| has_only_whole_packs(&world, index)));
        world.assert_restores(1).await;
    });
}

#[test]
fn packs_that_wait_for_long_silent_friends_are_made_safe_without_them() {
    // With no row to spare they wait for three days at most, and with one until the timeout.
    for (friends, awake, k, days) in [(10, 5, 5, 3), (5, 3, 2, 8)] {
        on_virtual_time(async {
            let mut world = World::with(friends, SLOW_CLOCKS).await;
            world.set_awake(friends, &(1..=awake).collect::<Vec<_>>());
            world.backup().await;
            assert_eq!(world.status().k, Some(k));
            world.pass(days * DAY).await;
            assert_safe(&world);
        });
    }
}

#[test]
fn a_restorable_backup_that_needs_few_of_the_silent_is_not_sent_again() {
    on_virtual_time(async {
        let mut world = World::with(20, SLOW_CLOCKS).await;
        world.set_awake(20, &(1..=13).collect::<Vec<_>>());
        world.backup().await;
        assert_eq!(world.status().k, Some(12));
        world.pass(4 * DAY).await;
        assert_eq!((world.status().state, world.status().k), (FolderState::Restorable, Some(12)));
        world.set_awake(20, &(14..=17).collect::<Vec<_>>());
        world.pass(HOUR).await;
        assert_safe(&world);
    });
}
