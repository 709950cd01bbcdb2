//! Puts a simulated owner's questions to `policy`, in the form that the daemon uses.

use crate::policy::health::{self, Health, Layout};
use crate::policy::placement::{self, Candidate, Group};
use crate::policy::{Slot, Spread, Thresholds, World, coding};

/// Fixed redundancy aims at this chance of finding k holders online at any moment.
const TARGET_AVAILABILITY: f64 = 0.99;

/// Returns the number of holders under fixed redundancy, which is at most `max_holders`. This is
/// equation 3 of Toka, Dell'Amico and Michiardi.
pub fn fixed_n(k: u8, availability: f64, max_holders: usize) -> usize {
    let is_enough = |n: &usize| {
        let too_few_online =
            health::chance_fewer_survive(k, std::iter::repeat_n(1.0 - availability, *n));
        too_few_online <= 1.0 - TARGET_AVAILABILITY
    };
    (k.into()..max_holders).find(is_enough).unwrap_or(max_holders)
}

/// Returns the k that the daemon would choose with this many friends.
pub fn automatic_k(friends: usize, thresholds: &Thresholds) -> u8 {
    coding::choose_k(friends, thresholds.planned_exposure(), thresholds)
}

/// Makes a spread from holders in any order.
pub fn spread(k: u8, holders: impl Iterator<Item = Slot>) -> Spread {
    let mut spread = Spread { k, holders: holders.collect(), ..Default::default() };
    spread.holders.sort_unstable();
    spread
}

/// Makes a candidate with unlimited room, which already has `holds` bytes of the backup.
pub fn candidate(slot: Slot, holds: u64) -> Candidate {
    Candidate { slot, room: u64::MAX, reserved: 0, holds }
}

/// Returns the health of a backup whose packs are all on `spread`.
pub fn health(spread: &Spread, backup_bytes: f64, world: &World) -> Health {
    health::health(&Layout::from([(spread.clone(), backup_bytes as u64)]), world)
}

/// Returns the candidates that the stop rule adds to a backup whose packs are all on `spread`. They
/// keep the order that they have in `candidates`.
pub fn holders_to_add(
    spread: &Spread,
    backup_bytes: f64,
    candidates: &[Candidate],
    world: &World,
) -> Vec<Slot> {
    let bytes = backup_bytes as u64;
    let group = Group {
        spread: spread.clone(),
        bytes,
        shortest: bytes,
        newest: [(0, bytes)].into(),
        ..Default::default()
    };
    let target = placement::plan(&[group], candidates, world).pop().unwrap_or_default();
    candidates
        .iter()
        .map(|candidate| candidate.slot)
        .filter(|slot| target.holders.contains(slot))
        .collect()
}
