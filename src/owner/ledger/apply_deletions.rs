//! Carrying out a deletion plan in the ledger. This is the only code that removes a pack or a
//! snapshot from it, or that marks a row as surplus.

use super::Ledger;
use super::changes::Changes;
use super::pack::{Pack, PackNo, RowState};
use super::records::Records;
use super::rules::deletion::{Deletions, Reason, Reprieve, Target};
use crate::format::SnapshotId;
use crate::policy::Slot;

/// Old records wait one sequence longer for each so many packs and snapshots, up to a limit.
const ENTRIES_PER_RECORD_STEP: u64 = 256;
const MAX_RECORD_STEP: u64 = 32;

impl Ledger {
    /// Call this under the same lock as the decision, so that the facts behind it still hold.
    pub fn apply(&mut self, records: &mut Records, deletions: &Deletions) {
        for deletion in deletions.iter() {
            match deletion.target {
                Target::Snapshot(id) => {
                    self.remove_snapshot(id);
                    // A checkpoint goes while a record is being made, which needs no second one.
                    let is_publishing = deletion.reason == Reason::CheckpointOvertaken;
                    self.changes |= if is_publishing { Changes::SAVE } else { Changes::ALL };
                }
                Target::Pack(no) => {
                    if let Some(pack) = self.remove_pack(no) {
                        self.remember_let_go(&pack);
                        pack.holdings().for_each(|(slot, _)| self.expect_garbage(slot));
                    }
                }
                Target::UnclaimedPack(no) => {
                    self.remove_pack(no);
                }
                Target::RecordsBefore(sequence) => {
                    let frees_packs = deletions.targets().any(|it| matches!(it, Target::Pack(_)));
                    if frees_packs || self.have_records_piled_up(records, sequence) {
                        self.expect_garbage_everywhere();
                    }
                    records.settle(sequence);
                    self.changes |= Changes::SAVE_AND_REPLAN;
                }
                Target::Row { pack, k, slot } => {
                    self.set_row_state(pack, k, slot, RowState::Surplus);
                    self.expect_garbage(slot);
                }
                Target::OldPacksOfRepack => self.finish_replacement(),
                Target::NewPacksOfRepack => {
                    self.replacement = None;
                    self.changes |= Changes::ALL;
                }
                Target::LocalCopy(no) => {
                    self.set_local(no, false);
                    self.set_has_recipe(no, false);
                }
                // The ledger learns of these from the next listing, or from the friend list.
                Target::Fragment(_) | Target::Record(_) | Target::File(..) | Target::Holder(_) => {}
            }
        }
        for reprieve in deletions.reprieves() {
            match *reprieve {
                Reprieve::Row { pack, k, slot } => {
                    self.set_row_state(pack, k, slot, RowState::Listed)
                }
                Reprieve::Holder => self.changes.replan = true,
            }
        }
    }

    /// Deleting takes a listing, and that of a large backup is far longer than the few old records
    /// that it would free. So they are left until the sequence passes a multiple of some step.
    fn have_records_piled_up(&self, records: &Records, settling: u64) -> bool {
        let size = (self.pack_count() + self.snapshots.len()) as u64;
        let step = (1 + size / ENTRIES_PER_RECORD_STEP).min(MAX_RECORD_STEP);
        !records.has_settled_since_merge() || settling / step > records.settled() / step
    }

    /// Its changes are no younger for that, so the folder's next snapshot takes over their age.
    fn remove_snapshot(&mut self, id: SnapshotId) {
        let Some(position) = self.snapshots.iter().position(|it| it.id == id) else { return };
        let removed = self.snapshots.remove(position);
        let next = self.snapshots[position..].iter_mut().find(|it| it.folder == removed.folder);
        if let Some(next) = next {
            next.carries_from = Some(removed.first_change().min(next.first_change()));
        }
    }

    fn set_row_state(&mut self, no: PackNo, k: u8, slot: Slot, state: RowState) {
        if let Some(row) = self.packs.get_mut(no).and_then(|pack| pack.row_mut(k, slot)) {
            row.state = state;
        }
        self.changes |= Changes::ALL;
    }

    fn remove_pack(&mut self, no: PackNo) -> Option<Pack> {
        let pack = self.packs.remove(no)?;
        self.numbers.remove(&pack.id);
        self.never_named.remove(no);
        self.to_purge.remove(no);
        self.changes |= Changes::SAVE_AND_REPLAN;
        Some(pack)
    }

    /// Points snapshots and manifests at the new packs, which leaves the old ones unreferenced.
    fn finish_replacement(&mut self) {
        let Some(replacement) = self.replacement.take() else { return };
        for snapshot in self.snapshots.iter_mut() {
            if !snapshot.packs.is_disjoint(&replacement.old) {
                snapshot.packs = (&snapshot.packs - &replacement.old) | &replacement.new;
            }
        }
        for (data, catalog) in replacement.manifests {
            self.edit_pack(data, |pack| pack.manifest_in = Some(catalog));
        }
        self.changes |= Changes::ALL;
    }
}
