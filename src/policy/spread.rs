//! Which holders have a pack.

/// The number that an owner gives each of its holders. It is never reused.
pub type Slot = u16;
/// A short list of holders.
pub type Slots = smallvec::SmallVec<[Slot; 8]>;

/// Where a pack is stored. Packs with the same spread are lost together or not at all, so risk is
/// computed for each spread and not for each pack.
///
/// The lists are in ascending order, so that equal sets compare equal.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spread {
    /// How many different fragments it takes to rebuild the pack.
    pub k: u8,
    /// The holders that have one fragment each. No two have the same row.
    pub holders: Slots,
    /// The disks that have the whole pack.
    pub copies: Slots,
    /// The holders that have a fragment, and have been given up though they may only be on holiday.
    /// Nothing relies on them, but they lower the chance of loss by their chance of coming back.
    pub absent: Slots,
}

impl Spread {
    /// Whether the pack can be rebuilt, from k fragments or from one whole copy.
    pub fn is_restorable(&self) -> bool {
        self.holders.len() >= self.k.into() || !self.copies.is_empty()
    }

    /// Returns this spread with `slot` among its holders.
    pub fn with(&self, slot: Slot) -> Self {
        let mut wider = self.clone();
        if let Err(index) = wider.holders.binary_search(&slot) {
            wider.holders.insert(index, slot);
        }
        wider
    }

    /// Returns this spread without `slot` among its holders.
    pub fn without(&self, slot: Slot) -> Self {
        let mut narrower = self.clone();
        narrower.holders.retain(|holder| *holder != slot);
        narrower
    }
}
