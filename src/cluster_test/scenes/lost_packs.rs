//! Restoring while a pack is missing and some holder does not answer.

use std::path::Path;

use tokio::time::timeout;

use super::*;
use crate::owner::download::Start;
use crate::owner::progress::Progress;
use crate::owner::restore::{self, RestoreOptions, RestoreReport};

fn fragment_key(path: &Path) -> Option<FragmentKey> {
    FragmentKey::from_name(path.file_name()?.to_str()?)
}

/// The owner has crashed, and one data pack with k = 2 is gone from `losers`, of four friends.
async fn without_a_pack(losers: &[usize]) -> World {
    let mut world = World::with(4, &format!("{SLOW_CLOCKS}\nredundancy.k = 2")).await;
    world.backup().await;
    let pack = {
        let node = world.node(0).unwrap();
        let state = node.owner.state.read();
        state.ledger.packs().find(|(_, pack)| !pack.is_catalog).unwrap().1.id
    };
    world.stop(0, true);
    for loser in losers {
        let mut disk = world.machines[*loser].disk.lock();
        let is_row = |path: &Path| fragment_key(path).is_some_and(|key| key.pack == pack);
        let path = disk.files().map(|(path, _)| path.to_owned()).find(|path| is_row(path));
        disk.lose(&path.unwrap());
    }
    world
}

/// Restores with no limit on waiting. If it still waits after a minute, returns what it has said.
async fn restore_patiently(world: &mut World, target: &Path) -> Result<RestoreReport, String> {
    let options =
        RestoreOptions { target: target.into(), folder: Some("data".into()), ..Default::default() };
    let starts = [Start::Friend(world.contact(1))];
    let progress = Progress::default();
    let restore = restore::from_phrase(world.reader(None), &starts, &options, false, &progress);
    match timeout(HOUR / 60, restore).await {
        Ok(report) => Ok(report.unwrap()),
        Err(_) => Err(progress.take().notes.pop_back().unwrap_or_default()),
    }
}

fn has_staging(target: &Path) -> bool {
    let mut names = target.read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    names.any(|name| name.to_string_lossy().starts_with(".p2pbackup-restore"))
}

#[test]
fn one_sleeper_is_not_waited_for_when_the_pack_takes_two() {
    on_virtual_time(async {
        let mut world = without_a_pack(&[1, 2, 3]).await;
        let dir = tempfile::tempdir().unwrap();
        world.stop(4, false);
        let report = restore_patiently(&mut world, dir.path()).await.unwrap();
        let reason = &report.failed.named[0].reason;
        assert!(reason.contains("probably lost") && reason.contains("m4"), "{reason}");
        assert_eq!(report.files + report.failed.count, 6);
        assert!(report.files >= 4 && has_staging(dir.path()));

        world.start(4);
        let report = restore_patiently(&mut world, dir.path()).await.unwrap();
        assert_eq!(report.failed.named[0].reason, "too few of its fragments are left");
        assert!(!has_staging(dir.path()));
    });
}

#[test]
fn sleepers_who_could_give_the_pack_are_waited_for_by_name() {
    on_virtual_time(async {
        let mut world = without_a_pack(&[1, 2]).await;
        let dir = tempfile::tempdir().unwrap();
        world.stop(3, false);
        world.stop(4, false);
        let said = restore_patiently(&mut world, dir.path()).await.unwrap_err();
        assert!(said.starts_with("Waiting for m3 and m4 to come online"), "{said}");

        world.start(3);
        world.start(4);
        assert!(restore_patiently(&mut world, dir.path()).await.unwrap().is_whole());
    });
}

#[test]
fn a_friend_who_has_removed_us_is_not_waited_for() {
    on_virtual_time(async {
        let mut world = without_a_pack(&[1, 2]).await;
        let dir = tempfile::tempdir().unwrap();
        world.ask(4, Request::FriendRemove { name: "m0".into(), now: true }).await.unwrap();
        let report = restore_patiently(&mut world, dir.path()).await.unwrap();
        let reason = &report.failed.named[0].reason;
        assert!(reason.contains("m4 (which refused: it does not know you)"), "{reason}");
    });
}
