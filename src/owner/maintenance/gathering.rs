//! Choosing the packs that a repack collects from friends who are never awake together.
//!
//! Their rows wait in the spool until there are k. The spool is bounded, so the same few packs are
//! tried at every turn until they are done, and no others are begun meanwhile.

use crate::owner::ledger::PackSet;
use crate::owner::ledger::rules::at_hand::{is_at_hand, needs_a_disk};
use crate::owner::state::State;

/// Of the `chosen` packs, those that may be loaded now, and those of them that are worth keeping
/// rows of if that fails.
pub fn packs_to_try(state: &State, chosen: &PackSet) -> (PackSet, PackSet) {
    let view = state.view();
    let begun = state.ledger.gathering();
    let mut tried = PackSet::new();
    let mut gathered = PackSet::new();
    let mut bytes = 0;
    for (no, pack) in state.ledger.packs_in(chosen) {
        // Nothing waits for a disk.
        if pack.is_local || is_at_hand(&view, pack) || needs_a_disk(&view, pack) {
            tried.insert(no);
        } else if begun.contains(no) || (begun.is_empty() && bytes <= view.settings.cache_size) {
            bytes += u64::from(pack.length);
            gathered.insert(no);
        }
    }
    (tried | &gathered, gathered)
}
