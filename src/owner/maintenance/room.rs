//! Working out the room that dropping snapshots frees at the holders: beforehand and afterwards.

use std::collections::{BTreeMap, BTreeSet};

use roaring::MultiOps;
use serde::{Deserialize, Serialize};

use super::repack_choice;
use crate::format::SnapshotId;
use crate::owner::ledger::{Ledger, Pack, PackNo, PackSet};
use crate::owner::local::references::ReferenceCounter;
use crate::owner::state::SharedState;
use crate::store::env::Sizes;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct FreedRoom {
    /// Fragment bytes that holders no longer need to keep for us.
    pub freed_bytes: u64,
    /// Those that cannot go until holders that are away have been reached.
    pub waiting_bytes: u64,
    /// Fragment bytes that are sent again, because their packs were partly dead, or small.
    #[serde(default)]
    pub repacked_bytes: u64,
    /// Seconds until holders' deletion delays give the first of the space back.
    pub space_returns_in: Option<f64>,
}

fn held_bytes_of(pack: &Pack) -> u64 {
    pack.holdings().map(|(_, bytes)| bytes).sum()
}

fn held_bytes(ledger: &Ledger, packs: &PackSet) -> u64 {
    ledger.packs_in(packs).map(|(_, pack)| held_bytes_of(pack)).sum()
}

/// The bytes that holders have of each pack.
pub struct Held(BTreeMap<PackNo, u64>);

impl Held {
    pub fn of(ledger: &Ledger) -> Self {
        Self(ledger.packs().map(|(no, pack)| (no, held_bytes_of(pack))).collect())
    }

    /// What has been freed since this was noted. `now` is on the steady clock.
    pub fn freed_since(&self, ledger: &Ledger, now: f64) -> FreedRoom {
        let gone = self.0.iter().filter(|(no, _)| ledger.pack(**no).is_none());
        let gone: u64 = gone.map(|(_, bytes)| bytes).sum();
        let new = ledger.pack_numbers() - self.0.keys().collect::<PackSet>();
        let repacked_bytes = held_bytes(ledger, &new);
        FreedRoom {
            freed_bytes: gone.saturating_sub(repacked_bytes),
            waiting_bytes: held_bytes(ledger, &(ledger.pack_numbers() - ledger.referenced_packs())),
            repacked_bytes,
            space_returns_in: ledger.next_purge().map(|at| (at - now).max(0.0)),
        }
    }
}

impl FreedRoom {
    /// If just the packs `in_use` stay, and each of `repacked` is cut down to so many live bytes.
    pub fn expected(ledger: &Ledger, in_use: PackSet, repacked: &[(PackNo, u64)]) -> Self {
        let stays = ledger.with_manifests(in_use | ledger.unfinished_packs());
        let freed_bytes = held_bytes(ledger, &(ledger.pack_numbers() - &stays));
        let mut room = Self { freed_bytes, ..Self::default() };
        for (no, live_bytes) in repacked.iter().filter(|(no, _)| stays.contains(*no)) {
            let Some(pack) = ledger.pack(*no) else { continue };
            let held = held_bytes_of(pack);
            let live_share = *live_bytes as f64 / f64::from(pack.length.max(1));
            let sent_again = held.min((held as f64 * live_share) as u64);
            room.repacked_bytes += sent_again;
            room.freed_bytes += held - sent_again;
        }
        room
    }

    /// If these snapshots go, and nothing is repacked.
    pub fn of_forgetting(ledger: &Ledger, dropped: &BTreeSet<SnapshotId>) -> Self {
        let kept = ledger.snapshots().iter().filter(|snapshot| !dropped.contains(&snapshot.id));
        let mut in_use = kept.map(|snapshot| &snapshot.packs).union();
        in_use.extend(ledger.replacement().iter().flat_map(|repack| &repack.new));
        Self::expected(ledger, in_use, &[])
    }

    /// If they go, and all is repacked that is then worth it. Blocks on the disk.
    pub fn of_pruning(
        state: &SharedState,
        mut counter: ReferenceCounter,
        dropped: &BTreeSet<SnapshotId>,
        sizes: &Sizes,
    ) -> Self {
        let ids: Vec<_> = state.read().ledger.snapshots().iter().map(|it| it.id).collect();
        let mut in_use = PackSet::new();
        for id in ids.into_iter().filter(|id| !dropped.contains(id)) {
            let references = counter.count(id);
            // It is then not known what is dead, so the real prune repacks nothing either.
            if references.has_gaps {
                return Self::of_forgetting(&state.read().ledger, dropped);
            }
            in_use |= references.packs;
        }
        let live = repack_choice::live_chunks(&counter);
        let state = state.read();
        let facts = (&state.ledger, &state.view());
        let repacked = repack_choice::worthwhile(facts, &counter, &live, in_use.clone(), sizes);
        Self::expected(&state.ledger, in_use, &repacked)
    }
}
