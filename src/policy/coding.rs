//! Chooses k, the number of fragments that it takes to rebuild a pack.
//!
//! Storing n fragments costs n / k times the pack's size, and survives the loss of n - k holders. A
//! higher k reaches the same safety with less storage, but needs more friends. With the default
//! thresholds, 3 friends give 1 of 3, 5 friends give 2 of 5, and 20 friends give 12 of 16.
//!
//! In each function, `exposure` is the time for which the fragments must survive without repair.

use super::Thresholds;
use super::health::{chance_fewer_survive, death_within};

/// The highest k that is chosen automatically. Above it, fragments get small and save little.
const MAX_AUTO_K: u8 = 64;
/// With at least this many friends, some are left spare when k is chosen.
const MIN_FRIENDS_FOR_SPARES: usize = 6;
/// One friend in this many is left spare.
const FRIENDS_PER_SPARE: usize = 5;
/// Recoding uploads everything again, so it must save at least this fraction of the storage.
const WORTHWHILE_SAVING: f64 = 0.15;
/// If neither coding is safe, recoding must divide the chance of loss by more than this.
pub const WORTHWHILE_RISK_RATIO: f64 = 2.0;

/// Returns the chance that fewer than k of n holders survive the exposure.
fn loss(k: u8, n: usize, exposure: f64, thresholds: &Thresholds) -> f64 {
    let death = death_within(exposure, thresholds.lifetime);
    chance_fewer_survive(k, std::iter::repeat_n(death, n))
}

/// Returns the chance of loss when a pack is on as many of the friends as `max_redundancy` allows.
pub fn lowest_loss(k: u8, friends: usize, exposure: f64, thresholds: &Thresholds) -> f64 {
    loss(k, friends.min(thresholds.max_n(k)), exposure, thresholds)
}

/// Returns the fewest holders that meet the loss threshold with this k, or `None` if that is more
/// than `max_redundancy` allows.
pub fn least_n(k: u8, exposure: f64, thresholds: &Thresholds) -> Option<usize> {
    let mut allowed = usize::from(k)..=thresholds.max_n(k);
    allowed.find(|n| loss(k, *n, exposure, thresholds) <= thresholds.max_loss)
}

/// Returns the k that this many friends can make safe with the least storage. If they can make none
/// safe, it returns the k with the lowest chance of loss. The lowest k wins a tie.
pub fn choose_k(friends: usize, exposure: f64, thresholds: &Thresholds) -> u8 {
    let possible_ks = || 1..=friends.clamp(1, MAX_AUTO_K.into()) as u8;
    let cheapest_safe_k = |usable_friends: usize| {
        let safe_codings = possible_ks().filter_map(|k| {
            let n = least_n(k, exposure, thresholds)?;
            (n <= usable_friends).then_some((k, n))
        });
        // This compares n / k by cross-multiplying, which keeps ties exact.
        let cheapest = safe_codings.min_by(|&(k_a, n_a), &(k_b, n_b)| {
            (n_a * usize::from(k_b)).cmp(&(n_b * usize::from(k_a)))
        });
        cheapest.map(|(k, _)| k)
    };
    let least_risky_k = || {
        let risk = |k: u8| lowest_loss(k, friends, exposure, thresholds);
        possible_ks().min_by(|a, b| risk(*a).total_cmp(&risk(*b)))
    };
    // Spare friends take uploads while others are offline, and replace those who are lost.
    let spares = if friends >= MIN_FRIENDS_FOR_SPARES { friends / FRIENDS_PER_SPARE } else { 0 };
    cheapest_safe_k(friends - spares)
        .or_else(|| cheapest_safe_k(friends))
        .or_else(least_risky_k)
        .unwrap_or(1)
}

/// Returns how many friends a safe backup needs, with the given k or else with the lowest k that
/// can be safe. Returns `None` if no number is enough within `max_redundancy`.
pub fn friends_needed(k: Option<u8>, exposure: f64, thresholds: &Thresholds) -> Option<usize> {
    match k {
        Some(k) => least_n(k, exposure, thresholds),
        None => (1..=MAX_AUTO_K).find_map(|k| least_n(k, exposure, thresholds)),
    }
}

/// Whether recoding packs from `current_k` to `best_k` gains enough, in safety or in storage, to be
/// worth uploading them again.
pub fn worth_recoding(
    current_k: u8,
    best_k: u8,
    friends: usize,
    exposure: f64,
    thresholds: &Thresholds,
) -> bool {
    // This is n / k for the least safe n, or `None` if these friends cannot make that k safe.
    let safe_redundancy = |k: u8| {
        let n = least_n(k, exposure, thresholds).filter(|n| *n <= friends)?;
        Some(n as f64 / f64::from(k))
    };
    let risk = |k: u8| lowest_loss(k, friends, exposure, thresholds);
    match (safe_redundancy(current_k), safe_redundancy(best_k)) {
        (Some(current), Some(best)) => best <= current * (1.0 - WORTHWHILE_SAVING),
        (Some(_), None) => false,
        (None, Some(_)) => true,
        (None, None) => risk(best_k) < risk(current_k) / WORTHWHILE_RISK_RATIO,
    }
}
