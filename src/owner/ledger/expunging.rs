//! The ledger's part in `expunge`.
//!
//! Each snapshot that has the path gets a **successor** without it. The two stand side by side
//! until the deletion rules find the successor as safe, so a kill at any moment loses nothing.

use std::collections::HashSet;

use super::Ledger;
use super::changes::Changes;
use super::edit_packs::NewPack;
use super::pack::PackSet;
use super::snapshot::{Snapshot, Stage};
use crate::format::{SnapshotId, pb};

/// A snapshot, and what `expunge` has made of it.
pub struct Rewritten {
    pub old: SnapshotId,
    pub new: SnapshotId,
    pub stored: pb::Snapshot,
}

#[derive(Default)]
pub struct Successors {
    pub all: Vec<Rewritten>,
    /// Their new catalog packs, which must be on our disk, and the stored ones that they use too.
    pub made: Vec<NewPack>,
    pub reused: PackSet,
    /// The packs that have what is expunged.
    pub to_purge: PackSet,
}

impl Ledger {
    /// Until they are counted, the new snapshots refer to all that the old ones do.
    pub fn add_successors(&mut self, Successors { all, made, reused, to_purge }: &Successors) {
        // What a repack took for dead may be the same as a new directory.
        self.replacement = None;
        let mut packs = reused.clone();
        for new in made {
            let (no, pack) = self.pack_entry(new.id, new.length, true);
            pack.is_local = true;
            self.mark_fresh(no);
            packs.insert(no);
        }
        for Rewritten { old, new, stored } in all {
            let Some(old) = self.snapshots.iter_mut().find(|snapshot| snapshot.id == *old) else {
                continue;
            };
            let successor = Snapshot {
                pinned_until: old.pinned_until,
                pin: old.pin.clone(),
                carries_from: old.carries_from,
                ..Snapshot::pending(*new, stored, &old.packs | &packs)
            };
            old.successor = Some(*new);
            let old = old.id;
            // An earlier `expunge` may be waiting for this one, which no record need ever name.
            for earlier in self.snapshots.iter_mut().filter(|it| it.successor == Some(old)) {
                earlier.successor = Some(*new);
            }
            if self.snapshot(*new).is_none_or(|known| known.stage == Stage::Abandoned) {
                self.insert_snapshot(successor);
            }
        }
        self.to_purge |= to_purge;
        self.changes |= Changes::ALL;
    }

    /// Goes on with an `expunge` that a merged record shows to be under way.
    pub fn adopt_expunging(&mut self, body: &pb::RecordBody) {
        for pair in body.successors.iter().filter(|pair| pair.old != pair.new) {
            let position = self.snapshots.iter().position(|snapshot| snapshot.id.0 == pair.old);
            let Some(mut old) = position.map(|position| self.snapshots.remove(position)) else {
                continue;
            };
            old.successor = Some(SnapshotId(pair.new));
            // The two have the same order, and the successor is the newer.
            let position = self.snapshots.partition_point(|other| other.order < old.order);
            self.snapshots.insert(position, old);
        }
        let marked: HashSet<u64> = body.to_purge.iter().copied().collect();
        let packs = self.packs.iter().filter(|(_, pack)| marked.contains(&pack.id.prefix()));
        self.to_purge.extend(packs.map(|(no, _)| no));
        self.changes |= Changes::ALL;
    }

    /// The snapshot that is to take this one's place, unless that has been given up.
    pub fn successor_of(&self, snapshot: &Snapshot) -> Option<&Snapshot> {
        self.snapshot(snapshot.successor?).filter(|it| it.stage != Stage::Abandoned)
    }

    pub fn is_successor(&self, id: SnapshotId) -> bool {
        self.snapshots.iter().any(|snapshot| snapshot.successor == Some(id))
    }

    /// Whether some snapshot is still waiting to be replaced.
    pub fn is_expunging(&self) -> bool {
        self.snapshots.iter().any(|snapshot| self.successor_of(snapshot).is_some())
    }

    pub fn to_purge(&self) -> &PackSet {
        &self.to_purge
    }

    /// These packs have turned out to have nothing dead in them.
    pub fn need_no_purge(&mut self, packs: &PackSet) {
        if !self.to_purge.is_disjoint(packs) {
            self.to_purge -= packs;
            self.changes |= Changes::SAVE;
        }
    }
}
