//! The questions that a simulated owner puts to `policy`.

use crate::policy::health::{self, Health, Layout};
use crate::policy::placement::{self, Candidate, Group};
use crate::policy::{Slot, Spread, Thresholds, World, coding};

/// The chance of finding k holders online that a fixed redundancy aims at.
const PROMPT_AVAILABILITY: f64 = 0.99;

/// Equation 3 of Toka, Dell'Amico and Michiardi, up to the `most` holders that there are.
pub fn fixed_n(k: u8, availability: f64, most: usize) -> usize {
    let is_enough = |n: &usize| {
        health::fewer_than(k, std::iter::repeat_n(1.0 - availability, *n))
            <= 1.0 - PROMPT_AVAILABILITY
    };
    (k.into()..most).find(is_enough).unwrap_or(most)
}

pub fn automatic_k(friends: usize, thresholds: &Thresholds) -> u8 {
    coding::choose_k(friends, thresholds.planned_exposure(), thresholds)
}

pub fn spread(k: u8, holders: impl Iterator<Item = Slot>) -> Spread {
    let mut spread = Spread { k, holders: holders.collect(), ..Default::default() };
    spread.holders.sort_unstable();
    spread
}

pub fn candidate(slot: Slot, holds: u64) -> Candidate {
    Candidate { slot, room: u64::MAX, reserved: 0, holds }
}

pub fn health(spread: &Spread, size: f64, world: &World) -> Health {
    health::health(&Layout::from([(spread.clone(), size as u64)]), world)
}

/// The candidates that the stop rule adds to a backup that lies on `spread`, in their own order.
pub fn additions(spread: &Spread, size: f64, candidates: &[Candidate], world: &World) -> Vec<Slot> {
    let bytes = size as u64;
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
