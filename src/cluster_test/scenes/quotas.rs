//! Folders that hold more than the friends have room for.

use super::*;

const QUOTA: u64 = 200_000;

/// An owner whose six files are with one friend, who has room for little more.
async fn with_small_friend(settings: &str) -> World {
    let mut world = World::with(0, &format!("{SLOW_CLOCKS}\n{settings}")).await;
    let friend = world.install(Phrase::from_secret([7; 32]));
    world.pair(0, friend, QUOTA).await.unwrap();
    world.backup().await;
    world
}

async fn restored_names(world: &mut World) -> Vec<String> {
    let reader = world.reader(None);
    let (_, dir) = world.restore(reader, &[1], None).await;
    read_back(&dir.path().join("back")).into_keys().collect()
}

#[test]
fn a_file_that_can_never_fit_is_named_and_takes_no_room() {
    on_virtual_time(async {
        let mut world = with_small_friend("").await;
        let before = world.fragments(1).len();
        world.folder.set("film", Some(seeded_bytes(40, 400_000)));
        world.folder.set("note", Some(seeded_bytes(41, 3000)));
        assert_eq!(world.backup().await["folders"][0]["skipped"]["count"], 1);
        assert!(world.status().advice.unwrap().contains("no room for 1 file, above all film"));
        assert!(world.fragments(1).len() <= before + 3);
        let names = restored_names(&mut world).await;
        assert!(names.contains(&"note".into()) && !names.contains(&"film".into()));

        world.ask(1, Request::FriendQuota { name: "m0".into(), quota: 1 << 30 }).await.unwrap();
        world.pass(HOUR).await;
        // Backups are manual here, so nothing else would tell the user how to go on.
        assert!(world.status().advice.unwrap().contains("run `p2pbackup backup`"));
        assert_eq!(world.backup().await["folders"][0]["skipped"]["count"], 0);
        world.assert_restores(1).await;
    });
}

#[test]
fn a_file_larger_than_the_quota_is_backed_up_if_it_compresses() {
    on_virtual_time(async {
        let mut world = with_small_friend("").await;
        world.folder.set("log", Some(b"all is well\n".repeat(40_000)));
        assert_eq!(world.backup().await["folders"][0]["skipped"]["count"], 0);
        world.assert_restores(1).await;
    });
}

#[test]
fn a_file_that_outgrows_the_quota_keeps_its_stored_version() {
    on_virtual_time(async {
        let mut world = with_small_friend("").await;
        let stored = world.folder.now()["f0"].0.to_vec();
        world.folder.set("f0", Some(seeded_bytes(40, 400_000)));
        assert_eq!(world.backup().await["folders"][0]["skipped"]["count"], 1);
        world.folder.set("f0", Some(stored));
        world.assert_restores(1).await;
    });
}

#[test]
fn many_small_files_that_do_not_fit_let_a_later_change_through() {
    on_virtual_time(async {
        let mut world = with_small_friend("").await;
        for number in 0..100 {
            world.folder.set(&format!("photo{number}"), Some(seeded_bytes(100 + number, 4000)));
        }
        assert!(world.backup().await["folders"][0]["skipped"]["count"].as_u64() > Some(50));
        world.folder.set("z", Some(seeded_bytes(41, 100)));
        world.backup().await;
        assert!(restored_names(&mut world).await.contains(&"z".into()));
    });
}

#[test]
fn a_snapshot_that_has_filled_the_quota_gives_the_room_back() {
    for is_deleted in [true, false] {
        on_virtual_time(async {
            // With no friend yet, nothing says that the film will not fit.
            let mut world =
                World::with(0, &format!("{SLOW_CLOCKS}\nhosting.delete_delay = '0s'")).await;
            world.folder.set("film", Some(seeded_bytes(40, 400_000)));
            world.backup().await;
            let friend = world.install(Phrase::from_secret([7; 32]));
            world.pair(0, friend, QUOTA).await.unwrap();
            world.pass(HOUR).await;
            assert!(world.status().advice.unwrap().contains("the largest files are film"));

            if is_deleted {
                world.folder.set("film", None);
            }
            world.folder.set("new", Some(seeded_bytes(41, 50_000)));
            world.backup().await;
            world.pass(2 * HOUR).await;
            world.folder.set("film", None);
            world.assert_restores(1).await;
        });
    }
}
