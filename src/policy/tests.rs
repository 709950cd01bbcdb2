//! Tests of health, the choice of k, placement, scheduling, uptime and retention.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;

use super::health::{
    Layout, chance_fewer_survive, death_within, health, pooled_seconds, record_is_spread,
    total_loss,
};
use super::placement::{Candidate, Group, plan, surplus};
use super::retention::{Rules, SnapshotInfo, keep};
use super::schedule::{OnlinePeer, Policy, order};
use super::uptime::{Span, Uptime, hour_of_week};
use super::*;

fn spread(k: u8, holders: impl IntoIterator<Item = Slot>) -> Spread {
    Spread { k, holders: holders.into_iter().collect(), ..Spread::default() }
}

/// Returns a group of packs that all belong to the newest snapshot of one folder.
fn group(spread: Spread, bytes: u64) -> Group {
    Group { spread, bytes, shortest: 1000, newest: [(0, bytes)].into(), ..Group::default() }
}

/// Returns candidates that have ample room and hold nothing yet.
fn candidates(slots: impl IntoIterator<Item = Slot>) -> Vec<Candidate> {
    slots
        .into_iter()
        .map(|slot| Candidate { slot, room: u64::MAX / 2, reserved: 0, holds: 0 })
        .collect()
}

/// Whether two numbers agree to within a millionth.
fn close(a: f64, b: f64) -> bool {
    (a / b - 1.0).abs() < 1e-6
}

/// The expected values were computed with SciPy.
#[test]
fn loss_probability_matches_the_reference_values() {
    for (k, n, days, lifetime, expected) in [
        (64, 80, 15.0, 90.0, 9.879229e-2),
        (64, 96, 15.0, 90.0, 3.288710e-6),
        (64, 122, 15.0, 90.0, 1.173888e-17),
        (3, 5, 15.0, 730.0, 8.158268e-5),
        (4, 6, 14.0, 730.0, 1.313092e-4),
        (1, 1, 15.0, 730.0, 2.033827e-2),
    ] {
        let loss = chance_fewer_survive(k, vec![death_within(days, lifetime); n]);
        assert!(close(loss, expected), "{k} of {n}");
    }
}

#[test]
fn least_n_and_the_choice_of_k() {
    let limits = Thresholds::default();
    let exposure = 15.0 * DAY;
    assert_eq!(
        [1, 2, 3, 6, 8, 16, 64].map(|k| coding::least_n(k, exposure, &limits).unwrap()),
        [3, 4, 5, 9, 11, 20, 71]
    );
    assert_eq!(
        [0, 1, 2, 3, 4, 5, 6, 10, 30].map(|friends| coding::choose_k(friends, exposure, &limits)),
        [1, 1, 1, 1, 2, 3, 3, 5, 19]
    );
    assert_eq!(coding::friends_needed(None, exposure, &limits), Some(3));
    assert!(coding::worth_recoding(1, 5, 10, exposure, &limits));
    assert!(!coding::worth_recoding(3, 5, 10, exposure, &limits));
    assert!(coding::worth_recoding(3, 1, 3, exposure, &limits));
}

#[test]
fn different_sets_add_up_and_a_wider_one_does_not() {
    let world = World::default();
    let exposure = 15.0 * DAY;
    let loss = |spreads: &[Spread]| total_loss(spreads, exposure, &world);
    let one = loss(&[spread(3, 0..5)]);
    assert!(close(loss(&[spread(3, 0..5), spread(3, 1..6)]), 2.0 * one));
    assert!(close(loss(&[spread(3, 0..7), spread(3, 0..5), spread(2, 0..5)]), one));
}

#[test]
fn silence_raises_the_risk_and_a_disk_in_the_house_does_not_lower_it() {
    let layout = |copies: &[Slot]| {
        Layout::from([(Spread { copies: copies.into(), ..spread(3, 0..5) }, 1000)])
    };
    let world_with = |slot, holder| World { holders: [(slot, holder)].into(), ..World::default() };
    let usual = health(&layout(&[]), &World::default());
    assert!(usual.meets_thresholds);
    let one_is_silent = world_with(0, Holder { unwatched: 30.0 * DAY, ..Holder::default() });
    assert!(!health(&layout(&[]), &one_is_silent).meets_thresholds);
    let disk_is_on_site = world_with(9, Holder { on_site: true, ..Holder::default() });
    assert!(close(health(&layout(&[9]), &disk_is_on_site).loss, usual.loss));
    assert!(health(&layout(&[9]), &World::default()).loss < usual.loss / 40.0);
    assert!(!health(&Layout::from([(spread(3, 0..2), 1)]), &World::default()).restorable);
}

#[test]
fn any_k_holders_must_include_one_with_the_record() {
    assert!(record_is_spread([&spread(3, 0..5)], |slot| slot < 3));
    assert!(!record_is_spread([&spread(3, 0..5)], |slot| slot < 2));
}

#[test]
fn pooled_restore_time_caps_each_holder_at_its_share() {
    assert!(close(pooled_seconds(100.0, 2, vec![1.0; 4]), 25.0));
    assert!(close(pooled_seconds(100.0, 2, vec![1000.0, 1.0, 1.0]), 25.0));
    assert!(pooled_seconds(100.0, 3, vec![1.0; 2]).is_infinite());
}

#[test]
fn fragments_are_added_until_both_thresholds_are_met_and_no_further() {
    let n = |thresholds, bytes| {
        let world = World { thresholds, downlink: 1e9, ..World::default() };
        let targets = plan(&[group(spread(3, []), bytes)], &candidates(0..10), &world);
        targets[0].holders.len()
    };
    let usual = Thresholds::default();
    assert_eq!(n(usual, 1000), 5);
    assert_eq!(n(Thresholds { max_loss: 1e-7, ..usual }, 1000), 7);
    assert_eq!(n(Thresholds { max_loss: 1e-30, max_redundancy: 3.0, ..usual }, 1000), 9);
    // Each holder gives 0.625 MB/s, so 400 GB in a day takes eight.
    assert_eq!(n(usual, 400_000_000_000), 8);
}

#[test]
fn a_new_set_follows_the_policy_and_later_packs_follow_the_set() {
    let mut online = candidates([7, 6, 5, 4, 3, 2, 1, 0]);
    assert_eq!(plan(&[group(spread(3, []), 10)], &online, &World::default()), [spread(3, 3..8)]);
    for candidate in &mut online {
        if candidate.slot < 5 {
            candidate.holds = 99;
        }
    }
    let groups = [group(spread(3, 0..5), 1 << 30), group(spread(3, []), 10)];
    assert_eq!(plan(&groups, &online, &World::default()), [spread(3, 0..5), spread(3, 0..5)]);
}

#[test]
fn a_catalog_has_as_many_holders_as_data_that_needs_them_for_speed() {
    let world = World { downlink: 1e9, ..World::default() };
    let with_catalog = |data_bytes, data: Spread, catalog: Spread| {
        [group(data, data_bytes), Group { is_catalog: true, ..group(catalog, 150) }]
    };
    // 400 GB in a day takes eight holders, whether the data has reached them yet or not.
    let large = 400_000_000_000;
    for data_holders in [0, 5, 8] {
        let groups = with_catalog(large, spread(3, 0..data_holders), spread(3, []));
        assert_eq!(plan(&groups, &candidates(0..10), &world), [spread(3, 0..8), spread(3, 0..8)]);
    }
    // It waits for the data's holders, and does not take others in their place.
    let groups = with_catalog(large, spread(3, 0..8), spread(3, 0..5));
    assert_eq!(plan(&groups, &candidates([5, 8, 9]), &world)[1], spread(3, 0..6));
    // What a plan adds is not surplus, or it would be sent and deleted for ever.
    let order: Vec<Slot> = (0..10).collect();
    let groups = with_catalog(large, spread(3, 0..10), spread(3, 0..8));
    assert_eq!(surplus(&groups, &order, &world), None);
    // A restore fetches the catalogs of older snapshots too.
    let [data, catalog] = groups;
    let older = Group { newest: [].into(), ..catalog };
    assert_eq!(surplus(&[data.clone(), older.clone()], &order, &world), None);
    let groups = [data, Group { spread: spread(3, 0..5), ..older }];
    assert_eq!(plan(&groups, &candidates(0..10), &world)[1], spread(3, 0..8));
    // Data that merely has more holders than it needs is not followed.
    let groups = with_catalog(1 << 30, spread(3, 0..8), spread(3, []));
    assert_eq!(plan(&groups, &candidates(0..10), &world)[1], spread(3, 0..5));
}

#[test]
fn when_a_member_sleeps_the_small_new_set_pays_for_it() {
    let groups = [group(spread(3, 0..5), 1 << 30), group(spread(3, []), 1000)];
    assert_eq!(
        plan(&groups, &candidates(1..9), &World::default()),
        [spread(3, 0..5), spread(3, 1..7)]
    );
}

#[test]
fn surplus_goes_only_while_the_thresholds_hold() {
    let trim = |n| surplus(&[group(spread(3, 0..n), 1000)], &[2, 1, 0], &World::default());
    assert_eq!(trim(6), Some((0, 2)));
    assert_eq!(trim(5), None);
}

#[test]
fn each_policy_has_its_own_first() {
    let peer = |slot, availability, speed, connected_seconds| OnlinePeer {
        slot,
        availability,
        speed,
        connected_seconds,
    };
    let first = |policy, seed| {
        let mut peers = [
            peer(0, 0.1, 5.0, 50.0),
            peer(1, 0.5, 1.0, 60.0),
            peer(2, 0.6, 6.0, 1.0),
            peer(3, 0.7, 7.0, 99.0),
        ];
        order(policy, &mut peers, seed);
        peers[0].slot
    };
    let fixed = [
        Policy::LeastAvailableFirst,
        Policy::SlowestFirst,
        Policy::LastConnectedFirst,
        Policy::LongestConnectedFirst,
    ];
    assert_eq!(fixed.map(|policy| first(policy, 1)), [0, 1, 2, 3]);
    let random_firsts: BTreeSet<Slot> = (0..64).map(|seed| first(Policy::Random, seed)).collect();
    assert_eq!(random_firsts.len(), 4);
}

#[test]
fn availability_leaves_out_time_not_observed_and_time_past_the_window() {
    let mut uptime = Uptime::default();
    for (start, end, online) in [
        (0.0, 100.0, false),
        (1000.0, 1030.0, true),
        (1030.0, 1040.0, false),
        (1400.0, 1410.0, false),
    ] {
        uptime.observe(Span { start, end, online }, 5, 500.0);
    }
    assert_eq!(uptime.availability(1410.0, 500.0, 10.0), Some(0.6));
    assert_eq!(uptime.availability(1410.0, 500.0, 60.0), None);
    assert_eq!(uptime.week()[5], Some(0.2));
    assert_eq!(uptime.week()[6], None);
    assert_eq!(hour_of_week(4 * 86_400 + 3600), 1);
}

/// Returns the times that retention keeps, out of complete snapshots taken at `times`.
fn kept(times: impl IntoIterator<Item = i64>, rules: Rules) -> Vec<i64> {
    let snapshots: Vec<SnapshotInfo> = times
        .into_iter()
        .map(|time| SnapshotInfo { time, partial: false, pinned: false })
        .collect();
    snapshots
        .iter()
        .zip(keep(&snapshots, rules, &TimeZone::UTC))
        .filter(|(_, keep)| *keep)
        .map(|(snapshot, _)| snapshot.time)
        .collect()
}

#[test]
fn retention_keeps_the_newest_of_each_period() {
    let hours = |hours: &[i64]| hours.iter().map(|hour| hour * 3600).collect::<Vec<_>>();
    assert_eq!(
        kept((0..100).map(|hour| hour * 3600), Rules { last: 2, daily: 3, ..Rules::NONE }),
        hours(&[71, 95, 98, 99])
    );
    let years = kept((0..3 * 365 * 24).map(|hour| hour * 3600), Rules::default());
    assert!((40..70).contains(&years.len()) && years[0] < 366 * 86_400, "{}", years.len());
}

#[test]
fn a_jump_of_the_clock_pushes_nothing_out() {
    let rules = Rules { daily: 3, ..Rules::NONE };
    let days = || (10_000..10_005).map(|day| day * 86_400);
    for jump in [-9000, 9000] {
        let after = kept(days().chain((10_005..10_010).map(|day| (day + jump) * 86_400)), rules);
        assert_eq!(after[..3], kept(days(), rules));
    }
}

#[test]
fn a_checkpoint_never_displaces_the_last_complete_snapshot() {
    let snapshots = [(1, true), (2, false), (3, true)].map(|(time, partial)| SnapshotInfo {
        time,
        partial,
        pinned: false,
    });
    assert_eq!(
        keep(&snapshots, Rules { last: 1, ..Rules::NONE }, &TimeZone::UTC),
        [false, true, true]
    );
}

#[test]
fn fastest_gives_more_to_faster_holders_and_is_still_safe() {
    let holder =
        |slot| (slot, Holder { uplink: if slot < 5 { 1e5 } else { 4e6 }, ..Holder::default() });
    let world = World {
        holders: (0..12).map(holder).collect(),
        placement: placement::Placement::Fastest,
        ..World::default()
    };
    let lane = |lane| Group { lane, ..group(Spread { k: 2, ..Spread::default() }, 1 << 20) };
    let groups: Vec<Group> = (0..placement::LANES).map(lane).collect();
    let targets = plan(&groups, &candidates(0..12), &world);
    let load = |slot| targets.iter().filter(|target| target.holders.contains(&slot)).count();
    assert!((0..5).all(|slot| load(slot) <= 1), "{targets:?}");
    assert!((5..12).all(|slot| load(slot) >= 8), "{targets:?}");
    let layout: Layout = targets.into_iter().map(|target| (target, 1 << 20)).collect();
    assert!(health(&layout, &world).meets_thresholds);
}

#[test]
fn coverage_takes_holders_who_are_awake_in_turn() {
    // Holders 0 to 3 are online in the first third of each day, 4 in the second and 5 in the last.
    let shift = |slot: Slot| {
        let third_of_day = usize::from(slot.saturating_sub(3));
        let online = |hour: usize| Some(if hour % 24 / 8 == third_of_day { 1.0 } else { 0.0 });
        (slot, HolderProfile { week: (0..168).map(online).collect(), ..HolderProfile::default() })
    };
    let world = World {
        profiles: (0..6).map(shift).collect(),
        placement: placement::Placement::Coverage,
        ..World::default()
    };
    let targets =
        plan(&[group(Spread { k: 1, ..Spread::default() }, 1 << 20)], &candidates(0..6), &world);
    assert_eq!(targets[0].holders[..], [0, 4, 5]);
}

#[test]
fn a_disk_in_the_house_shortens_no_restore_that_friends_can_serve() {
    let mut world = World::default();
    world.holders.insert(9, Holder { uplink: 1e9, on_site: true, ..Holder::default() });
    let seconds = |spread: &Spread| health::spread_seconds(spread, 1 << 30, &world);
    let with_disk = |spread: Spread| Spread { copies: [9].into_iter().collect(), ..spread };
    assert_eq!(seconds(&with_disk(spread(3, 0..5))), seconds(&spread(3, 0..5)));
    assert!(seconds(&with_disk(spread(3, 0..2))) < 3.0);
}

#[test]
fn a_place_is_lost_once_and_each_disk_on_its_own() {
    let exposure = 15.0 * DAY;
    let death = death_within(exposure, Thresholds::default().lifetime);
    let in_mill = |slot| (slot, Holder { place: Some(0), ..Holder::default() });
    let world = World { holders: (0..3).map(in_mill).collect(), ..World::default() };
    let loss = |spread: Spread| health::spread_loss(&spread, exposure, &world);
    let own_disk = 0.9 * death / (1.0 - 0.1 * death);
    let mill = 0.1 * death + (1.0 - 0.1 * death) * own_disk.powi(3);
    assert!(close(loss(spread(1, 0..1)), death));
    assert!(close(loss(spread(1, 0..3)), mill));
    assert!(close(loss(spread(1, 0..4)), mill * death));
    // A disk that is kept at the mill burns with it.
    assert!(close(loss(Spread { copies: [2].into_iter().collect(), ..spread(1, 0..2) }), mill));
}

#[test]
fn the_record_is_lost_like_a_pack_of_its_own() {
    let layout = Layout::from([(spread(5, 0..9), 1000)]);
    let with_record_on = |holders| {
        health::health_with_record(&layout, Some(&spread(1, 0..holders)), &World::default())
    };
    assert!(!with_record_on(2).meets_thresholds && with_record_on(3).meets_thresholds);
    assert_eq!(with_record_on(5).loss, health(&layout, &World::default()).loss);
}

#[test]
fn a_large_group_does_not_pay_for_a_small_one_that_a_sleeper_can_mend() {
    let groups = [group(spread(3, 0..5), 1 << 30), group(spread(3, 1..6), 1000)];
    let world = World::default();
    assert_eq!(plan(&groups, &candidates([5]), &world)[0], spread(3, 0..6));
    let targets =
        placement::plan_among_sleepers(&groups, &candidates([5]), &candidates([0]), &world);
    assert_eq!(targets, groups.map(|group| group.spread));
}

#[test]
fn overlapping_sets_in_a_small_circle_are_not_counted_twice() {
    // Every way to leave out one of five holders. Together they fail when any three do.
    let layout: Layout = (0..5).map(|slot| (spread(2, 0..5).without(slot), 1)).collect();
    let loss = |layout: &Layout| health(layout, &World::default()).loss;
    assert!((loss(&layout) / loss(&Layout::from([(spread(3, 0..5), 5)])) - 1.0).abs() < 1e-3);
}
