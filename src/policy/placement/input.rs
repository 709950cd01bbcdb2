//! What placement is given: the packs to place, and the holders that could take them.

use std::collections::BTreeMap;

use crate::policy::{Slot, Slots, Spread};

/// Packs that have the same holders and the same constraints, and so are planned as one. This keeps
/// planning cheap however many packs there are.
#[derive(Debug, Clone, Default)]
pub struct Group {
    /// Where the packs are now. Fragments that are being uploaded count as stored.
    pub spread: Spread,
    /// The holders that cannot take these packs.
    pub barred: Slots,
    /// The total length of the packs.
    pub bytes: u64,
    /// The length of the shortest pack. A holder with room for a fragment of that one is of use.
    pub shortest: u64,
    /// For each folder, by its index, how many of these bytes its newest snapshot needs. Restore
    /// time is estimated for those snapshots only.
    pub newest: BTreeMap<usize, u64>,
    /// Whether these are catalog packs, which may use a holder's reserved room.
    pub is_catalog: bool,
    /// Whether these are whole copies that stand in for the bulk code for a few days. They go to
    /// whoever is awake, so there are many such groups, and each is made safe by a wide margin.
    pub is_fresh: bool,
    /// How many friends who may be on holiday have a row, which the spread leaves out. Those rows
    /// are the group's spares, and are not made again.
    pub absent_rows: u8,
    /// The lane of these packs, which only the `Fastest` placement uses.
    pub lane: u8,
    /// The index of the folder with the highest weight among those that need these packs.
    pub folder: usize,
    /// That folder's weight. When room is scarce, packs with more weight get redundancy first.
    pub weight: f64,
}

/// A holder that can take fragments now.
#[derive(Debug, Clone, Copy)]
pub struct Candidate {
    pub slot: Slot,
    /// How many more bytes it will accept.
    pub room: u64,
    /// The part of `room` that is kept for catalog packs, without which no data can be restored.
    pub reserved: u64,
    /// How much it already stores for this owner. It is used only to rank candidates.
    pub holds: u64,
}

impl Candidate {
    /// Whether `bytes` more would fit. Only catalog packs may use the reserved room.
    pub fn has_room(&self, bytes: u64, is_catalog: bool) -> bool {
        let off_limits = if is_catalog { 0 } else { self.reserved };
        bytes + off_limits <= self.room
    }
}
