//! What the rules need to know about uploads: the fragments in flight, and the packs in use.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use crate::owner::ledger::{PackNo, PackSet};
use crate::policy::{Slot, Slots, Spread};

/// Names a fragment in flight. A holder gets one row of a coding, so the row is not part of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransferKey {
    pub slot: Slot,
    pub pack: PackNo,
    pub k: u8,
}

pub struct Transfer {
    pub row: u8,
    pub length: u64,
    pub started: Instant,
    /// It adds redundancy beyond the first k rows of its coding.
    pub is_extra: bool,
}

/// The upload queue owns this, and lends it out only for reading.
#[derive(Default)]
pub struct Transfers {
    pub in_flight: BTreeMap<TransferKey, Transfer>,
    /// For a pack and k, the holders that refused a row because they have another of that coding.
    pub barred: BTreeMap<(PackNo, u8), Slots>,
    /// Holders so much slower than the rest that nobody waits for them.
    pub slow: BTreeSet<Slot>,
}

/// The uploader's work at one instant, as far as it can stand in the way of a deletion.
pub struct UploadActivity<'a> {
    pub transfers: &'a Transfers,
    pub is_idle: bool,
    /// Any pack may turn out to be needed by the next plan.
    pub needs_plan: bool,
    /// Packs that are being loaded, sent or cached.
    pub in_use: PackSet,
    /// Packs that are waiting for their turn.
    pub waiting: PackSet,
    /// Packs that can neither be made again nor downloaded from a holder that is waited for.
    pub lost: PackSet,
}

impl Transfers {
    pub fn to(&self, slot: Slot) -> impl Iterator<Item = &Transfer> {
        let first = TransferKey { slot, pack: 0, k: 0 };
        let last = TransferKey { slot, pack: PackNo::MAX, k: u8::MAX };
        self.in_flight.range(first..=last).map(|(_, transfer)| transfer)
    }

    pub fn is_sending_to(&self, slot: Slot) -> bool {
        self.to(slot).next().is_some()
    }

    pub fn is_sending(&self, no: PackNo) -> bool {
        self.in_flight.keys().any(|key| key.pack == no)
    }

    pub fn is_slow(&self, slot: Slot) -> bool {
        self.slow.contains(&slot)
    }

    pub fn packs(&self) -> PackSet {
        self.in_flight.keys().map(|key| key.pack).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.in_flight.values().map(|transfer| transfer.length).sum()
    }

    /// The slow holders that are being sent a row of this coding.
    pub fn slow_takers(&self, pack: PackNo, k: u8) -> impl Iterator<Item = Slot> {
        let is_taking = move |slot| self.in_flight.contains_key(&TransferKey { slot, pack, k });
        self.slow.iter().copied().filter(move |slot| is_taking(*slot))
    }

    /// A pack's spread as it will be once the fragments in flight have arrived. Slow holders are
    /// not counted on.
    pub fn expected_spread(&self, no: PackNo, mut spread: Spread) -> Spread {
        for key in self.in_flight.keys() {
            let is_of_coding = key.pack == no && key.k == spread.k;
            if is_of_coding && !self.is_slow(key.slot) && !spread.copies.contains(&key.slot) {
                spread = spread.with(key.slot);
            }
        }
        spread
    }
}
