//! Turning the placement policy's answer into a queue of uploads for each holder.

use std::collections::{BTreeMap, VecDeque};

use crate::owner::ledger::alike::Holdings;
use crate::owner::ledger::rules::groups::PackGroups;
use crate::owner::ledger::rules::transfers::TransferKey;
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{HEADER, PackNo, PackSet};
use crate::owner::state::State;
use crate::owner::state::uploads::Upload;
use crate::policy::placement::Candidate;
use crate::policy::{Slot, Spread};

/// Uploads in one holder's queue. The plan is made again when the queues run out.
pub const QUEUE_LENGTH: usize = 256;
/// The rank of a pack that is restorable and only being recoded, which goes last.
const RECODING_RANK: u8 = u8::MAX;

/// Uploads that are planned, but too far back for any queue.
#[derive(Clone, Default)]
pub struct Backlog {
    pub packs: PackSet,
    /// The bytes of them that each holder is to get.
    pub bytes: Holdings,
}

/// An upload that found its holder's queue full.
pub struct Overflow {
    pub slot: Slot,
    pub pack: PackNo,
    pub length: u32,
}

/// The queues as they are being filled, and the room that holders have left meanwhile.
pub struct QueueBuilder {
    rooms: BTreeMap<Slot, Candidate>,
    pub queues: BTreeMap<Slot, VecDeque<Upload>>,
    /// Every planned pack, and the length of all planned fragments.
    pub packs: PackSet,
    pub bytes: u64,
    /// Those of `packs` that are in some queue.
    pub queued: PackSet,
    pub overflow: Vec<Overflow>,
}

impl QueueBuilder {
    /// The room that `backlog` will take is set aside first.
    pub fn new<'a>(backlog: &Backlog, holders: impl Iterator<Item = &'a Candidate>) -> Self {
        let after_backlog = |holder: &Candidate| {
            let taken = backlog.bytes.get(&holder.slot).copied().unwrap_or(0);
            (holder.slot, Candidate { room: holder.room.saturating_sub(taken), ..*holder })
        };
        Self {
            rooms: holders.map(after_backlog).collect(),
            queues: BTreeMap::new(),
            packs: backlog.packs.clone(),
            bytes: backlog.bytes.values().sum(),
            queued: PackSet::new(),
            overflow: Vec::new(),
        }
    }

    /// Adds the rows that bring each group to its target. The packs with the fewest rows to spare
    /// go first, and equals in the order they were made, so that checkpoints complete in turn.
    pub fn add_rows(
        &mut self,
        state: &State,
        view: &View,
        all: &PackGroups,
        targets: &[Spread],
        order: &[Slot],
    ) {
        let mut work = Vec::new();
        for (position, group) in all.groups.iter().enumerate() {
            if targets[position] != group.spread {
                let members = all.members[position].iter();
                work.extend(members.map(|no| (rank(state, view, no, &group.spread), no, position)));
            }
        }
        work.sort_unstable();
        for (rank, no, position) in work {
            let spread = &all.groups[position].spread;
            let is_new = |slot: &&Slot| {
                targets[position].holders.contains(slot) && !spread.holders.contains(slot)
            };
            let mut rows = spread.holders.len();
            for slot in order.iter().filter(is_new) {
                let is_extra = rows >= spread.k.into() || rank == RECODING_RANK;
                if self.add(state, *slot, Upload { pack: no, k: spread.k, is_extra }) {
                    rows += 1;
                }
            }
        }
    }

    /// Adds a whole copy of each of `packs` that the holder lacks.
    pub fn add_copies(&mut self, state: &State, slot: Slot, packs: &PackSet) {
        for no in state.ledger.packs_among(packs, |pack| !pack.copies.contains(&slot)) {
            self.add(state, slot, Upload { pack: no, k: 1, is_extra: false });
        }
    }

    /// Returns false if the upload cannot be made, does not fit, or is in flight already.
    fn add(&mut self, state: &State, slot: Slot, upload: Upload) -> bool {
        let Some(pack) = state.ledger.pack(upload.pack) else { return false };
        let Some(holder) = self.rooms.get_mut(&slot) else { return false };
        let length = pack.fragment_length(upload.k);
        let key = TransferKey { slot, pack: upload.pack, k: upload.k };
        if state.uploads.is_stuck(upload.pack)
            || state.uploads.transfers().in_flight.contains_key(&key)
            || !holder.has_room(length + HEADER, pack.is_catalog)
        {
            return false;
        }
        holder.room -= length + HEADER;
        self.bytes += length;
        self.packs.insert(upload.pack);
        let queue = self.queues.entry(slot).or_default();
        if queue.len() < QUEUE_LENGTH || state.uploads.bytes_of(upload.pack).is_some() {
            queue.push_back(upload);
            self.queued.insert(upload.pack);
        } else {
            self.overflow.push(Overflow { slot, pack: upload.pack, length: length as u32 });
        }
        true
    }
}

/// Lower ranks are sent first. A pack in memory goes before all, since it keeps the scan waiting.
fn rank(state: &State, view: &View, no: PackNo, spread: &Spread) -> u8 {
    if state.uploads.bytes_of(no).is_some() {
        return 0;
    }
    match state.ledger.pack(no) {
        Some(pack) if pack.codings.len() > 1 && view.spread(pack).is_restorable() => RECODING_RANK,
        _ => (spread.holders.len() + 1).saturating_sub(spread.k.into()).min(100) as u8,
    }
}
