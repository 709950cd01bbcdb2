//! What silence, holidays and shared houses do to the stated risk, and to repair.

use super::*;
use crate::cluster_test::machine::paths;

fn holders_of_rows(world: &World) -> Vec<usize> {
    (1..world.machines.len()).filter(|friend| !world.fragments(*friend).is_empty()).collect()
}

fn sent_bytes(world: &World) -> u64 {
    world.node(0).unwrap().owner.state.read().uploads.sent_bytes()
}

async fn holiday(world: &mut World, friend: usize) {
    world.stop(friend, false);
    world.pass(9 * DAY).await;
    world.start(friend);
    world.pass(DAY).await;
}

async fn place(world: &mut World, friends: &[usize], place: &str) {
    let names = friends.iter().map(|friend| format!("m{friend}")).collect();
    world.ask(0, Request::FriendPlace { names, place: place.into() }).await.unwrap();
}

#[test]
fn silence_counts_for_as_much_as_it_is_unusual() {
    let risk_after = |nights: usize| {
        on_virtual_time(async {
            let mut world = World::with(3, SLOW_CLOCKS).await;
            world.backup().await;
            world.pass((10 - nights as u32) * DAY).await;
            for _ in 0..nights {
                world.stop(1, false);
                world.pass(16 * HOUR).await;
                world.start(1);
                world.pass(8 * HOUR).await;
            }
            let all_awake = world.status().loss_probability.unwrap();
            world.stop(1, false);
            world.pass(10 * HOUR).await;
            world.status().loss_probability.unwrap() / all_awake
        })
    };
    let [unusual, usual] = [0, 10].map(risk_after);
    assert!(unusual > 3.0 && (1.05..1.4).contains(&usual), "{unusual} {usual}");
}

#[test]
fn a_second_holiday_costs_no_repair() {
    on_virtual_time(async {
        let mut world = World::with(10, SLOW_CLOCKS).await;
        world.backup().await;
        let holders = holders_of_rows(&world);
        let before = sent_bytes(&world);
        holiday(&mut world, holders[0]).await;
        let repaired = sent_bytes(&world);
        assert!(repaired > before);
        holiday(&mut world, holders[0]).await;
        holiday(&mut world, holders[1]).await;
        assert_eq!(sent_bytes(&world), repaired);
        assert_eq!(world.status().state, FolderState::Safe);
    });
}

#[test]
fn a_holiday_in_a_small_circle_recodes_nothing() {
    on_virtual_time(async {
        let mut world = World::with(5, SLOW_CLOCKS).await;
        world.backup().await;
        let before = sent_bytes(&world);
        holiday(&mut world, 1).await;
        assert_eq!(sent_bytes(&world), before);
    });
}

#[test]
fn a_backup_without_the_margin_gets_it_and_stays_safe_meanwhile() {
    on_virtual_time(async {
        let hasty = format!("{SLOW_CLOCKS}\nmaintenance.peer_timeout = '6h'");
        let mut world = World::with(5, &hasty).await;
        world.backup().await;
        assert_eq!(world.status().k, Some(3));
        let disk = world.node(0).unwrap().home.env.disk.clone();
        disk.write_durably(&paths().config, &[SLOW_CLOCKS.as_bytes()]).unwrap();
        for _ in 0..60 {
            world.pass(HOUR / 60).await;
            assert_eq!(world.status().state, FolderState::Safe);
        }
        assert_eq!((world.status().k, world.status().n), (Some(2), Some(5)));
        assert!(world.fragments(1).iter().all(|key| key.k == 2));
    });
}

#[test]
fn three_friends_in_one_house_are_not_safe_until_a_fourth_is_elsewhere() {
    on_virtual_time(async {
        let mut world = World::with(3, SLOW_CLOCKS).await;
        world.backup().await;
        place(&mut world, &[1, 2, 3], "Mill Road").await;
        let status = world.status();
        assert_eq!(status.state, FolderState::Restorable);
        assert!(status.advice.unwrap().contains("m1, m2 and m3 count once"));

        world.recover(&[1]).await.unwrap();
        world.pass(HOUR).await;
        assert_eq!(world.status().state, FolderState::Restorable);
        world.add_friend().await.unwrap();
        world.pass(HOUR).await;
        assert_eq!(world.status().state, FolderState::Safe);
    });
}

#[test]
fn rows_go_to_other_houses_first() {
    on_virtual_time(async {
        let mut world = World::with(6, SLOW_CLOCKS).await;
        place(&mut world, &[1], "here").await;
        place(&mut world, &[2, 3, 4], "mill").await;
        assert_eq!(world.backup().await["folders"][0]["state"], "safe");
        let holders = holders_of_rows(&world);
        assert!(matches!(holders[..], [2..=4, 5, 6]), "{holders:?}");
    });
}
