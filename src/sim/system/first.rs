//! The time until a first backup can be restored, by the order in which its packs are sent.

use super::case::Case;
use super::grid::{Grid, STEP, STEPS_IN_WEEK};

/// Enough that the last pack is a small part of the whole.
const PACKS: usize = 40;
const PATIENCE: usize = 8 * STEPS_IN_WEEK;

/// Neither order waits for a holder who is away, or leaves the uplink idle while it can send anything.
pub fn seconds_until_restorable(case: &Case, grid: &Grid, is_k_first: bool) -> Option<f64> {
    let k = usize::from(case.k);
    let mut unsent = vec![vec![case.size / (PACKS * k) as f64; case.holders.len()]; PACKS];
    let mut stored = [0; PACKS];
    let aims: &[usize] = if is_k_first { &[k, usize::MAX] } else { &[usize::MAX] };
    for step in
        (case.start..case.start + PATIENCE).filter(|step| grid.is_online(case.owner.node, *step))
    {
        let mut budget = case.owner.link.up * STEP;
        let online =
            case.holders.iter().enumerate().filter(|(_, home)| grid.is_online(home.node, step));
        let mut rooms: Vec<(usize, f64)> =
            online.map(|(holder, home)| (holder, home.link.down * STEP)).collect();
        for (aim, pack) in aims.iter().flat_map(|aim| (0..PACKS).map(move |pack| (*aim, pack))) {
            for (holder, room) in &mut rooms {
                if stored[pack] >= aim || budget <= 0.0 {
                    break;
                }
                let left = &mut unsent[pack][*holder];
                let sent = left.min(budget).min(*room);
                (*left, budget, *room) = (*left - sent, budget - sent, *room - sent);
                if sent > 0.0 && *left <= 0.0 {
                    stored[pack] += 1;
                    if stored.iter().all(|rows| *rows >= k) {
                        return Some(
                            (step + 1 - case.start) as f64 * STEP - budget / case.owner.link.up,
                        );
                    }
                }
            }
        }
    }
    None
}
