//! Backups that follow each other so closely that the catalog stays in memory between them, and
//! the loss of its files meanwhile.

use std::path::PathBuf;

use super::*;
use crate::cluster_test::machine::paths;

fn catalog_files(world: &World) -> Vec<PathBuf> {
    let dir = paths().state().join("catalog");
    world.machines[0].disk.lock().lengths(&dir).map(|(path, _)| path.into()).collect()
}

async fn backed_up_twice() -> World {
    let mut world = World::with(3, SLOW_CLOCKS).await;
    world.backup().await;
    world.folder.set("f1", Some(seeded_bytes(20, 9000)));
    world.backup().await;
    world
}

#[test]
fn what_the_backup_before_has_stored_is_not_stored_again() {
    on_virtual_time(async {
        let mut world = backed_up_twice().await;
        world.folder.set("copy", Some(seeded_bytes(20, 9000)));
        let added = world.backup().await["folders"][0]["added_bytes"].as_u64().unwrap();
        assert!(added < 3000, "{added}");
        world.assert_restores(1).await;
    });
}

#[test]
fn a_file_that_only_the_last_snapshot_has_survives_the_loss_of_any_catalog_file() {
    for lost in 0.. {
        let has_lost_one = on_virtual_time(async {
            let mut world = backed_up_twice().await;
            let Some(file) = catalog_files(&world).into_iter().nth(lost) else { return false };
            world.machines[0].disk.lock().lose(&file);
            world.folder.in_cloud.lock().extend(["f0".to_owned(), "f1".to_owned()]);
            world.folder.set("f2", Some(seeded_bytes(21, 9000)));
            world.backup().await;
            assert_eq!(world.status().files, 6);
            world.assert_restores(1).await;
            true
        });
        if !has_lost_one {
            return assert!(lost >= 2);
        }
    }
}

#[test]
fn a_file_that_comes_back_after_its_pack_was_pruned_is_stored_again() {
    on_virtual_time(async {
        let mut world = backed_up_twice().await;
        let first = world.ask(0, Request::Snapshots { all: false }).await.unwrap()[0].clone();
        let ids = vec![first["id"].as_str().unwrap().to_owned()];
        world.ask(0, Request::Forget { ids, dry_run: false }).await.unwrap();
        world.folder.set("f1", Some(seeded_bytes(1, 9000)));
        world.backup().await;
        world.pass(DAY).await;
        world.assert_restores(1).await;
    });
}

async fn backup_with_no_catalog_and_no_friends(world: &mut World) {
    catalog_files(world).iter().for_each(|file| world.machines[0].disk.lock().lose(file));
    world.backup().await;
    (1..=3).for_each(|friend| world.start(friend));
    world.pass(HOUR).await;
}

#[test]
fn backups_go_on_after_the_loss_of_a_catalog_pack_that_was_never_sent() {
    on_virtual_time(async {
        let mut world = backed_up_twice().await;
        (1..=3).for_each(|friend| world.stop(friend, false));
        world.folder.set("big", Some(seeded_bytes(22, 30_000)));
        world.backup().await;
        backup_with_no_catalog_and_no_friends(&mut world).await;
        world.backup().await;
        assert_eq!(world.status().state, FolderState::Safe);
        world.assert_restores(1).await;
    });
}

#[test]
fn a_snapshot_is_pinned_if_the_next_could_not_keep_its_files_for_want_of_the_catalog() {
    on_virtual_time(async {
        let mut world = backed_up_twice().await;
        let before = world.status().snapshot;
        (1..=3).for_each(|friend| world.stop(friend, false));
        world.folder.in_cloud.lock().insert("f0".into());
        backup_with_no_catalog_and_no_friends(&mut world).await;
        let status = serde_json::to_value(world.status()).unwrap();
        assert!(status["before_damage"].to_string().contains(&before.unwrap()), "{status}");
    });
}
