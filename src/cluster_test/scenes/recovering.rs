//! A machine that has lost what it knew, and must learn it again from friends.

use super::*;
use crate::owner::backup::FolderOptions;

#[test]
fn friends_who_sleep_past_the_timeout_after_a_recover_lose_nothing() {
    on_virtual_time(async {
        let mut world = World::with(5, SLOW_CLOCKS).await;
        world.backup().await;
        let placement =
            |world: &World| (1..6).map(|index| world.fragments(index)).collect::<Vec<_>>();
        let before = placement(&world);
        for index in [0, 2, 3, 4, 5] {
            world.stop(index, false);
        }
        let owner = world.recover(&[1]).await.unwrap();
        world.pass(9 * DAY).await;
        let warnings = world.node(owner).unwrap().owner.reporter.status().warnings.concat();
        assert!(warnings.contains("friend remove m2 --now"), "{warnings}");
        for index in 2..6 {
            world.start(index);
        }
        world.pass(DAY).await;
        assert_eq!(placement(&world), before);
        assert_eq!(world.node(owner).unwrap().owner.reporter.snapshots(false).len(), 1);
        world.assert_restores(1).await;
    });
}

#[test]
fn removing_friends_who_are_gone_for_good_ends_the_wait_for_their_history() {
    on_virtual_time(async {
        let mut world = World::with(5, SLOW_CLOCKS).await;
        world.backup().await;
        for index in [0, 2, 3, 4, 5] {
            world.stop(index, false);
        }
        let owner = world.recover(&[1]).await.unwrap();
        for index in 2..6 {
            world
                .ask(owner, Request::FriendRemove { name: format!("m{index}"), now: true })
                .await
                .unwrap();
        }
        world.pass(DAY).await;
        assert_eq!(world.ask(owner, Request::CatchUp).await.unwrap()["complete"], true);
    });
}

#[test]
fn a_recovered_folder_waits_for_its_restore_whatever_its_settings() {
    on_virtual_time(async {
        let mut world = World::with(3, SLOW_CLOCKS).await;
        world.backup().await;
        world.stop(0, false);
        let owner = world.recover(&[1]).await.unwrap();
        let options =
            FolderOptions { path: "/data".into(), weight: Some(2.0), ..FolderOptions::default() };
        assert_eq!(
            world.ask(owner, Request::FolderAdd(options)).await.unwrap()["awaits_restore"],
            true
        );
    });
}

#[test]
fn a_parting_goes_on_after_a_recover() {
    on_virtual_time(async {
        let mut world = World::with(3, &format!("{SLOW_CLOCKS}\nredundancy.k = 1")).await;
        world.backup().await;
        world.stop(3, false);
        world.ask(0, Request::FriendRemove { name: "m3".into(), now: false }).await.unwrap();
        world.pass(HOUR).await;
        world.stop(0, false);
        let owner = world.recover(&[1]).await.unwrap();
        world.pass(DAY).await;
        assert!(world.node(owner).unwrap().home.friends.get().named("m3").unwrap().leaving);
    });
}

#[test]
fn a_backup_made_before_a_lost_ledger_is_rebuilt_ends_up_the_newest() {
    on_virtual_time(async {
        let mut world =
            World::with(3, "backup.interval = '30d'\nmaintenance.probe_interval = '20m'").await;
        for round in 0..4 {
            world.folder.set("round", Some(vec![round]));
            world.backup().await;
        }
        for index in 0..4 {
            world.stop(index, false);
        }
        let disk = world.machines[0].disk.clone();
        world
            .env_of(&disk)
            .disk
            .remove(&crate::cluster_test::machine::paths().state().join("ledger"))
            .unwrap();
        world.folder.set("round", Some(vec![9]));
        world.start(0);
        world.pass(HOUR).await;
        for index in 1..4 {
            world.start(index);
        }
        world.pass(2 * HOUR).await;
        world.assert_restores(1).await;
    });
}
