//! What the user is told while the parts of a backup are with friends who are asleep.

use super::*;
use crate::daemon::wording;
use crate::owner::restore::{self, RestoreOptions};
use crate::owner::{Error, progress::Progress};

const ONE_COPY: &str = "redundancy.k = 1\nredundancy.max_redundancy = 1";

/// The files and their listing are with one friend, who is asleep, and the newest snapshot of them
/// is with the other, who is returned.
async fn split_between_two_friends() -> (World, usize) {
    let mut world = World::with(2, &format!("{SLOW_CLOCKS}\n{ONE_COPY}")).await;
    world.backup().await;
    assert!(said(&world).contains("One holder has it"), "{}", said(&world));
    let (first, second) = if world.fragments(1).is_empty() { (2, 1) } else { (1, 2) };
    world.stop(first, false);
    world.backup().await;
    assert_eq!(world.fragments(second).len(), 1);
    (world, second)
}

fn said(world: &World) -> String {
    wording::folder_figures(&world.status(), None).join(" ")
}

#[test]
fn status_does_not_name_one_set_of_holders_if_the_parts_have_different_ones() {
    on_virtual_time(async {
        let (world, _) = split_between_two_friends().await;
        assert!(said(&world).contains("Its parts have different holders"), "{}", said(&world));
    });
}

#[test]
fn a_listing_that_is_with_a_sleeper_is_not_called_damaged() {
    on_virtual_time(async {
        let (mut world, awake) = split_between_two_friends().await;
        let reader = world.reader(None);
        let report = world.restore(reader, &[awake], None).await.0.unwrap();
        let failed = format!("{:?}", report.failed);
        assert!(report.awaits_holders && failed.contains("offline"), "{failed}");
        assert!(!failed.contains("damaged"), "{failed}");
    });
}

#[test]
fn what_may_be_with_a_sleeper_is_not_said_to_be_absent_and_the_wait_names_a_way_out() {
    on_virtual_time(async {
        let (mut world, awake) = split_between_two_friends().await;
        let oldest = world.node(0).unwrap().owner.reporter.snapshots(true).remove(0).id;
        let dir = tempfile::tempdir().unwrap();
        let usual = RestoreOptions {
            target: dir.path().into(),
            wait: Some(Duration::from_secs(60)),
            ..RestoreOptions::default()
        };
        for options in [
            RestoreOptions { snapshot: Some(oldest), ..usual.clone() },
            RestoreOptions { include: vec!["f1".into()], ..usual },
        ] {
            let (reader, starts) = (world.reader(None), world.starts(&[awake]));
            let progress = Progress::default();
            let outcome = restore::from_phrase(reader, &starts, &options, false, &progress).await;
            assert!(
                matches!(outcome, Err(Error::NoCatalog { is_waiting: true, .. })),
                "{outcome:?}"
            );
            let notes = Vec::from(progress.take().notes).concat();
            assert!(notes.contains("If you cannot wait, `--wait 0s`"), "{notes}");
        }
    });
}

#[test]
fn an_older_whole_snapshot_is_named_if_only_catalog_of_the_newest_is_away() {
    on_virtual_time(async {
        let mut world = World::with(2, &format!("{SLOW_CLOCKS}\n{ONE_COPY}")).await;
        let first_files = |world: &World, are_there: bool| {
            for number in 0..6 {
                let bytes = are_there.then(|| seeded_bytes(number, 9000));
                world.folder.set(&format!("f{number}"), bytes);
            }
        };
        first_files(&world, false);
        world.folder.set("a/old", Some(seeded_bytes(7, 9000)));
        world.backup().await;
        let (asleep, awake) = if world.fragments(1).is_empty() { (2, 1) } else { (1, 2) };
        world.stop(asleep, false);
        world.folder.set("a/old", None);
        first_files(&world, true);
        world.backup().await;
        let whole = world.status().snapshot.unwrap();
        world.folder.set("a/old", Some(seeded_bytes(7, 9000)));
        world.backup().await;

        let reader = world.reader(None);
        let report = world.restore(reader, &[awake], None).await.0.unwrap();
        assert!(format!("{:?}", report.failed).contains("part of the catalog"), "{report:?}");
        let advice = format!("`--snapshot {}`", &whole[..8]);
        assert!(report.warnings.concat().contains(&advice), "{report:?}");
    });
}

#[test]
fn waiting_is_advised_only_if_the_sleepers_would_make_a_restore_fast_enough() {
    // The packs take 33 ms from three friends, and 25 ms from all four.
    for (limit, advice) in [("27ms", "it will finish by itself"), ("18ms", "would take longer")] {
        on_virtual_time(async {
            let redundancy = format!("redundancy.k = 2\nredundancy.max_restore_time = '{limit}'");
            let mut world = World::with(4, &format!("{SLOW_CLOCKS}\n{redundancy}")).await;
            world.stop(4, false);
            world.backup().await;
            let status = world.status();
            assert!(status.advice.as_ref().unwrap().contains(advice), "{status:?}");
        });
    }
}
