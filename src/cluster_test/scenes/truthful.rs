//! What the user is told while the parts of a backup are with friends who are asleep.

use super::*;
use crate::daemon::wording;

/// The files and their listing are with one friend, who is asleep, and the newest snapshot of them
/// is with the other, who is returned.
async fn split_between_two_friends() -> (World, usize) {
    let one_copy = "redundancy.k = 1\nredundancy.max_redundancy = 1";
    let mut world = World::with(2, &format!("{SLOW_CLOCKS}\n{one_copy}")).await;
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
