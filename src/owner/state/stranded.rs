//! Stranded packs: those that an online holder needs, that the user's files no longer give, and
//! that cannot be downloaded either. Rotating disks makes them, when a file changes between turns.
//!
//! A stranded pack is not lost, so its snapshots stay as they are. The folder is scanned again, and
//! that scan puts the chunks that are still wanted into new packs.

use roaring::MultiOps;

use super::parts::State;
use crate::owner::ledger::rules::at_hand::{is_out_of_hand, needs_an_absent_disk};
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{Ledger, Pack, PackNo, PackSet, Snapshot, Stage};
use crate::policy::Slot;

fn newest_published<'a>(ledger: &'a Ledger, folder: &'a str) -> Option<&'a Snapshot> {
    ledger.newest(folder).find(|snapshot| snapshot.is_published() && !snapshot.partial)
}

impl State {
    /// The packs that only holders can give, and that pass `test`.
    fn unmakeable_packs_where(&self, test: impl Fn(&Pack) -> bool) -> PackSet {
        (self.ledger.packs_in(self.activity.unmakeable()))
            .filter(|(_, pack)| !pack.is_local && !pack.has_recipe && test(pack))
            .map(|(no, _)| no)
            .collect()
    }

    pub fn stranded_packs(&self, view: &View) -> PackSet {
        self.unmakeable_packs_where(|pack| is_out_of_hand(&self.ledger, view, pack))
    }

    /// The user's files did not give the pack. If that strands it, the folders that rest on it are
    /// scanned again.
    pub fn pack_cannot_be_made(&mut self, no: PackNo) {
        self.activity.mark_unmakeable(no);
        let view = self.view();
        if !self.ledger.pack(no).is_some_and(|pack| is_out_of_hand(&self.ledger, &view, pack)) {
            return;
        }
        for folder in view.folders.folders.iter().filter(|folder| !folder.held) {
            let newest = self.ledger.newest(&folder.name).next();
            if newest.is_some_and(|snapshot| snapshot.packs.contains(no)) {
                self.activity.request_rescan(&folder.name);
            }
        }
    }

    fn is_scan_coming(&self, folder: &str) -> bool {
        self.activity.wants_rescan(folder) || self.activity.is_scanning(folder)
    }

    /// Whether the folder's newest snapshot rests on a stranded pack, which a scan is to replace.
    pub fn is_replacing_stranded(&self, folder: &str) -> bool {
        let rests_on_stranded =
            |snapshot: &Snapshot| !snapshot.packs.is_disjoint(&self.stranded_packs(&self.view()));
        self.is_scan_coming(folder)
            && self.ledger.newest(folder).next().is_some_and(rests_on_stranded)
    }

    /// Whether a disk should keep the record that it has for now. The current one would make a
    /// snapshot that the disk cannot restore alone the default, and a better one is on its way.
    pub(super) fn keeps_older_record(&self, slot: Slot) -> bool {
        let record = self.ledger.record_on(slot);
        let lacking = self.unmakeable_packs_where(|pack| !pack.copies.contains(&slot));
        if record == 0 || lacking.is_empty() {
            return false;
        }
        let folders = self.home().folders.get();
        let (whole, broken): (Vec<&Snapshot>, Vec<&Snapshot>) = (folders.folders.iter())
            .filter_map(|folder| newest_published(&self.ledger, &folder.name))
            .partition(|snapshot| snapshot.packs.is_disjoint(&lacking));
        let is_being_replaced = |snapshot: &&Snapshot| {
            let newest = self.ledger.newest(&snapshot.folder).next();
            self.is_scan_coming(&snapshot.folder)
                || newest.is_some_and(|newest| newest.stage == Stage::Pending)
        };
        // One folder must not keep another's new snapshot off the disk.
        let has_news = whole.iter().any(|snapshot| snapshot.first_record() > Some(record));
        !has_news && broken.iter().any(is_being_replaced)
    }

    /// The packs of older snapshots that nobody can be given until a disk is plugged in.
    pub(super) fn old_packs_on_absent_disks(&self, view: &View) -> PackSet {
        let absent = self.unmakeable_packs_where(|pack| needs_an_absent_disk(view, pack));
        if absent.is_empty() {
            return absent;
        }
        let folders = self.ledger.folders().keys();
        let newest = folders.filter_map(|folder| newest_published(&self.ledger, folder));
        absent - newest.map(|snapshot| &snapshot.packs).union()
    }
}
