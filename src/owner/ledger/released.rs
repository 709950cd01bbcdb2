//! From which of our records on each unreferenced pack is no longer led to.
//!
//! This lets a pack go once that record has settled, although newer ones are still on their way.
//!
//! Invariant: a pack is in at most one entry, and no record from that entry's sequence on leads to
//! it.

use std::collections::BTreeMap;

use roaring::MultiOps;
use serde::{Deserialize, Serialize};

use super::pack::PackSet;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct ReleasedPacks(BTreeMap<u64, PackSet>);

impl ReleasedPacks {
    /// Must be called for every record that is signed, with the packs that it does not lead to.
    pub fn record_signed(&mut self, sequence: u64, mut unreferenced: PackSet) {
        // A pack that is missing from `unreferenced` has been deleted, or is in use again.
        self.0.retain(|_, packs| {
            *packs &= &unreferenced;
            unreferenced -= &*packs;
            !packs.is_empty()
        });
        self.0.insert(sequence, unreferenced);
    }

    /// The packs that no record from `sequence` on leads to.
    pub fn by(&self, sequence: u64) -> PackSet {
        self.0.range(..=sequence).map(|(_, packs)| packs).union()
    }
}
