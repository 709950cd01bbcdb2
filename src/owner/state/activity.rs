//! Work that is in progress or has been asked for. None of it is saved: after a restart the
//! schedule and the next audit find it again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use super::changed_paths::Notices;
use super::room_notes::RoomNotes;
use crate::owner::ledger::{PackNo, PackSet};

/// Between two ordinary scans, a folder is read again for at most so many merges. Two running
/// copies of a home would otherwise put their snapshots on top of each other's without end.
const MAX_RESCANS_FOR_MERGES: u8 = 3;

/// How far a scan has come.
#[derive(Clone, Copy, Default)]
pub struct ScanProgress {
    /// The size of all the folder's files, once that has been measured.
    pub total: Option<u64>,
    /// The size of those that it has been through, changed or not.
    pub position: u64,
    /// The new data in them, compressed.
    pub added: u64,
    /// The part of that which is in the ledger's packs.
    pub packed: u64,
}

#[derive(Default)]
pub struct Activity {
    /// The folders that are being read now.
    scanning: BTreeMap<String, ScanProgress>,
    /// The sizes of folders that wait for their first backup behind another.
    waiting_sizes: BTreeMap<String, u64>,
    /// The commands under way that may have to wait for a scan.
    commands: usize,
    /// The packs that there were when a holder last lost something, and the bytes sent of them
    /// since.
    repair: Option<(PackSet, u64)>,
    /// Folders to read again without waiting for the interval.
    rescans: BTreeSet<String>,
    /// Folders to read again because of change notices.
    noticed: BTreeSet<String>,
    /// One that has gone belonged to a watcher that has ended.
    notices: BTreeMap<String, Weak<dyn Notices>>,
    /// How many rescans merges have asked for since each folder's last ordinary scan.
    rescans_for_merges: BTreeMap<String, u8>,
    /// The date at which a backup's hook last ended.
    hook_ended: i64,
    /// An audit has just checked the holders, so packs may be recoded and trimmed to save room.
    may_rebalance: bool,
    /// The packs whose files have been looked for since the last backup.
    searched: PackSet,
    /// The packs that the user's files have failed to give.
    unmakeable: PackSet,
    room_notes: BTreeMap<String, RoomNotes>,
}

impl Activity {
    /// Returns true if change notices have asked for this scan, and nothing else has.
    pub fn scan_started(&mut self, folder: &str) -> bool {
        let total = self.waiting_sizes.remove(folder);
        self.scanning.insert(folder.to_owned(), ScanProgress { total, ..ScanProgress::default() });
        let is_noticed = self.noticed.remove(folder);
        let is_requested = self.rescans.remove(folder);
        if !is_noticed && !is_requested {
            self.rescans_for_merges.remove(folder);
        }
        is_noticed && !is_requested
    }

    pub fn scan_ended(&mut self, folder: &str) {
        self.scanning.remove(folder);
    }

    pub fn is_scanning(&self, folder: &str) -> bool {
        self.scanning.contains_key(folder)
    }

    pub fn scan_progress(&self, folder: &str) -> Option<ScanProgress> {
        self.scanning.get(folder).copied()
    }

    pub fn scan_advanced(&mut self, folder: &str, change: impl FnOnce(&mut ScanProgress)) {
        if let Some(progress) = self.scanning.get_mut(folder) {
            change(progress);
        }
    }

    pub fn waiting_folder_measured(&mut self, folder: &str, bytes: u64) {
        self.waiting_sizes.insert(folder.to_owned(), bytes);
    }

    pub fn waiting_size(&self, folder: &str) -> Option<u64> {
        self.waiting_sizes.get(folder).copied()
    }

    pub fn command_started(&mut self) {
        self.commands += 1;
    }

    pub fn command_ended(&mut self) {
        self.commands -= 1;
    }

    pub fn has_commands(&self) -> bool {
        self.commands > 0
    }

    pub(super) fn expect_repair(&mut self, packs: PackSet) {
        self.repair.get_or_insert_default().0 = packs;
    }

    pub fn count_repair(&mut self, no: PackNo, sent: u64) {
        if let Some((_, bytes)) = self.repair.as_mut().filter(|(packs, _)| packs.contains(no)) {
            *bytes += sent;
        }
    }

    /// Returns the bytes of the repair that has just ended, if one has.
    pub fn finish_repair(&mut self) -> Option<u64> {
        self.repair.take_if(|(_, bytes)| *bytes > 0).map(|(_, bytes)| bytes)
    }

    pub fn is_scanning_any(&self) -> bool {
        !self.scanning.is_empty()
    }

    pub fn request_rescan(&mut self, folder: &str) {
        self.rescans.insert(folder.to_owned());
    }

    pub fn request_rescan_after_merge(&mut self, folder: &str) {
        let count = self.rescans_for_merges.entry(folder.to_owned()).or_default();
        if *count < MAX_RESCANS_FOR_MERGES && self.rescans.insert(folder.to_owned()) {
            *count += 1;
        }
    }

    pub fn changes_noticed(&mut self, folder: &str) {
        self.noticed.insert(folder.to_owned());
    }

    pub fn set_notices(&mut self, folder: &str, notices: &Arc<dyn Notices>) {
        self.notices.insert(folder.to_owned(), Arc::downgrade(notices));
    }

    /// `None` if the folder is not watched.
    pub fn notices(&self, folder: &str) -> Option<Arc<dyn Notices>> {
        self.notices.get(folder)?.upgrade()
    }

    pub fn cancel_rescan(&mut self, folder: &str) {
        self.rescans.remove(folder);
        self.noticed.remove(folder);
    }

    pub fn wants_rescan(&self, folder: &str) -> bool {
        self.rescans.contains(folder) || self.noticed.contains(folder)
    }

    pub fn hook_ended(&mut self, date: i64) {
        self.hook_ended = date;
    }

    pub fn last_hook_date(&self) -> i64 {
        self.hook_ended
    }

    pub fn may_rebalance(&self) -> bool {
        self.may_rebalance
    }

    pub fn start_rebalancing(&mut self) {
        self.may_rebalance = true;
    }

    pub fn stop_rebalancing(&mut self) {
        self.may_rebalance = false;
    }

    pub fn searched(&self) -> &PackSet {
        &self.searched
    }

    pub fn mark_searched(&mut self, packs: &PackSet) {
        self.searched |= packs;
    }

    /// The pack's recipe is gone, so a repair may look for its files again.
    pub fn forget_search(&mut self, no: PackNo) {
        self.searched.remove(no);
    }

    pub fn room_notes(&self, folder: &str) -> Option<&RoomNotes> {
        self.room_notes.get(folder)
    }

    pub fn note_room(&mut self, folder: &str, notes: RoomNotes) {
        self.room_notes.insert(folder.to_owned(), notes);
    }

    /// A scan that passed some directories over has not seen which files are the largest.
    pub fn note_room_of_part(&mut self, folder: &str, notes: RoomNotes) {
        let old = self.room_notes.remove(folder).unwrap_or_default();
        self.note_room(folder, RoomNotes { largest: old.largest, ..notes });
    }

    pub fn unmakeable(&self) -> &PackSet {
        &self.unmakeable
    }

    pub(super) fn mark_unmakeable(&mut self, no: PackNo) {
        self.unmakeable.insert(no);
    }

    /// A new snapshot may show where files have moved to.
    pub fn forget_searches(&mut self) {
        self.searched.clear();
    }
}
