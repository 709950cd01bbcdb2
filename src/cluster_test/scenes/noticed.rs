//! Backups that read only what change notices have named.

use parking_lot::Mutex;

use super::*;
use crate::sys::Change;

/// The paths that scans have listed, since they were last taken.
type Listed = Arc<Mutex<BTreeSet<String>>>;

/// An owner whose watched folder has been read once, and whose interval is two days.
async fn watching(settings: &str) -> (World, Listed) {
    let clocks = "backup.interval = '2d'\nmaintenance.probe_interval = '20m'";
    let mut world = World::with(3, &format!("{clocks}\n{settings}")).await;
    for (seed, path) in (20..).zip(["a/x/1", "a/x/2", "a/y/1", "b/1", "b/2", "c/1"]) {
        world.folder.set(path, Some(seeded_bytes(seed, 3000)));
    }
    world.pass(HOUR).await;
    world.backup().await;
    world.pass(HOUR).await;
    let listed = Listed::default();
    let noted = listed.clone();
    world.folder.before_access(move |_, kind, path| {
        if kind == "list" {
            noted.lock().insert(path.to_owned());
        }
    });
    (world, listed)
}

async fn listed_within_an_hour(world: &mut World, listed: &Listed) -> Vec<String> {
    world.pass(HOUR).await;
    std::mem::take(&mut *listed.lock()).into_iter().collect()
}

#[test]
fn only_the_directories_above_a_change_are_read_and_the_snapshot_is_whole() {
    on_virtual_time(async {
        let (mut world, listed) = watching("retention.last = 1").await;
        world.folder.set("a/x/1", Some(seeded_bytes(30, 5000)));
        assert_eq!(listed_within_an_hour(&mut world, &listed).await, ["", "a", "a/x"]);
        world.folder.set("b/2", None);
        assert_eq!(listed_within_an_hour(&mut world, &listed).await, ["", "b"]);
        let status = world.status();
        assert_eq!((status.files, status.data_bytes), (11, 6 * 9000 + 4 * 3000 + 5000));
        assert_eq!(status.state, FolderState::Safe);

        // With the older snapshots gone, only what the last one says it needs is left.
        let snapshots = world.ask(0, Request::Snapshots { all: false }).await.unwrap();
        let id = |row: &serde_json::Value| row["id"].as_str().unwrap().to_owned();
        let mut ids: Vec<String> = snapshots.as_array().unwrap().iter().map(id).collect();
        ids.retain(|id| Some(id) != status.snapshot.as_ref());
        world.ask(0, Request::Forget { ids, dry_run: false }).await.unwrap();
        world.assert_restores(1).await;
    });
}

#[test]
fn a_change_with_no_notice_is_found_on_the_interval_however_many_others_come() {
    on_virtual_time(async {
        let (mut world, _) = watching("").await;
        world.folder.set_unnoticed("c/1", Some(seeded_bytes(30, 5000)));
        for seed in 0..6 {
            world.folder.set("b/1", Some(seeded_bytes(40 + seed, 3000)));
            world.pass(9 * HOUR).await;
        }
        world.assert_restores(1).await;
    });
}

#[test]
fn a_command_and_lost_notices_have_everything_read() {
    on_virtual_time(async {
        let (mut world, _) = watching("").await;
        world.folder.set_unnoticed("c/1", Some(seeded_bytes(30, 5000)));
        world.backup().await;
        world.assert_restores(1).await;

        world.folder.set_unnoticed("a/y/1", Some(seeded_bytes(31, 5000)));
        world.folder.notify(|| Change::Anywhere);
        world.pass(HOUR).await;
        world.assert_restores(1).await;
    });
}

#[test]
fn a_hook_that_may_write_into_the_folder_has_everything_read() {
    on_virtual_time(async {
        let (mut world, listed) = watching("hooks.before_backup = 'dump'").await;
        world.folder.set("b/1", Some(seeded_bytes(30, 5000)));
        assert_eq!(listed_within_an_hour(&mut world, &listed).await.len(), 6);
    });
}
