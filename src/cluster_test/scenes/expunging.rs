//! `expunge` when the power fails midway, and among friends who wake in turn.

use super::*;
use crate::cluster_test::folder::Tree;
use crate::owner::maintenance::{ExpungeOptions, PruneOptions};
use crate::owner::restore::TypedPath;
use crate::policy::retention::Rules;

const SECRET: &str = "sub/secret";

fn expunge(path: &str) -> Request {
    let absolute = vec![format!("data/{path}").into_bytes()];
    let path = TypedPath { typed: path.into(), absolute, is_definite: true };
    Request::Expunge(ExpungeOptions { paths: vec![path], ..ExpungeOptions::default() })
}

/// Three snapshots with the secret, which has been deleted since. Returns their files without it.
async fn with_secret(friends: usize) -> (World, Vec<Tree>) {
    let mut world = World::with(friends, SLOW_CLOCKS).await;
    let mut states = Vec::new();
    for number in 0..3 {
        world.folder.set(SECRET, Some(seeded_bytes(50 + number, 9000)));
        world.folder.set("sub/diary", Some(seeded_bytes(60 + number, 700)));
        world.backup().await;
        world.folder.set(SECRET, None);
        states.push(world.folder.now());
    }
    (world, states)
}

/// Restores each snapshot from the phrase. Returns whether any has the secret.
async fn assert_nothing_else_is_lost(world: &mut World, states: &[Tree]) -> bool {
    let mut found = Vec::new();
    let mut has_secret = false;
    for row in world.node(0).unwrap().owner.reporter.snapshots(false) {
        let reader = world.reader(None);
        let (report, dir) = world.restore(reader, &[1], Some(row.id)).await;
        assert!(report.as_ref().unwrap().is_whole(), "{report:?}");
        let mut files = read_back(&dir.path().join("back"));
        has_secret |= files.remove(SECRET).is_some();
        found.push(files);
    }
    for state in states {
        let files = state.iter().map(|(path, (bytes, _))| (path.clone(), bytes.to_vec())).collect();
        assert!(found.contains(&files));
    }
    has_secret
}

fn is_over(world: &World) -> bool {
    let node = world.node(0).unwrap();
    let ledger = &node.owner.state.read().ledger;
    ledger.snapshots().len() == 3 && ledger.to_purge().is_empty()
}

#[test]
fn a_power_cut_at_any_point_loses_nothing_else() {
    let mut cuts = 0;
    for writes in (1..).step_by(4) {
        let was_cut = on_virtual_time(async {
            let (mut world, states) = with_secret(3).await;
            world.machines[0].disk.lock().writes_until_crash = Some(writes);
            let was_cut = world.ask(0, expunge(SECRET)).await.is_err();
            world.stop(0, true);
            world.start(0);
            world.pass(HOUR / 6).await;
            assert_nothing_else_is_lost(&mut world, &states).await;
            // There may be nothing left to do by now.
            let _ = world.ask(0, expunge(SECRET)).await;
            world.pass(2 * DAY).await;
            assert!(!assert_nothing_else_is_lost(&mut world, &states).await, "{writes}");
            assert!(is_over(&world), "{writes}");
            was_cut
        });
        if !was_cut {
            break;
        }
        cuts += 1;
    }
    assert!(cuts >= 5, "{cuts}");
}

#[test]
fn it_ends_among_friends_who_wake_in_turn_and_the_folder_is_safe_throughout() {
    on_virtual_time(async {
        let (mut world, states) = with_secret(5).await;
        world.set_awake(5, &[1]);
        world.pass(HOUR).await;
        assert_eq!(world.ask(0, expunge(SECRET)).await.unwrap()["waiting_snapshots"], 3);
        // Each snapshot is there twice now, and must count once.
        let rules = Some(Rules { last: 3, ..Rules::NONE });
        let pruned = world.ask(0, Request::Prune(PruneOptions { rules, dry_run: false })).await;
        assert_eq!(pruned.unwrap()["removed"].to_string(), "[]");
        for turn in 0..60 {
            world.set_awake(5, &[1 + turn % 5]);
            world.pass(3 * HOUR).await;
            assert!(world.status().last_safe.is_some(), "turn {turn}: {:?}", world.status());
        }
        assert!(is_over(&world));
        world.set_awake(5, &[1, 2]);
        assert!(!assert_nothing_else_is_lost(&mut world, &states).await);
    });
}

#[test]
fn it_goes_on_after_a_recover_and_forgetting_takes_both_of_a_pair() {
    on_virtual_time(async {
        let (mut world, _) = with_secret(3).await;
        world.set_awake(3, &[1]);
        world.pass(HOUR).await;
        let report = world.ask(0, expunge(SECRET)).await.unwrap();
        let ids = vec![report["snapshots"][0]["id"].as_str().unwrap().to_owned()];
        let forgotten = world.ask(0, Request::Forget { ids, dry_run: false }).await.unwrap();
        assert_eq!(forgotten["kept"], 4);
        world.stop(0, true);
        world.set_awake(3, &[1, 2, 3]);
        world.recover(&[1]).await.unwrap();
        world.pass(2 * DAY).await;
        let node = world.node(world.owner).unwrap();
        let ledger = &node.owner.state.read().ledger;
        let files: Vec<u64> = ledger.snapshots().iter().map(|snapshot| snapshot.files).collect();
        assert!(files.starts_with(&[7, 7]) && ledger.to_purge().is_empty(), "{files:?}");
    });
}
