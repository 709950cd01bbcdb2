//! Choosing k.

use super::Thresholds;
use super::health::{death_within, fewer_than};

/// Above this, fragments get small and the saving is slight.
const MAX_AUTO_K: u8 = 64;
/// Recoding sends everything again, so it must save at least this share of the storage.
const WORTHWHILE_SAVING: f64 = 0.15;

fn loss(k: u8, n: usize, exposure: f64, thresholds: &Thresholds) -> f64 {
    fewer_than(k, std::iter::repeat_n(death_within(exposure, thresholds.lifetime), n))
}

/// The fewest holders that meet the loss threshold, if `max_redundancy` allows so many.
pub fn least_n(k: u8, exposure: f64, thresholds: &Thresholds) -> Option<usize> {
    (k.into()..=thresholds.max_n(k))
        .find(|n| loss(k, *n, exposure, thresholds) <= thresholds.max_loss)
}

/// The k with least storage that `friends` can make safe, or failing that the least risky.
pub fn choose_k(friends: usize, exposure: f64, thresholds: &Thresholds) -> u8 {
    // Spare friends keep the uplink busy while others sleep, and stand in for the dead.
    let spare = if friends > 5 { friends / 5 } else { 0 };
    let candidates = || 1..=friends.clamp(1, MAX_AUTO_K.into()) as u8;
    let cheapest = |usable: usize| {
        let safe = candidates()
            .filter_map(|k| Some((k, least_n(k, exposure, thresholds).filter(|n| *n <= usable)?)));
        safe.min_by(|(a, n), (b, m)| (n * usize::from(*b)).cmp(&(m * usize::from(*a))))
            .map(|(k, _)| k)
    };
    let risk = |k: &u8| loss(*k, friends.min(thresholds.max_n(*k)), exposure, thresholds);
    let least_risky = || candidates().min_by(|a, b| risk(a).total_cmp(&risk(b)));
    cheapest(friends - spare).or_else(|| cheapest(friends)).or_else(least_risky).unwrap_or(1)
}

/// How many friends a safe backup takes, with a fixed k or with any.
pub fn friends_needed(k: Option<u8>, exposure: f64, thresholds: &Thresholds) -> Option<usize> {
    k.map_or(1..=MAX_AUTO_K, |k| k..=k).find_map(|k| least_n(k, exposure, thresholds))
}

/// Whether moving packs from `k` to `best` pays for its traffic, in safety or in storage.
pub fn worth_recoding(
    k: u8,
    best: u8,
    friends: usize,
    exposure: f64,
    thresholds: &Thresholds,
) -> bool {
    let storage = |k: u8| {
        least_n(k, exposure, thresholds).filter(|n| *n <= friends).map(|n| n as f64 / f64::from(k))
    };
    let risk = |k: u8| loss(k, friends.min(thresholds.max_n(k)), exposure, thresholds);
    match (storage(k), storage(best)) {
        (Some(now), Some(then)) => then <= now * (1.0 - WORTHWHILE_SAVING),
        (Some(_), None) => false,
        (None, Some(_)) => true,
        (None, None) => risk(best) < risk(k) / 2.0,
    }
}
