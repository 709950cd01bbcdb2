//! Ledger operations on snapshots: adding, publishing and abandoning them. None removes one.

use std::collections::{BTreeMap, BTreeSet};

use super::Ledger;
use super::changes::Changes;
use super::pack::{PackNo, PackSet};
use super::snapshot::{Snapshot, Stage};
use crate::format::SnapshotId;

/// Bounds the paths that are remembered for one folder as changing too fast.
const MAX_CHANGING_FILES: usize = 10_000;

impl Ledger {
    /// Keeps the merges that are pending from bringing these snapshots back.
    pub fn keep_from_merges(&mut self, ids: impl Iterator<Item = SnapshotId>) {
        self.forgotten.extend(ids);
        self.changes |= Changes::SAVE;
    }

    pub fn is_kept_from_merges(&self, id: SnapshotId) -> bool {
        self.forgotten.contains(&id)
    }

    pub fn merges_ended(&mut self) {
        self.forgotten.clear();
    }

    /// Inserts a snapshot in order, in place of any entry with the same id.
    pub(super) fn insert_snapshot(&mut self, snapshot: Snapshot) {
        self.snapshots.retain(|other| other.id != snapshot.id);
        let position = self.snapshots.partition_point(|other| other.order <= snapshot.order);
        self.snapshots.insert(position, snapshot);
        self.changes |= Changes::ALL;
    }

    /// `packs`, and the catalog packs that hold their manifests.
    pub fn with_manifests(&self, packs: PackSet) -> PackSet {
        self.manifest_packs(&packs) | packs
    }

    /// Adds a snapshot or checkpoint that a scan has just made.
    pub fn add_scanned_snapshot(&mut self, snapshot: Snapshot) {
        if !snapshot.partial {
            self.folder_mut(&snapshot.folder).unfinished_packs.clear();
        }
        self.insert_snapshot(snapshot);
    }

    /// Marks a snapshot as named by every record from `first_record` on. The publisher calls this
    /// just before it signs that record, so it does not ask for another.
    pub fn publish_snapshot(&mut self, id: SnapshotId, first_record: u64) {
        let Some(snapshot) = self.snapshots.iter_mut().find(|snapshot| snapshot.id == id) else {
            return;
        };
        snapshot.stage = Stage::Published(first_record);
        if !snapshot.partial {
            let folder = snapshot.folder.clone();
            self.folder_mut(&folder).changing_files.clear();
        }
        self.changes |= Changes::SAVE;
    }

    /// Adds the snapshots of another history, to be named by every record from `first_record` on.
    pub fn merge_snapshots(&mut self, snapshots: Vec<Snapshot>, first_record: u64) {
        // What a repack took for dead may be needed now.
        self.replacement = None;
        // The other history may have made the very same packs, and named them.
        self.never_named.clear();
        for snapshot in snapshots {
            self.folder_mut(&snapshot.folder);
            self.insert_snapshot(Snapshot { stage: Stage::Published(first_record), ..snapshot });
        }
        self.changes |= Changes::ALL;
    }

    /// Has the merged snapshots refer to the whole of the catalog that came with them, until they
    /// are counted again. The other history may have moved chunks out of a pack that we still
    /// believe in, and our records must lead to their new place until every holder has been listed.
    pub fn keep_merged_catalog(&mut self, is_merged: impl Fn(&Snapshot) -> bool) {
        let catalog = self.packs_where(|pack| pack.adopted && pack.is_catalog);
        for snapshot in self.snapshots.iter_mut().filter(|snapshot| is_merged(snapshot)) {
            snapshot.packs |= &catalog;
        }
        self.changes |= Changes::ALL;
    }

    /// Keeps a snapshot from retention for good, as the last state of a history left behind.
    pub fn mark_divergent(&mut self, id: SnapshotId) {
        if let Some(snapshot) = self.snapshots.iter_mut().find(|snapshot| snapshot.id == id) {
            snapshot.pinned_until = f64::INFINITY;
        }
        self.changes |= Changes::SAVE_AND_PUBLISH;
    }

    /// Treats `packs` as newly adopted, so that the next listings ask holders to undelete them.
    pub fn request_undelete(&mut self, packs: &PackSet) {
        for no in packs {
            self.edit_pack(no, |pack| pack.adopted = true);
        }
        self.changes |= Changes::SAVE;
    }

    /// Replaces the packs of snapshots with those counted afresh from a complete catalog.
    pub fn set_snapshot_packs(&mut self, mut counted: BTreeMap<SnapshotId, PackSet>) {
        for snapshot in self.snapshots.iter_mut() {
            if let Some(packs) = counted.remove(&snapshot.id) {
                snapshot.packs = packs;
                snapshot.has_gaps = false;
            }
        }
        self.changes |= Changes::ALL;
    }

    /// A pack can neither be made again nor downloaded, because the files at `changed` no longer
    /// have its bytes. Abandons the snapshots that were waiting for it. Returns the folders to scan
    /// again, which puts what is still wanted into new packs.
    pub fn pack_lost(&mut self, no: PackNo, changed: &BTreeSet<Vec<u8>>) -> BTreeSet<String> {
        let mut folders = BTreeSet::new();
        for snapshot in self.snapshots.iter_mut() {
            if snapshot.stage == Stage::Pending && snapshot.packs.contains(no) {
                snapshot.stage = Stage::Abandoned;
                folders.insert(snapshot.folder.clone());
            }
        }
        for (name, notes) in &mut self.folders {
            if notes.unfinished_packs.remove(no) {
                folders.insert(name.clone());
            }
        }
        for name in &folders {
            let changing = &mut self.folder_mut(name).changing_files;
            for path in changed.iter().take(MAX_CHANGING_FILES.saturating_sub(changing.len())) {
                let times = changing.entry(path.clone().into()).or_default();
                *times = times.saturating_add(1);
            }
        }
        let is_damaged = |name: &&String| {
            self.newest(name).next().is_some_and(|snapshot| snapshot.packs.contains(no))
        };
        folders.extend(self.folders.keys().filter(is_damaged).cloned());
        self.replacement.take_if(|replacement| replacement.new.contains(no));
        self.changes |= Changes::ALL;
        folders
    }
}
