//! Ledger operations on folders: what their scans have found.

use std::collections::BTreeSet;

use super::Ledger;
use super::changes::Changes;
use super::folder::FolderNotes;
use crate::owner::progress::Problems;

/// How many skipped or unsettled files are remembered by name.
const NAMED_PROBLEMS: usize = 10;

impl Ledger {
    pub(super) fn folder_mut(&mut self, name: &str) -> &mut FolderNotes {
        self.folders.entry(name.to_owned()).or_default()
    }

    /// From now on the folder has its own share when room is scarce.
    pub fn scan_started(&mut self, folder: &str) {
        self.folder_mut(folder);
    }

    /// The scan has read the whole folder. What an interrupted scan left, and this one had no use
    /// for, is no longer wanted.
    pub fn scan_completed(&mut self, folder: &str) {
        let unfinished = std::mem::take(&mut self.folder_mut(folder).unfinished_packs);
        if !unfinished.is_empty() {
            self.changes |= Changes::ALL;
        }
    }

    /// `time` is the date and the steady clock. The interval counts from it.
    pub fn whole_folder_read(&mut self, folder: &str, time: (i64, f64), notices: Vec<String>) {
        let notes = self.folder_mut(folder);
        notes.last_scan = Some(time);
        notes.notices = notices;
        self.changes |= Changes::SAVE;
    }

    pub fn backup_succeeded(&mut self, folder: &str, skipped: &Problems, unsettled: &Problems) {
        let notes = self.folder_mut(folder);
        notes.problem = None;
        notes.skipped = skipped.first(NAMED_PROBLEMS);
        notes.unsettled = unsettled.first(NAMED_PROBLEMS);
        self.changes |= Changes::SAVE;
    }

    pub fn backup_failed(&mut self, folder: &str, problem: String) {
        self.folder_mut(folder).problem = Some(problem);
        self.changes |= Changes::SAVE;
    }

    /// Has the next backup read the files that it would have skipped as changing too fast. Returns
    /// their folders.
    pub fn retry_changing_files(&mut self) -> BTreeSet<String> {
        let mut folders = BTreeSet::new();
        for (name, notes) in &mut self.folders {
            for times in notes.changing_files.values_mut().filter(|times| **times > 1) {
                *times = 1;
                folders.insert(name.clone());
            }
        }
        folders
    }

    /// The folder had no backup between these two dates.
    pub fn note_gap(&mut self, folder: &str, from: i64, to: i64) {
        self.folder_mut(folder).gap = Some((from, to));
        self.changes |= Changes::SAVE;
    }

    /// A folder has been added under a name that was not in use. It goes on with the snapshots that
    /// the name has here. If there are none, it has no part in any that a merge may bring.
    pub fn folder_added(&mut self, folder: &str, new_series: u64) {
        let has_snapshots = self.newest(folder).next().is_some();
        self.folder_mut(folder).series = (!has_snapshots).then_some(new_series);
        self.changes |= Changes::SAVE;
    }

    /// A folder has come from a record, under a name that another folder may have had here.
    pub fn folder_adopted(&mut self, folder: &str, series: Option<u64>) {
        self.folder_mut(folder).series = series;
        self.changes |= Changes::SAVE;
    }

    /// The series of the folder's next snapshot.
    pub fn continue_series(&mut self, folder: &str, new_series: u64) -> u64 {
        let of_newest = self.newest(folder).next().map(|snapshot| snapshot.series);
        *self.folder_mut(folder).series.get_or_insert(of_newest.unwrap_or(new_series))
    }

    /// The folder is new or has a new path, so the problem of its last scan no longer applies.
    pub fn folder_placed(&mut self, folder: &str, problem: Option<String>) {
        self.folder_mut(folder).problem = problem;
        self.changes |= Changes::SAVE_AND_PUBLISH;
    }

    /// The user has changed a folder's options, which recovery records carry.
    pub fn folder_options_changed(&mut self) {
        self.changes |= Changes::SAVE_AND_PUBLISH;
    }

    /// The user has stopped backing the folder up. Its snapshots stay.
    pub fn folder_removed(&mut self, folder: &str) {
        self.folder_mut(folder).unfinished_packs.clear();
        self.changes |= Changes::ALL;
    }

    /// A scan that was running when its folder was removed has gone on adding packs. Call this only
    /// while none runs.
    pub fn drop_scans_of_removed(&mut self, is_removed: impl Fn(&str) -> bool) {
        for (name, notes) in &mut self.folders {
            if !notes.unfinished_packs.is_empty() && is_removed(name) {
                notes.unfinished_packs.clear();
                self.changes |= Changes::ALL;
            }
        }
    }
}
